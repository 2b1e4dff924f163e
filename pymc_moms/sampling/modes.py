"""Whether to search a model for modes, over which of its variables, and for how long.

Even a model that is linear in the rest may have modes along an integer or a scale. A scale can
absorb a *conflict* between a prior and the data: an intercept stays near its prior mean and the
error SD grows, or it goes to the data. Both are modes if the data lie more than about 2 sqrt(m)
prior SDs out, with m the number of rows or effects that share the scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.analysis.concavity import has_one_mode
from pymc_moms.backend.density import Density
from pymc_moms.backend.prior_draws import draw_integers, draw_priors
from pymc_moms.common.process import one_blas_thread
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.adaptation.initialization import enter_full_model
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes import mode_mixture
from pymc_moms.mcmc.modes.domain import Domain
from pymc_moms.mcmc.modes.multistart import Search
from pymc_moms.mcmc.modes.objective import Objective
from pymc_moms.mcmc.modes.profiles import Basins, Profiler
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.priors.graphs import Tensor, free_variables, is_declared_unimodal, plain_value

MOST_SELECTABLE, MOST_OTHERS = 150, 50
"""Of each kind, the smallest variables are searched, up to so many elements together."""
PILOT_DRAWS = 40
"""Draws without refits, which bring hierarchical scales and other variables to the posterior."""
FEWEST_CALLS, MOST_CALLS, WORK = 1_000, 20_000, 2e7
"""Evaluations of the density. A small model gets more: `WORK` divided by its size."""
ERROR_SHIFTS, LEVEL_SHIFTS = (-14.0, 14.0), (-6.0, 15.0)
"""How far each kind of log scale is moved, to leave the locations to the data or to the priors."""
MOST_PROFILES, GRID_SIZE = 3, 40


class Modes(NamedTuple):
    """What is known of a posterior's modes before its chains start."""

    mixture: Mixture | None
    """The proposal for jumps between modes; None where the other moves need no help."""
    settled: bool = True
    """False if the search was still finding modes that matter when it had to stop."""
    basins: tuple[Basins, ...] = ()
    """The modes along each scale or integer that has several, and that the search holds fixed."""

    def are_all_sampled(self, chain: Chain, points: np.ndarray) -> bool:
        """Whether draws, by chain, can be taken to hold every mode in proportion."""
        if not (self.settled and all(each.chains_mix(points) for each in self.basins)):
            return False
        if self.mixture is None or not mode_mixture.has_several_modes(self.mixture):
            return True
        return mode_mixture.chains_mix(chain, self.mixture, points)

    def start(self, chain: Chain, number: int, given: np.ndarray) -> None:
        """Move all but the `given` positions to a mode. Successive numbers get different ones."""
        if self.mixture is not None:
            mode_mixture.start_at_mode(chain, self.mixture, number, given)
        if self.basins:
            before, point = chain.whole_point(), self.basins[-1].start(number).copy()
            point[np.flatnonzero(given)] = before[np.flatnonzero(given)]
            if not (np.isfinite(chain.go_to(point)) and chain.is_allowed()):
                chain.go_to(before)


ONE_MODE = Modes(None)


def find_modes(model: pm.Model, chain: Chain, rng: np.random.Generator) -> Modes:
    """Search for modes, unless the graph shows that there is one. The chain ends where it was."""
    density, start = chain.density, chain.whole_point()
    scales = [rv for rv in model.free_RVs if plain_value(model.rvs_to_values[rv]) in density.scales]
    covered, errors = _searched_variables(chain), _error_scales(model, chain, scales)
    if not covered:
        return ONE_MODE
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            conflict, basins = examine(model, chain, errors)
            if not conflict and has_one_mode(model, density.selected, scales):
                return Modes(None, basins=basins)
            chain.go_to(start)
            draws = {k: np.zeros((0, chain.edges[k + 1] - chain.edges[k])) for k in covered}
            draws |= draw_priors(model, density, covered)
            return _search(chain, draws, errors, rng)._replace(basins=basins)
    finally:
        chain.go_to(start)


def _searched_variables(chain: Chain) -> list[int]:
    """The numbers of the variables to search: the smallest that the chain may move."""
    sizes, covered = np.diff(chain.edges), []
    frozen = [chain.target.frozen[span].any() for span in chain.spans]
    movable = [k for k in np.argsort(sizes, kind="stable").tolist() if sizes[k] and not frozen[k]]
    for selectable, most in ((True, MOST_SELECTABLE), (False, MOST_OTHERS)):
        kind = [k for k in movable if (k < len(chain.density.selected)) == selectable]
        covered += [k for k, total in zip(kind, np.cumsum(sizes[kind])) if total <= most]
    return covered


