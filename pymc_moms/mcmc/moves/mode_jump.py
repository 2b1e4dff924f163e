"""The jump between modes, and between models whose shared parameters lie far apart.

It draws the component of `state.mixture` that the point came from, and maps it onto another
(Tjelmeland and Hegstad, 2001; Pompe, Holmes and Łatuszyński, 2020). A value that only the new model
has gets a fresh z, and in every other attempt all do. Either way the Hastings factor is an
independence sampler's: the mixture's density at the old point over that at the new one.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.mixture import (
    Jumps,
    draw_z,
    find_model,
    log_mixture,
    log_posterior,
    pick,
    place,
    standardize,
)
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import MODE_JUMP, Report, Tuning, count_attempt
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import routine
from pymc_moms.numerics.vectors import copy

ATTEMPTS = 4


@routine
def mode_jump(
    target: Target, jumps: Jumps, tuning: Tuning, report: Report, rng: np.random.Generator
) -> None:
    """Try a few jumps. The log densities and the model are left stale: `sweeps.begin` follows."""
    mixture, z = jumps.mixture, jumps.work[1]
    model = find_model(mixture, target.point)
    if model < 0:
        return
    here = log_posterior(target, jumps.remainder_function) - log_mixture(jumps, model, target.point)
    for attempt in range(ATTEMPTS):
        kept = attempt % 2 == 1
        if kept:
            log_mixture(jumps, model, target.point)
            first, last = mixture.first[model], mixture.first[model + 1]
            standardize(jumps, model, first + pick(jumps.shares[first:last], rng))
        for i in range(len(z)):
            if not kept or mixture.bounds[model, 0, i] == mixture.bounds[model, 1, i]:
                z[i] = draw_z(rng)
        new, there = place(jumps, pick(mixture.weight, rng), target.trial), -math.inf
        if new == model or (new >= 0 and tuning.between_models):
            there = log_posterior(target, jumps.remainder_function)
            there -= log_mixture(jumps, new, target.trial)
        accepted = accept(there - here, tuning.barker, rng)
        if accepted:
            model, here = new, there
            copy(target.point, target.trial)
        copy(target.trial, target.point)
        count_attempt(report, MODE_JUMP, accepted)
