"""Warm-up: everything that the step learns before the kept draws, and when.

The schedule does not depend on the length of warm-up, which PyMC 5 does not tell a step:

- Draw 0 enters the full model, if it exists and is not absurd, and finds each coefficient's scale.
- Up to draw 50 the chain stays there, as in the paper. Then it drops weak terms at random, so that
  chains set out from different models, and the indicators move.
- Scales follow the Robbins-Monro rule throughout, and the surrogate is refitted ever more seldom.
"""

import numpy as np

from pymc_moms.moves.tuning import Tuning
from pymc_moms.step import curvature
from pymc_moms.step.chain import Chain
from pymc_moms.step.fitting import FULL_MODEL_DRAWS, Warmup, find_scales, fit, off_points
from pymc_moms.step.placing import climb_to_mode, disperse, enter_full_model
from pymc_moms.step.plan import Plan

_EARLY_FITS = (5, 20)


def next_fit(draw: int) -> int:
    """The first draw after this one at which the surrogate is refitted."""
    fit = next((early for early in _EARLY_FITS if early > draw), FULL_MODEL_DRAWS)
    while fit <= draw:
        fit *= 3
    return fit


def start(chain: Chain, barker: bool, swaps: int, tune: bool) -> Warmup:
    """Find scales, and a first surrogate. Without warm-up, the chain's point stays as it is."""
    values, terms = chain.values, len(chain.selection.included)
    centre = chain.typical()
    warmup = Warmup(
        Tuning(np.ones(values), np.ones(terms), np.zeros((0, 3), np.int64), barker, swaps),
        Plan(np.full(terms, 0.1)),
        centre,
        spread=np.ones(values),
        walks=np.zeros(values),
        carry=np.zeros((values, len(chain.target.point) - values)),
        window=np.zeros((4, values)),
    )
    warmup.in_full_model = tune and enter_full_model(chain, centre)
    find_scales(warmup, chain, climb=tune)
    if not tune:
        finish(warmup, chain)
    return warmup


def advance(warmup: Warmup, chain: Chain, rng: np.random.Generator) -> None:
    """Learn from the draw that was just made."""
    due = next_fit(warmup.draw)
    warmup.draw += 1
    free, values = off_points(warmup, chain), chain.target.point[: chain.values]
    deviation = np.where(free, values - warmup.centre, 0.0)
    warmup.window += [np.ones(chain.values), free, deviation, deviation**2]
    if chain.gradient is not None and (due - warmup.draw) % max(due // 16, 1) == 0:
        warmup.snapshots = [*warmup.snapshots[-7:], curvature.take_snapshot(chain)]
    if warmup.approximation is not None:
        warmup.plan.learn(chain.report)

    if warmup.draw in _EARLY_FITS:  # The other steps are still on their way to the posterior.
        if chain.count <= 500 or warmup.draw == _EARLY_FITS[-1]:
            find_scales(warmup, chain, climb=True)
        warmup.window[:], warmup.snapshots = 0.0, []
    if warmup.draw == due:
        fit(warmup, chain)
        if warmup.draw <= FULL_MODEL_DRAWS:
            climb_to_mode(warmup, chain)
    if warmup.draw == FULL_MODEL_DRAWS and warmup.in_full_model:
        warmup.in_full_model = False
        disperse(chain, rng)
    if warmup.approximation is not None and not warmup.in_full_model:
        warmup.tuning = warmup.plan.apply(warmup.tuning, chain.density.observations)
    elif warmup.approximation is not None:
        warmup.tuning = warmup.tuning._replace(glide_size=float(np.exp(warmup.plan.log_glide_size)))


def finish(warmup: Warmup, chain: Chain) -> None:
    """End a warm-up, which may have been too short to get through the schedule."""
    warmup.in_full_model = False
    if warmup.approximation is None:
        fit(warmup, chain)
    if warmup.approximation is not None:
        warmup.tuning = warmup.plan.apply(warmup.tuning, chain.density.observations)