def _error_scales(model: pm.Model, chain: Chain, scales: list[Tensor]) -> list[int]:
    """The positions of the scales that the data see directly."""
    seen = set(ancestors([*model.observed_RVs, *model.potentials], blockers=model.free_RVs))
    values = [plain_value(model.rvs_to_values[rv]) for rv in scales if rv in seen]
    return [j for v in values for j in chain.positions[v].ravel() if not chain.target.frozen[j]]


def _search(
    chain: Chain, draws: dict[int, np.ndarray], errors: list[int], rng: np.random.Generator
) -> Modes:
    """Run the search on the variables in `draws`, with a budget that suits the model's size."""
    point, scales = chain.target.point, np.concatenate([np.zeros(0, int), *chain.scales])
    # Hierarchical scales are held. Their joint mode with the effects is far from the mass: at the
    # tip of the funnel if these are centred, and far up its mouth if not.
    layers = chain.levels.layers
    centred = [j for each in layers if each.centred for j in each.scales]
    many = [each for each in layers if each.entries.stop - each.entries.start > 3]
    noncentred = [j for each in many if not each.centred for j in each.scales]
    held = np.intersect1d([*centred, *noncentred], scales)
    spread = np.ones(len(point))
    if len(held) or sum(each.shape[1] for each in draws.values()) < len(point):
        pilot = sampler.draw(chain, warmup.start(chain), PILOT_DRAWS, rng, adapt=True)[0]
        spread = np.maximum(pilot[PILOT_DRAWS // 2 :].std(axis=0), 0.3)
    domain = Domain(chain, draws)
    covered = domain.positions
    masks = np.isin(covered, errors), np.isin(covered, held)
    search = Search(Objective(chain, covered), domain, point[covered], *masks, rng)
    search.release(np.isin(covered, np.setdiff1d(centred, noncentred)))
    cost = chain.density.observations + 10 * len(point) + chain.density.rest.factorized
    affordable = 0 if chain.density.obstacles else WORK / cost
    most = int(np.clip(affordable, max(MOST_CALLS, 300 * len(covered)), 5 * MOST_CALLS))
    search.run(int(np.clip(affordable / 5, FEWEST_CALLS, 0.3 * most)), most)
    chain.raise_pending()
    alone = len(covered) == len(point) and not (search.held.any() or chain.held)
    if search.modes and (search.several or domain.has_partition or (domain.all_models and alone)):
        return Modes(mode_mixture.mixture_of(search, spread[covered]), search.settled)
    return ONE_MODE


class FixedPriors(NamedTuple):
    """The priors with known parameters, which alone can conflict with the data."""

    slabs: list[int]
    """Positions in `Density.selected`."""
    locations: Callable[..., list[np.ndarray]]
    """The log prior densities of the other variables, from a chain's buffers."""


def examine(model: pm.Model, chain: Chain, errors: list[int]) -> tuple[bool, tuple[Basins, ...]]:
    """Whether an error scale may absorb a conflict, and the profiles that have several peaks.

    Integers are profiled, and hierarchical scales that have a conflict. `errors` are the positions
    of the scales that the data see directly. This moves the chain.
    """
    if chain.prior_gradient is None or chain.density.obstacles:
        return False, ()
    sizes = _level_sizes(chain)
    errors = [j for j in errors if j not in sizes]
    priors = _fixed_priors(model, chain.density) if errors or sizes else None
    grids = integer_grids(model, chain)
    if priors is None and not grids:
        return False, ()

    conflict, present = False, chain.whole_point()
    typical = chain.typical()  # Every term goes in if it can, and no value stays on a point mass.
    chain.target.point[chain.count : chain.values] = typical[chain.count :]
    enter_full_model(chain, typical)
    start = full = chain.whole_point()
    if priors is not None:
        for point in [full] if (full == present).all() else [present, full]:
            of_errors, of_levels = _conflicts(chain, point, priors, errors, list(sizes))
            conflict |= of_errors > chain.density.rows
            if in_conflict := [j for j, size in sizes.items() if of_levels > size]:
                grids |= {j: point[j] + np.linspace(*LEVEL_SHIFTS, GRID_SIZE) for j in in_conflict}
                start = chain.whole_point()
    chain.go_to(start)
    return conflict, _basins(chain, errors, grids) if grids else ()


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
