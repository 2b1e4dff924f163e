"""The schedule of warm-up: what a chain learns before the kept draws, and when.

The schedule does not depend on the length of warm-up, which PyMC 5 does not tell a step:

- Draw 0 enters the full model, if it exists and is not absurd, and finds each coefficient's scale.
- Up to draw 50 the chain stays there, as in van den Bergh et al. Then it drops weak terms at
  random, so that chains set out from different models, and the indicators move.
- Step sizes adapt throughout, and the surrogate and the metric are refitted ever more seldom.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_moms.mcmc.adaptation import proposals, step_size
from pymc_moms.mcmc.adaptation.initialization import climb, disperse, enter_full_model
from pymc_moms.mcmc.adaptation.irregular import Irregular
from pymc_moms.mcmc.adaptation.move_counts import Plan
from pymc_moms.mcmc.adaptation.proposals import EARLY_FITS, FULL_MODEL_DRAWS, Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.mode_mixture import centres, expected_shares
from pymc_moms.mcmc.moves.nuts import nuts
from pymc_moms.mcmc.state.dynamics import MOST_DOUBLINGS
from pymc_moms.mcmc.state.latent import follow_scales
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.mcmc.state.tuning import ACCEPTANCE, DIVERGED, STEP_SIZE, Tuning

_EARLY_DOUBLINGS = 6
_SETTLING_DRAWS = 30
"""The draws that the step size needs after a refit. None is made closer to the end."""
_RAREST_MODE, _MOST_MODES = 1e-5, 30
"""Which modes get a step size of their own: the least posterior share, and the most modes."""
_STEP_FACTORS, _TRIAL_DRAWS, _TRIAL_DOUBLINGS = 0.6 ** np.arange(12), 12, 4
"""What the step size is multiplied by in such a mode, in turn, and how each factor is tried."""


def next_fit(draw: int) -> int:
    """The first draw after this one at which the surrogate is refitted."""
    fit = next((early for early in EARLY_FITS if early > draw), FULL_MODEL_DRAWS)
    while fit <= draw:
        fit *= 3
    return fit


def batch_length(draw: int) -> int:
    """How many draws can be made before warm-up needs to see them."""
    return min(next_fit(draw) - draw, 5 if draw < 150 else 25)


def start(
    chain: Chain,
    barker: bool = False,
    swaps: int = 0,
    tune: bool = True,
    target: float = 0.8,
    overhead: int = 0,
    mixture: Mixture | None = None,
) -> Warmup:
    """Begin warm-up: find scales and a first metric. Without `tune`, the point stays as it is.

    `target` is the acceptance rate for NUTS. `overhead` is the cost of a draw outside the chain, as
    a number of observations.
    """
    values, terms = chain.values, len(chain.selection.included)
    centre, stepping = chain.typical(), np.zeros(6)
    stepping[[STEP_SIZE, step_size.TARGET_ACCEPT]] = 0.3, target
    tuning = Tuning(
        scale=np.ones(values),
        visit=np.ones(terms),
        partners=np.zeros((0, 3), np.int64),
        stepping=stepping,
        interweaving=np.ones((2, len(chain.levels.hierarchy.parameters))) * [[1.0], [2.0]],
        barker=barker,
        swaps=swaps,
        between_models=not (tune and enter_full_model(chain, centre)),
        walk_share=float(chain.prior_gradient is None),
        doublings=_EARLY_DOUBLINGS,
    )
    warmup = Warmup(
        tuning,
        Plan(np.full(terms, 0.1), chain.density.observations + overhead),
        centre,
        spread=np.ones(values),
        walks=np.zeros(values),
        shear=np.zeros((values, len(chain.target.point) - values)),
        window=np.zeros((4, values)),
        regions=proposals.find_regions(chain),
        irregular=Irregular(np.zeros(values), np.zeros((2, values), bool), np.zeros(values, bool)),
        mixture=mixture,
    )
    _approach_posterior(warmup, chain, tune)
    if chain.prior_gradient is not None:
        proposals.fit_diagonal(warmup, chain)
    if not tune:
        finish(warmup, chain)
    return warmup


def _approach_posterior(warmup: Warmup, chain: Chain, tune: bool) -> None:
    """Measure the coefficients' scales, and with `tune` move uphill from a far start."""
    proposals.find_scales(warmup, chain, climb=tune)
    if tune and chain.prior_gradient is not None and climb(warmup, chain):
        proposals.find_scales(warmup, chain, climb=False)


