"""Update a hyperparameter twice: with its effects as they are, and with them standardized.

One of the two is fast wherever the other is slow (Yu and Meng, 2011), so it does not matter which
way the model was written. Each update is a slice sampler's shrinkage from a fixed width.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.selection import listed
from pymc_moms.mcmc.state.target import OUTPUT, Target, call
from pymc_moms.mcmc.state.tuning import Tuning
from pymc_moms.numerics.jit import kernel
from pymc_moms.numerics.vectors import copy

MOST_SHRINKINGS = 30


@kernel
def _height(target: Target, dynamics: Dynamics) -> float:
    worked = call(dynamics.prior_function) and call(target.rest_function)
    height = dynamics.results[1, -1] + target.known[OUTPUT]
    return height if worked and height < math.inf else -math.inf


@kernel
def _follow(target: Target, hierarchy: Hierarchy, parameter: int) -> float:
    """Keep the effects' standardized values as they were. Returns the log Jacobian."""
    standard, log_jacobian = hierarchy.standard, 0.0
    if not call(hierarchy.function):
        return -math.inf
    ratio, log_ratio = 1.0, 0.0
    for at in listed(hierarchy.members, parameter):
        entry = hierarchy.members[at]
        position, location, scale = hierarchy.effects[entry], standard[0, entry], standard[1, entry]
        excluded = position < len(target.slabs) and target.point[position] == 0
        unchanged = location == standard[2, entry] and scale == standard[3, entry]
        if not (excluded or unchanged or target.frozen[position]):
            if scale / standard[3, entry] != ratio:
                ratio = scale / standard[3, entry]
                log_ratio = math.log(abs(ratio))
            target.trial[position] = (
                location + (target.point[position] - standard[2, entry]) * ratio
            )
            log_jacobian += log_ratio
    return log_jacobian if log_jacobian < math.inf else -math.inf


@kernel
def interweave(
    target: Target,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    tuning: Tuning,
    rng: np.random.Generator,
) -> None:
    """Leaves `target.known` out of date."""
    height = math.nan
    for parameter, position in enumerate(hierarchy.parameters):
        chance, width = tuning.weaving[0, parameter], tuning.weaving[1, parameter]
        excluded = position < len(target.slabs) and target.point[position] == 0
        if excluded or target.frozen[position] or not rng.random() < chance:
            continue
        height = _height(target, dynamics) if math.isnan(height) else height
        for standardized in range(2):
            if standardized:
                call(hierarchy.function)
                copy(hierarchy.standard[2], hierarchy.standard[0])
                copy(hierarchy.standard[3], hierarchy.standard[1])
            level, now = height + math.log(rng.random()), target.point[position]
            left = now - width * rng.random()
            right = left + width
            for _ in range(MOST_SHRINKINGS):
                value = target.trial[position] = left + (right - left) * rng.random()
                log_jacobian = _follow(target, hierarchy, parameter) if standardized else 0.0
                found = _height(target, dynamics)
                if found + log_jacobian > level:
                    copy(target.point, target.trial)
                    height = found
                    break
                copy(target.trial, target.point)
                left, right = (value, right) if value < now else (left, value)
