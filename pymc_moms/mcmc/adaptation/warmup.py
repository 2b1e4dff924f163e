"""Warm-up: everything that a chain learns before the kept draws, and when.

The schedule does not depend on the length of warm-up, which PyMC 5 does not tell a step:

- Draw 0 enters the full model, if it exists and is not absurd, and finds each coefficient's scale.
- Up to draw 50 the chain stays there, as in the paper. Then it drops weak terms at random, so that
  chains set out from different models, and the indicators move.
- Step sizes adapt throughout, and the surrogate and the metric are refitted ever more seldom.
"""

import math

import numpy as np

from pymc_moms.mcmc.adaptation import curvature, proposals
from pymc_moms.mcmc.adaptation.initialization import climb, disperse, enter_full_model
from pymc_moms.mcmc.adaptation.irregular import Irregular
from pymc_moms.mcmc.adaptation.mode_step_size import fit_strides
from pymc_moms.mcmc.adaptation.move_counts import Plan
from pymc_moms.mcmc.adaptation.proposals import EARLY_FITS, FULL_MODEL_DRAWS, Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.dynamics import MOST_DOUBLINGS
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.mcmc.state.tuning import ADAPTED, LOG_AVERAGE, STEP_SIZE, TARGET_ACCEPT, Tuning

_EARLY_DOUBLINGS = 6
_SETTLING_DRAWS = 30
"""What the step size needs after a fit, where the end of warm-up is known."""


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
    """Find scales, and a first metric. Without warm-up, the chain's point stays as it is."""
    values, terms = chain.values, len(chain.selection.included)
    centre, stepping = chain.typical(), np.zeros(6)
    stepping[[STEP_SIZE, TARGET_ACCEPT]] = 0.3, target
    weaving = np.ones((2, len(chain.levels.hierarchy.parameters))) * [[1.0], [2.0]]
    tuning = Tuning(np.ones(values), np.ones(terms), np.zeros((0, 3), np.int64), stepping, weaving)
    warmup = Warmup(
        tuning._replace(
            barker=barker,
            swaps=swaps,
            between_models=not (tune and enter_full_model(chain, centre)),
            walk_share=float(chain.prior_gradient is None),
            doublings=_EARLY_DOUBLINGS,
        ),
        Plan(np.full(terms, 0.1), chain.density.observations + overhead),
        centre,
        spread=np.ones(values),
        walks=np.zeros(values),
        carry=np.zeros((values, len(chain.target.point) - values)),
        window=np.zeros((4, values)),
        regions=proposals.find_regions(chain),
        irregular=Irregular.none(values),
        mixture=mixture,
    )
    _find_feet(warmup, chain, tune)
    if chain.prior_gradient is not None:
        proposals.fit_diagonal(warmup, chain)
    if not tune:
        finish(warmup, chain)
    return warmup


def _find_feet(warmup: Warmup, chain: Chain, tune: bool) -> None:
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
    """Learn from the draws that were just made, in a warm-up of this length."""
    due = next_fit(warmup.draw)
    warmup.draw += len(points)
    values = points[:, : chain.values]
    free = proposals.off_points(chain, values)
    deviation = np.where(free, values - warmup.centre, 0.0)
    warmup.window += np.sum([np.ones_like(values), free, deviation, deviation**2], axis=1)
    if chain.gradient is not None:
        most = int(np.clip(2e6 // points.shape[1], 16, 200))
        if due - warmup.draw < min(most, 0.6 * due):
            held = curvature.take_snapshot(chain).held
            warmup.snapshots += [curvature.Snapshot(point, held) for point in points]
    if warmup.approximation is not None and warmup.tuning.between_models:
        warmup.plan.learn(counts, chain.report.surprise, len(points))
    chain.report.surprise[:] = -1.0

    if warmup.draw in EARLY_FITS:  # The chain is still on its way to the posterior.
        if chain.count <= proposals.MANY or warmup.draw == EARLY_FITS[-1]:
            _find_feet(warmup, chain, True)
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
    planned = warmup.plan.apply(
        warmup.tuning, chain.density.observations, warmup.metric is not None
    )
    warmup.tuning = warmup.irregular.apply(chain, planned)


def finish(warmup: Warmup, chain: Chain) -> None:
    """End a warm-up, which may have been too short to get through the schedule."""
    stepping, warmup.snapshots = warmup.tuning.stepping, []
    if stepping[ADAPTED]:
        stepping[STEP_SIZE] = math.exp(stepping[LOG_AVERAGE])
    warmup.tuning = warmup.tuning._replace(between_models=True, doublings=MOST_DOUBLINGS)
    if warmup.draw < EARLY_FITS[0]:
        proposals.fit(warmup, chain)
    if warmup.approximation is not None:
        warmup.plan.finished = True
        _apply_plan(warmup, chain)
    fit_strides(warmup, chain)
