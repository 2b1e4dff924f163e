"""The within-model move: a random walk on one included coefficient at a time."""

import numpy as np

from pymc_moms._jit import kernel
from pymc_moms.moves.acceptance import accept
from pymc_moms.moves.selection import Selection, listed
from pymc_moms.moves.target import Target, price_slabs, settle_proposal, try_proposal
from pymc_moms.moves.tuning import WALK, Report, Tuning, note


@kernel
def walk(
    target: Target, selection: Selection, tuning: Tuning, report: Report, rng: np.random.Generator
) -> None:
    """The rule is always Metropolis's, for which the target rate of 0.44 was derived."""
    count = 0
    for term in range(len(selection.included)):
        if selection.included[term] and rng.random() < tuning.visit[term]:
            for at in listed(selection.coefficients, term):
                j = selection.changed[count] = selection.coefficients[at]
                target.proposal[j] = target.point[j] + tuning.scale[j] * rng.standard_normal()
                count += 1
    price_slabs(target, selection.changed[:count])

    for i in range(count):
        one = selection.changed[i : i + 1]
        accepted = accept(try_proposal(target, one), False, rng) and target.proposal[one[0]] != 0
        settle_proposal(target, one, accepted)
        report.walked[one[0]] = accepted
        note(report, WALK, accepted)
