"""The informed move within a model: all included coefficients at once.

This is the preconditioned Crank-Nicolson step of Cotter, Roberts, Stuart and White (2013), which is
reversible on the surrogate. At size 1 it is an independent draw from it.
"""

import math

import numpy as np

from pymc_moms._jit import kernel
from pymc_moms.moves.acceptance import accept
from pymc_moms.moves.selection import Selection
from pymc_moms.moves.surrogate import Surrogate, log_correction
from pymc_moms.moves.tableau import draw_deviation, factorize, size
from pymc_moms.moves.target import Target, settle
from pymc_moms.moves.tuning import GLIDE, Report, Tuning, note


@kernel
def glide(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    tuning: Tuning,
    report: Report,
    rng: np.random.Generator,
) -> None:
    tableau = surrogate.tableau
    deviation, memory = surrogate.work[0, : size(tableau)], math.sqrt(1 - tuning.glide_size**2)
    factorize(tableau, surrogate.factor)
    for _ in range(tuning.glides if size(tableau) > 0 else 0):
        draw_deviation(surrogate.factor, deviation, rng)
        for s, j in enumerate(tableau.members[: size(tableau)]):
            mean = tableau.cross[j]
            kept = memory * (target.point[j] - mean)
            target.trial[j] = mean + kept + tuning.glide_size * deviation[s]
        accepted = accept(log_correction(target, selection, surrogate), False, rng)
        settle(target, accepted)
        note(report, GLIDE, accepted)
