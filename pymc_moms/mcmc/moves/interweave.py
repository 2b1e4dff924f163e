"""Interweaving (Yu and Meng, 2011): update a hyperparameter in both of its parameterizations.

It is updated once with its effects as they are, and once with their standardized values fixed. One
of the two is fast wherever the other is slow, so it does not matter how the model was written. Each
update is a slice sampler that shrinks an interval of fixed width (Neal, 2003). That needs no
Hastings factor, but the second update's target includes the Jacobian of rescaling the effects.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.selection import listed
from pymc_moms.mcmc.state.target import OUTPUT, Gradients, Target, call
from pymc_moms.mcmc.state.tuning import Tuning
from pymc_moms.numerics.jit import kernel, routine
from pymc_moms.numerics.vectors import copy

MOST_SHRINKINGS = 30


@kernel
def log_density(target: Target, gradients: Gradients) -> float:
    """The log density at `trial`, with the priors that depend on hyperparameters."""
    worked = call(gradients.prior_function) and call(target.rest_function)
    total = gradients.results[1, -1] + target.evaluated[OUTPUT]
    return total if worked and total < math.inf else -math.inf


@kernel
def _move_effects(target: Target, hierarchy: Hierarchy, parameter: int) -> float:
    """Move the effects in `trial` to keep their standardized values. Returns the log Jacobian."""
    table, log_jacobian = hierarchy.location_scale, 0.0
    if not call(hierarchy.function):
        return -math.inf
    ratio, log_ratio = 1.0, 0.0
    for at in listed(hierarchy.members, parameter):
        entry = hierarchy.members[at]
        position = hierarchy.effects[entry]
        location, scale = table[0, entry], table[1, entry]
        old_location, old_scale = table[2, entry], table[3, entry]
        excluded = position < len(target.slabs) and target.point[position] == 0
        unchanged = location == old_location and scale == old_scale
        if not (excluded or unchanged or target.frozen[position]):
            if scale / old_scale != ratio:
                ratio = scale / old_scale
                log_ratio = math.log(abs(ratio))
            target.trial[position] = location + (target.point[position] - old_location) * ratio
            log_jacobian += log_ratio
    return log_jacobian if log_jacobian < math.inf else -math.inf


@routine
def interweave(
    target: Target,
    gradients: Gradients,
    hierarchy: Hierarchy,
    tuning: Tuning,
    rng: np.random.Generator,
) -> None:
    """Update the hyperparameters in both forms. Like NUTS, it leaves `target.evaluated` stale."""
    current = math.nan
    for parameter, position in enumerate(hierarchy.parameters):
        rounds, width = int(tuning.interweaving[0, parameter]), tuning.interweaving[1, parameter]
        excluded = position < len(target.slabs) and target.point[position] == 0
        if excluded or target.frozen[position] or rounds == 0:
            continue
        current = log_density(target, gradients) if math.isnan(current) else current
        for turn in range(2 * rounds):
            standardized = turn % 2
            if standardized:
                call(hierarchy.function)
                copy(hierarchy.location_scale[2], hierarchy.location_scale[0])
                copy(hierarchy.location_scale[3], hierarchy.location_scale[1])
            level, now = current + math.log(rng.random()), target.point[position]
            left = now - width * rng.random()
            right = left + width
            for _ in range(MOST_SHRINKINGS):
                value = target.trial[position] = left + (right - left) * rng.random()
                log_jacobian = _move_effects(target, hierarchy, parameter) if standardized else 0.0
                found = log_density(target, gradients)
                if found + log_jacobian > level:
                    copy(target.point, target.trial)
                    current = found
                    break
                copy(target.trial, target.point)
                left, right = (value, right) if value < now else (left, value)
