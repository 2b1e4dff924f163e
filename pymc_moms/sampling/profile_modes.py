"""Modes along a scale or an integer, which a model may have even if it is linear in the rest.

A scale can absorb a conflict between a prior and the data: an intercept stays near its prior mean
and the error SD grows, or it goes to the data. Both are modes if the data lie more than about 2
sqrt(m) prior SDs out, with m the number of rows or effects that share the scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.density import Density
from pymc_moms.backend.prior_draws import draw_integers
from pymc_moms.mcmc.adaptation.initialization import enter_full_model
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.profiles import Basins, Profiler
from pymc_moms.priors.graphs import free_variables, is_declared_unimodal

ERROR_SHIFTS, LEVEL_SHIFTS = (-14.0, 14.0), (-6.0, 15.0)
"""How far each kind of log scale is moved, to leave the locations to the data or to the priors."""
MOST_PROFILES, GRID_SIZE = 3, 40


class Findings(NamedTuple):
    """Whether an error scale may absorb a conflict, and the profiles that have several peaks."""

    conflict: bool = False
    basins: tuple[Basins, ...] = ()


class FixedPriors(NamedTuple):
    """The priors with known parameters, which alone can conflict with the data."""

    slabs: list[int]
    """Positions in `Density.selected`."""
    locations: Callable[..., list[np.ndarray]]
    """The log prior densities of the other variables, from a chain's buffers."""


def examine(model: pm.Model, chain: Chain, errors: list[int]) -> Findings:
    """Look for conflicts, and profile the integers and the hierarchical scales that have one.

    `errors` are the positions of the scales that the data see directly. This moves the chain.
    """
    if chain.prior_gradient is None or chain.density.obstacles:
        return Findings()
    sizes = _level_sizes(chain)
    errors = [j for j in errors if j not in sizes]
    priors = _fixed_priors(model, chain.density) if errors or sizes else None
    grids = integer_grids(model, chain)
    if priors is None and not grids:
        return Findings()

    conflict, present = False, chain.whole_point()
    start = full = _enter_full_model(chain)
    if priors is not None:
        for point in [full] if (full == present).all() else [present, full]:
            of_errors, of_levels = _conflicts(chain, point, priors, errors, list(sizes))
            conflict |= of_errors > chain.density.observations
            if in_conflict := [j for j, size in sizes.items() if of_levels > size]:
                grids |= {j: point[j] + np.linspace(*LEVEL_SHIFTS, GRID_SIZE) for j in in_conflict}
                start = chain.whole_point()
    chain.go_to(start)
    return Findings(conflict, _basins(chain, errors, grids) if grids else ())


def _fixed_priors(model: pm.Model, density: Density) -> FixedPriors | None:
    """The slabs and locations whose priors may conflict with the data; None if there are none."""
    free, effects = set(model.free_RVs), {each.effects for each in density.levels}
    slabs = [
        k
        for k, each in enumerate(density.selected)
        if (own := each.prior.slabs(*each.parameters))
        and free.isdisjoint(ancestors(own))
        and each.value not in effects
        and not is_declared_unimodal(each.variable)
    ]
    locations = [
        rv
        for value, rv in free_variables(model).items()
        if value in set(density.locations) - effects
        and free.isdisjoint(ancestors(rv.owner.inputs))
        and getattr(rv.owner.op, "name", None) != "flat"
        and not is_declared_unimodal(rv)
    ]
    if not locations:
        return FixedPriors(slabs, lambda *_: []) if slabs else None
    return FixedPriors(slabs, density.interpret([density.priors[v] for v in locations]))


def _level_sizes(chain: Chain) -> dict[int, int]:
    """By the position of a hierarchical scale, the fewest effects that share it."""
    scales, sizes = np.concatenate([np.zeros(0, int), *chain.scales]), dict[int, int]()
    for layer in chain.levels.layers:
        size = int(layer.entries.stop - layer.entries.start)
        for j in np.intersect1d(layer.scales, scales).tolist():
            sizes[j] = min(size, sizes.get(j, size))
    return sizes


def _enter_full_model(chain: Chain) -> np.ndarray:
    """Move to a point with every term in, if there is one, and no value on a point mass."""
    typical = chain.typical()
    chain.target.point[chain.count : chain.values] = typical[chain.count :]
    enter_full_model(chain, typical)
    return chain.whole_point()


def _conflicts(
    chain: Chain, point: np.ndarray, priors: FixedPriors, errors: list[int], levels: list[int]
) -> tuple[float, float]:
    """The `_conflict` of the error scales, with all groups pooled, and of the hierarchical ones."""
    chain.go_to(point)
    now = chain.target.point
    now[levels] += LEVEL_SHIFTS[0]
    of_errors = _conflict(Profiler(chain), priors, errors, ERROR_SHIFTS) if errors else 0.0
    now[errors + levels] = point[errors + levels]
    of_levels = _conflict(Profiler(chain, errors), priors, levels, LEVEL_SHIFTS) if levels else 0.0
    now[levels] = point[levels]
    return of_errors, of_levels


def _conflict(
    profiler: Profiler, priors: FixedPriors, scales: list[int], shifts: tuple[float, float]
) -> float:
    """How much the log prior differs between very small and very large values of these scales.

    The locations are maximized at both. They are left where the prior is lower: with the data.
    """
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
    """A grid over the prior of each integer, by position, in small variables of over two values."""
    rvs = free_variables(model)
    grids: dict[int, np.ndarray] = {}
    position = len(chain.target.point)
    for variable, buffer in chain.held.items():
        if buffer.dtype.kind == "i" and buffer.size <= MOST_PROFILES:
            for j, draws in enumerate(draw_integers(model, rvs[variable]).T, position):
                grid = np.unique(np.quantile(draws, np.linspace(0, 1, GRID_SIZE), method="nearest"))
                grids |= {j: grid} if len(grid) > 2 else {}
        position += buffer.size
    return grids


def _basins(chain: Chain, errors: list[int], grids: dict[int, np.ndarray]) -> tuple[Basins, ...]:
    """Profile each position along its grid, at the best values of the others."""
    profiler, chosen = Profiler(chain, errors), list(grids.items())[:MOST_PROFILES]
    found = {position: profiler.basins(position, grid) for position, grid in chosen[1:] + chosen}
    return tuple(each for each in found.values() if each is not None)
