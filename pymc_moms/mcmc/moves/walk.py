"""The within-model move of Algorithm 2 in van den Bergh, Clyde, Raftery and Marsman.

Each included coefficient in turn takes a random-walk step from N(0, τ²). One with several modes
takes a long step half of the time. Every proposal is symmetric, so the Hastings factor is 1.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.selection import Selection, listed
from pymc_moms.mcmc.state.target import Target, evaluate_slabs, try_proposal
from pymc_moms.mcmc.state.tuning import WALK, MoveReport, Tuning, count_attempt, has_modes
from pymc_moms.numerics.jit import inline, kernel


@inline
def _long_step(value: float, long_scale: float, rng: np.random.Generator) -> float:
    """Propose the value's negative, or a step with a long SD. Both proposals are symmetric."""
    return -value if rng.random() < 0.5 else value + long_scale * rng.standard_normal()


@kernel
def walk(
    target: Target,
    selection: Selection,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try a step in each included coefficient, by Metropolis's rule, for which τ is tuned."""
    count = 0
    for term in range(len(selection.included)):
        if selection.included[term] and rng.random() < tuning.visit[term]:
            for at in listed(selection.coefficients, term):
                j = selection.changed[count] = selection.coefficients[at]
                target.proposal[j] = target.point[j] + tuning.scale[j] * rng.standard_normal()
                if has_modes(tuning, j) and rng.random() < 0.5:
                    target.proposal[j] = _long_step(target.point[j], tuning.long_scale[j], rng)
                count += not target.frozen[j]
    evaluate_slabs(target, selection.changed[:count])

    for i in range(count):
        one = selection.changed[i : i + 1]
        excluding = target.proposal[one[0]] == 0  # Only a flip may change the model.
        accepted = try_proposal(target, one, -math.inf if excluding else 0.0, False, rng)
        if not has_modes(tuning, one[0]):
            report.walked[one[0]] = accepted
        count_attempt(report, WALK, accepted)
