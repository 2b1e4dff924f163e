"""The jump between modes, and between models whose shared parameters lie far apart.

It draws the component of `state.mixture` that the point came from, and maps it onto another
(Tjelmeland and Hegstad, 2001; Pompe, Holmes and Łatuszyński, 2020). A value that only the new model
has gets a fresh z, and in every other attempt all do. Either way the Hastings factor is an
independence sampler's: the mixture's density at the old point over that at the new one.
"""

import math

import numpy as np

from pymc_moms.mcmc.state import mixture as kernels
from pymc_moms.mcmc.state.mixture import Jumps
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import MODE_JUMP, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import routine
from pymc_moms.numerics.vectors import copy

ATTEMPTS = 4


@routine
def mode_jump(
    target: Target, jumps: Jumps, tuning: Tuning, report: MoveReport, rng: np.random.Generator
) -> None:
    """Try a few jumps. The log densities and the model are left stale: `sweeps.begin` follows."""
    mixture, z = jumps.mixture, jumps.work[1]
    model = kernels.find_model(mixture, target.point)
    if model < 0:
        return
    here = kernels.log_posterior(target, jumps.remainder_function)
    here -= kernels.log_mixture(jumps, model, target.point)
    for attempt in range(ATTEMPTS):
        kept = attempt % 2 == 1
        if kept:
            kernels.log_mixture(jumps, model, target.point)
            first, last = mixture.first[model], mixture.first[model + 1]
            kernels.standardize(jumps, model, first + kernels.pick(jumps.shares[first:last], rng))
        for i in range(len(z)):
            if not kept or mixture.bounds[model, 0, i] == mixture.bounds[model, 1, i]:
                z[i] = kernels.draw_z(rng)
        new = kernels.place(jumps, kernels.pick(mixture.weight, rng), target.trial)
        there = -math.inf
        if new == model or (new >= 0 and tuning.between_models):
            there = kernels.log_posterior(target, jumps.remainder_function)
            there -= kernels.log_mixture(jumps, new, target.trial)
        accepted = accept(there - here, tuning.barker, rng)
        if accepted:
            model, here = new, there
            copy(target.point, target.trial)
        copy(target.trial, target.point)
        count_attempt(report, MODE_JUMP, accepted)
