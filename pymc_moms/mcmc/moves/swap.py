"""The swap without derivatives: an excluded term takes over the values of an included one.

The two terms are chosen uniformly, as in the swap of Brown, Vannucci and Fearn (1998). Each value
is multiplied by a random sign, and by the ratio of the two coefficients' random-walk SDs. The
Hastings factor is the product of those ratios, which is the map's Jacobian (Green, 1995).
"""

import math

import numpy as np

from pymc_moms.mcmc.state import selection as model
from pymc_moms.mcmc.state.selection import Selection
from pymc_moms.mcmc.state.target import Target, evaluate_slabs, try_proposal
from pymc_moms.mcmc.state.tuning import SWAP, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.jit import kernel


@kernel
def swap(
    target: Target,
    selection: Selection,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try `tuning.swaps` swaps, skipping the pairs of terms that differ in width."""
    for _ in range(tuning.swaps):
        count = model.propose_swap(selection, selection.terms, rng)
        log_ratio, changed = model.log_model_ratio(target.gram, selection, count)
        if log_ratio == -math.inf or 2 * model.width(selection, selection.change[0]) != changed:
            continue
        coefficients, sign = selection.changed[:changed], 1.0 if rng.random() < 0.5 else -1.0
        for i in range(changed // 2):
            leaving, entering = coefficients[i], coefficients[i + changed // 2]
            jacobian = tuning.scale[entering] / tuning.scale[leaving]
            target.proposal[leaving] = 0.0
            target.proposal[entering] = sign * jacobian * target.point[leaving]
            log_ratio += math.log(jacobian)
        evaluate_slabs(target, coefficients)
        accepted = try_proposal(target, coefficients, log_ratio, tuning.barker, rng)
        if accepted:
            model.make_change(target.gram, selection, count, changed)
        count_attempt(report, SWAP, accepted)
