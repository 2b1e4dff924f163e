"""A swap that needs no derivatives: an excluded coefficient takes over an included one's value."""

import math

import numpy as np

from pymc_moms.mcmc.state.selection import Selection, propose_trade, width
from pymc_moms.mcmc.state.target import (
    Target,
    make_change,
    price_change,
    price_slabs,
    settle_proposal,
    try_proposal,
)
from pymc_moms.mcmc.state.tuning import SWAP, Report, Tuning, note
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import kernel


@kernel
def swap(
    target: Target, selection: Selection, tuning: Tuning, report: Report, rng: np.random.Generator
) -> None:
    """The value is rescaled by the two walks' scales, and its sign is drawn afresh."""
    for _ in range(tuning.swaps):
        count = propose_trade(selection, selection.terms, rng)
        log_ratio, changed = price_change(target.gram, selection, count)
        if log_ratio == -math.inf or 2 * width(selection, selection.change[0]) != changed:
            continue
        coefficients, sign = selection.changed[:changed], 1.0 if rng.random() < 0.5 else -1.0
        for i in range(changed // 2):
            leaving, entering = coefficients[i], coefficients[i + changed // 2]
            jacobian = tuning.scale[entering] / tuning.scale[leaving]
            target.proposal[leaving] = 0.0
            target.proposal[entering] = sign * jacobian * target.point[leaving]
            log_ratio += math.log(jacobian)
        price_slabs(target, coefficients)
        accepted = accept(log_ratio + try_proposal(target, coefficients), tuning.barker, rng)
        settle_proposal(target, coefficients, accepted)
        if accepted:
            make_change(target.gram, selection, count, changed)
        note(report, SWAP, accepted)