def advance(
    warmup: Warmup,
    chain: Chain,
    points: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
    length: float = math.inf,
) -> None:
    """Learn from the latest draws, and do what the schedule has due in a warm-up of this length."""
    due = next_fit(warmup.draw)
    warmup.draw += len(points)
    values = points[:, : chain.values]
    free = proposals.off_points(chain, values)
    deviation = np.where(free, values - warmup.centre, 0.0)
    warmup.window += np.sum([np.ones_like(values), free, deviation, deviation**2], axis=1)
    if chain.gradient is not None:
        most = int(np.clip(2e6 // max(points.shape[1], 1), 16, 200))
        if due - warmup.draw < min(most, 0.6 * due):
            warmup.snapshots += map(chain.whole_point, points)
    if warmup.approximation is not None and warmup.tuning.between_models:
        warmup.plan.learn(counts, chain.report.discrepancy, len(points))
    chain.report.discrepancy[:] = -1.0

    if warmup.draw in EARLY_FITS:  # The chain is still on its way to the posterior.
        if chain.count <= proposals.MANY or warmup.draw == EARLY_FITS[-1]:
            _approach_posterior(warmup, chain, True)
        warmup.window[:], warmup.snapshots = 0.0, []
    if warmup.draw == due and (due <= FULL_MODEL_DRAWS or due + _SETTLING_DRAWS <= length):
        proposals.fit(warmup, chain)
    if warmup.draw == FULL_MODEL_DRAWS:
        if not warmup.tuning.between_models:
            disperse(chain, rng)
        warmup.tuning = warmup.tuning._replace(between_models=True, doublings=MOST_DOUBLINGS)
    if warmup.approximation is not None and warmup.tuning.between_models:
        _apply_plan(warmup, chain)


def _apply_plan(warmup: Warmup, chain: Chain) -> None:
    """Set how often each move runs."""
    hamiltonian = warmup.metric is not None
    planned = warmup.plan.apply(warmup.tuning, chain.density.observations, hamiltonian)
    warmup.tuning = warmup.irregular.apply(chain, planned)


def finish(warmup: Warmup, chain: Chain) -> None:
    """End a warm-up, which may have been too short to get through the schedule."""
    warmup.snapshots = []
    step_size.finish(warmup.tuning.stepping)
    warmup.tuning = warmup.tuning._replace(between_models=True, doublings=MOST_DOUBLINGS)
    if warmup.draw < EARLY_FITS[0]:
        proposals.fit(warmup, chain)
    if warmup.approximation is not None:
        warmup.plan.finished = True
        _apply_plan(warmup, chain)
    _fit_step_factors(warmup, chain)


def _fit_step_factors(warmup: Warmup, chain: Chain) -> None:
    """Shorten the step of NUTS in each mode, until short trial runs from its centre go well.

    Warm-up has seldom seen most of the modes. The chain is left at its point.
    """
    if (mixture := warmup.mixture) is None or warmup.metric is None:
        return
    shares, factors = expected_shares(mixture), np.ones(len(mixture.weight))
    visited = np.argsort(-shares)[: min(np.count_nonzero(shares > _RAREST_MODE), _MOST_MODES)]
    if len(visited) < 2:
        return
    point, start, rng = chain.target.point, chain.target.point.copy(), np.random.default_rng(0)
    replace(warmup, tuning=warmup.tuning._replace(doublings=_TRIAL_DOUBLINGS)).equip(chain)
    sweeps = [follow_scales, nuts] if warmup.latent else [nuts]
    for k, centre in zip(visited, centres(chain, mixture, visited)):
        for factor in _STEP_FACTORS:
            point[:], chain.state.step_factor[0], factors[k] = centre, factor, factor
            chain.begin()
            found = chain.run(sweeps, _TRIAL_DRAWS, rng, False)[1]
            if not (found[:, DIVERGED].any() or found[:, ACCEPTANCE].mean() < 0.75):
                break
    factors[mixture.first[1:] - 1] = np.minimum.reduceat(factors, mixture.first[:-1])
    point[:], chain.state.step_factor[0] = start, 1.0
    chain.begin()
    warmup.mixture = mixture._replace(step_factor=factors)
