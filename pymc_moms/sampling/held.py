"""Modes that come from a scale or an integer, where the rest of a model may have only one.

A scale can absorb a conflict between a prior and the data: an intercept stays near its prior mean
and the error SD grows, or it goes to the data. Both are modes if the data lie more than about
2 sqrt(m) prior SDs out, with m the number of rows or effects that share the scale.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_moms.backend.analysis.fixed_priors import FixedPriors, find_fixed_priors
from pymc_moms.backend.dims import plain_value
from pymc_moms.backend.prior_draws import draw_integers
from pymc_moms.mcmc.adaptation.initialization import enter_full_model
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.profiles import Basins, Profiler

ERRORS, LEVELS = (-14.0, 14.0), (-6.0, 15.0)
"""How far each kind of log scale is moved, to leave the locations to the data or to the priors."""
MOST_PROFILES, GRID = 3, 40


class Findings(NamedTuple):
    conflict: bool = False
    """Whether an error scale may absorb a conflict."""
    basins: tuple[Basins, ...] = ()


def examine(model: pm.Model, chain: Chain, errors: list[int]) -> Findings:
    """`errors` are the positions of the scales that the data see directly. Moves the chain."""
    if chain.prior_gradient is None or chain.density.obstacles:
        return Findings()
    sizes = _level_sizes(chain)
    errors = [j for j in errors if j not in sizes]
    priors = find_fixed_priors(model, chain.density) if errors or sizes else None
    grids = integer_grids(model, chain)
    if priors is None and not grids:
        return Findings()

    conflict, present = False, chain.whole_point()
    start = full = _enter_full_model(chain)
    if priors is not None:
        for point in [full] if (full == present).all() else [present, full]:
            of_errors, of_levels = _strains(chain, point, priors, errors, list(sizes))
            conflict |= of_errors > chain.density.observations
            if strained := [j for j, size in sizes.items() if of_levels > size]:
                grids |= {j: point[j] + np.linspace(*LEVELS, GRID) for j in strained}
                start = chain.whole_point()
    chain.go_to(start)
    return Findings(conflict, _basins(chain, errors, grids) if grids else ())


def _level_sizes(chain: Chain) -> dict[int, int]:
    """By the position of a hierarchical scale, the fewest effects that share it."""
    scales, sizes = np.concatenate([np.zeros(0, int), *chain.scales]), dict[int, int]()
    for layer in chain.levels.layers:
        size = int(layer.entries.stop - layer.entries.start)
        for j in np.intersect1d(layer.scales, scales).tolist():
            sizes[j] = min(size, sizes.get(j, size))
    return sizes


def _enter_full_model(chain: Chain) -> np.ndarray:
    """A point with every term in, if there is one, and `Subspaces` values off their points."""
    typical = chain.typical()
    chain.target.point[chain.count : chain.values] = typical[chain.count :]
    enter_full_model(chain, typical)
    return chain.whole_point()


def _strains(
    chain: Chain, point: np.ndarray, priors: FixedPriors, errors: list[int], levels: list[int]
) -> tuple[float, float]:
    """Of the error scales, with all groups pooled, and then of the hierarchical ones."""
    chain.go_to(point)
    now = chain.target.point
    now[levels] += LEVELS[0]
    of_errors = _strain(Profiler(chain), priors, errors, ERRORS) if errors else 0.0
    now[errors + levels] = point[errors + levels]
    of_levels = _strain(Profiler(chain, errors), priors, levels, LEVELS) if levels else 0.0
    now[levels] = point[levels]
    return of_errors, of_levels


def _strain(
    profiler: Profiler, priors: FixedPriors, scales: list[int], shifts: tuple[float, float]
) -> float:
    """The log prior density that these scales can save. Leaves the locations with the data."""
    chain, found, points = profiler.chain, [], []
    for values in np.add.outer(shifts, chain.target.point[scales]):
        profiler.maximize(scales, values)
        slabs = chain.slabs_at(chain.target.point[: chain.values])
        parts = [slabs[chain.spans[k]] for k in priors.slabs]
        found.append(sum(map(np.sum, [*parts, *priors.locations(*chain.buffers.values())])))
        points.append(chain.whole_point())
    chain.go_to(points[np.argmin(found)])
    return float(np.ptp(found))


def integer_grids(model: pm.Model, chain: Chain) -> dict[int, np.ndarray]:
    """By position, for the elements of small variables that take more than two values."""
    rvs = {plain_value(model.rvs_to_values[rv]): rv for rv in model.free_RVs}
    grids: dict[int, np.ndarray] = {}
    position = len(chain.target.point)
    for variable, buffer in chain.held.items():
        if buffer.dtype.kind == "i" and buffer.size <= MOST_PROFILES:
            for j, draws in enumerate(draw_integers(model, rvs[variable]).T, position):
                grid = np.unique(np.quantile(draws, np.linspace(0, 1, GRID), method="nearest"))
                grids |= {j: grid} if len(grid) > 2 else {}
        position += buffer.size
    return grids


def _basins(chain: Chain, errors: list[int], grids: dict[int, np.ndarray]) -> tuple[Basins, ...]:
    """With several variables, each is taken at the best values of the others."""
    profiler, chosen = Profiler(chain, errors), list(grids.items())[:MOST_PROFILES]
    found = {position: profiler.basins(position, grid) for position, grid in chosen[1:] + chosen}
    return tuple(each for each in found.values() if each is not None)
