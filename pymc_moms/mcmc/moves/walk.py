"""The within-model move: a random walk on one included coefficient at a time."""

import numpy as np

from pymc_moms.mcmc.state.selection import Selection, listed
from pymc_moms.mcmc.state.target import Target, price_slabs, settle_proposal, try_proposal
from pymc_moms.mcmc.state.tuning import WALK, Report, Tuning, has_modes, note
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import inline, kernel


@inline
def _long_step(value: float, reach: float, rng: np.random.Generator) -> float:
    """To the mirror image, or anywhere within reach. Both proposals are symmetric."""
    return -value if rng.random() < 0.5 else value + reach * rng.standard_normal()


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
                if has_modes(tuning, j) and rng.random() < 0.5:
                    target.proposal[j] = _long_step(target.point[j], tuning.reach[j], rng)
                count += not target.frozen[j]
    price_slabs(target, selection.changed[:count])

    for i in range(count):
        one = selection.changed[i : i + 1]
        accepted = accept(try_proposal(target, one), False, rng) and target.proposal[one[0]] != 0
        settle_proposal(target, one, accepted)
        if not has_modes(tuning, one[0]):
            report.walked[one[0]] = accepted
        note(report, WALK, accepted)
