"""Whether to search a model for modes, over which of its variables, and for how long."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.analysis.concavity import has_one_mode
from pymc_moms.backend.prior_draws import draw_priors
from pymc_moms.common.process import one_blas_thread
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.domain import Domain
from pymc_moms.mcmc.modes.mode_mixture import (
    chains_mix,
    has_several_modes,
    mixture_of,
    start_at_mode,
)
from pymc_moms.mcmc.modes.multistart import Search
from pymc_moms.mcmc.modes.objective import Objective
from pymc_moms.mcmc.modes.profiles import Basins
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.priors.graphs import Tensor, plain_value
from pymc_moms.sampling.profile_modes import examine

MOST_SELECTABLE, MOST_OTHERS = 150, 50
"""Of each kind, the smallest variables are searched, up to so many elements together."""
PILOT_DRAWS = 40
"""Draws that bring the other variables, and the hierarchical scales, to the posterior."""
FEWEST_CALLS, MOST_CALLS, WORK = 1_000, 20_000, 2e7
"""Evaluations of the density. A small model gets more: `WORK` divided by its size."""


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
        if self.mixture is None or not has_several_modes(self.mixture):
            return True
        return chains_mix(chain, self.mixture, points)

    def start(self, chain: Chain, number: int, given: np.ndarray) -> None:
        """Move all but the `given` positions to a mode. Successive numbers get different ones."""
        if self.mixture is not None:
            start_at_mode(chain, self.mixture, number, given)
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
    movable = [k for k in np.argsort(sizes, kind="stable").tolist() if _may_move(chain, k)]
    for selectable, most in ((True, MOST_SELECTABLE), (False, MOST_OTHERS)):
        kind = [k for k in movable if (k < len(chain.density.selected)) == selectable]
        covered += [k for k, total in zip(kind, np.cumsum(sizes[kind])) if total <= most]
    return covered


def _may_move(chain: Chain, variable: int) -> bool:
    frozen = chain.target.frozen[chain.spans[variable]]
    return len(frozen) > 0 and not frozen.any()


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
        spread = np.maximum(_pilot(chain, rng), 0.3)
    domain = Domain(chain, draws)
    covered = domain.positions
    masks = np.isin(covered, errors), np.isin(covered, held)
    search = Search(Objective(chain, covered), domain, point[covered], *masks, rng)
    search.release(np.isin(covered, np.setdiff1d(centred, noncentred)))
    cost = chain.density.observations + 10 * len(point)
    affordable = 0 if chain.density.obstacles else WORK / cost
    most = int(np.clip(affordable, max(MOST_CALLS, 300 * len(covered)), 5 * MOST_CALLS))
    search.run(int(np.clip(affordable / 5, FEWEST_CALLS, 0.3 * most)), most)
    chain.raise_pending()
    alone = len(covered) == len(point) and not (search.held.any() or chain.held)
    if search.modes and (search.several or domain.has_partition or (domain.all_models and alone)):
        return Modes(mixture_of(search, spread[covered]), search.settled)
    return ONE_MODE


def _pilot(chain: Chain, rng: np.random.Generator) -> np.ndarray:
    """Run the start of a warm-up, without its costly fits. Returns the SDs of its later draws."""
    learnt = warmup.start(chain)
    points = sampler.draw(chain, learnt, PILOT_DRAWS, rng, adapt=True)[0]
    return points[PILOT_DRAWS // 2 :].std(axis=0)
