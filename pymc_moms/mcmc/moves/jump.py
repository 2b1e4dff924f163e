"""The informed jump: flip a term, and move everything correlated with it to make room.

This is the add and delete of Forster, Gill and Overstall (2012), for any differentiable model. An
added coefficient is drawn from its marginal under the surrogate, and the others follow by their
regression on it. The proposal's density and Jacobian then cancel against the surrogate, so the
acceptance ratio is the surrogate's posterior odds of the two models, times its error at the new
point over its error at the old one.
"""

import math

import numpy as np

from pymc_moms.mcmc.state import surrogate as gaussian
from pymc_moms.mcmc.state.selection import Selection, log_model_ratio
from pymc_moms.mcmc.state.surrogate import Surrogate
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import JUMP, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.acceptance import probability
from pymc_moms.numerics.jit import kernel


@kernel
def jump(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try to flip each term. Each try evaluates the likelihood, whatever the surrogate expects."""
    for term in range(len(selection.included)):
        if rng.random() >= tuning.visit[term] * tuning.jump_share:
            continue
        selection.change[0] = term
        log_odds, changed = log_model_ratio(target.gram, selection, 1)
        log_odds += gaussian.log_bayes_factor(surrogate, selection.changed[:changed])
        if not log_odds > -math.inf:
            continue
        gain = gaussian.transport(surrogate, target.trial, selection.changed[:changed], rng)
        log_ratio = log_odds + gaussian.log_correction(target, surrogate, gain)
        chance = probability(log_ratio, tuning.barker)
        accepted = rng.random() < chance
        gaussian.settle_informed(target, selection, surrogate, accepted)
        report.discrepancy[term] = abs(chance - probability(log_odds, tuning.barker))
        count_attempt(report, JUMP, accepted)
