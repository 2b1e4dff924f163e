"""The informed jump: flip a term, and move everything correlated with it to make room.

This is the add and delete of Forster, Gill and Overstall (2012), for any differentiable model.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.selection import Selection
from pymc_moms.mcmc.state.surrogate import (
    Surrogate,
    conclude,
    log_bayes_factor,
    log_correction,
    transport,
)
from pymc_moms.mcmc.state.target import Target, price_change
from pymc_moms.mcmc.state.tuning import JUMP, Report, Tuning, note
from pymc_moms.numerics.acceptance import probability
from pymc_moms.numerics.jit import kernel


@kernel
def jump(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: Report,
    rng: np.random.Generator,
) -> None:
    """Each jump pays for a likelihood, so it gets through even where the surrogate would not."""
    for term in range(len(selection.included)):
        if rng.random() >= tuning.visit[term] * tuning.jump_share:
            continue
        selection.change[0] = term
        expected, changed = price_change(target.gram, selection, 1)
        expected += log_bayes_factor(surrogate, selection.changed[:changed])
        if not expected > -math.inf:
            continue
        gain = transport(surrogate, target.trial, selection.changed[:changed], rng)
        chance = probability(expected + log_correction(target, surrogate, gain), tuning.barker)
        accepted = rng.random() < chance
        conclude(target, selection, surrogate, accepted)
        report.surprise[term] = abs(chance - probability(expected, tuning.barker))
        note(report, JUMP, accepted)
