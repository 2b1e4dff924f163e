"""The move between the points and regions of a `Subspaces` parameter.

It proposes a value from a fixed mixture of point masses and Normals, and shears the location
parameters along. The proposal, like the target, has a density against point masses plus Lebesgue
measure. So the Hastings factor is the plain one: that density at the old value over that at the new
(Gottardo and Raftery, 2008).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.surrogate import apply_shear
from pymc_moms.mcmc.state.target import Target, evaluate, settle
from pymc_moms.mcmc.state.tuning import SUBSPACE_JUMP, WALK, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.acceptance import accept, choose, normal_log_density
from pymc_moms.numerics.jit import inline, kernel, routine

ATTEMPTS = 4


class SubspaceProposals(NamedTuple):
    """By `Subspaces` value, a mixture of equally likely Normals. An SD of 0 is a point mass."""

    number: np.ndarray
    """How many components each value has. A value with none stays in its subspace."""
    mean: np.ndarray
    sd: np.ndarray
    """With `mean`, by value and component."""


@routine
def subspace_jump(
    target: Target,
    subspace_proposals: SubspaceProposals,
    shear: np.ndarray,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """For each value, try a few independent proposals and then a random walk in the regions."""
    numbers, means, sds = subspace_proposals
    for i, count in enumerate(numbers):
        j, mean, sd = len(shear) - len(numbers) + i, means[i, :count], sds[i, :count]
        if count == 0 or target.frozen[j]:
            continue
        for _ in range(ATTEMPTS):
            component = choose(count, rng)
            value = mean[component] + sd[component] * rng.standard_normal()
            hastings = _log_proposal(target.point[j], mean, sd) - _log_proposal(value, mean, sd)
            accepted = accept(_try(target, shear, j, value) + hastings, tuning.barker, rng)
            settle(target, accepted)
            count_attempt(report, SUBSPACE_JUMP, accepted)
        if _points_at(target.point[j], mean, sd) == 0:
            value = target.point[j] + tuning.scale[j] * rng.standard_normal()
            accepted = accept(_try(target, shear, j, value), False, rng)
            settle(target, accepted)
            report.walked[j] = accepted
            count_attempt(report, WALK, accepted)


@inline
def _try(target: Target, shear: np.ndarray, j: int, value: float) -> float:
    """The log ratio of the target for giving position j this value."""
    target.trial[j] = value
    apply_shear(target, shear)
    return evaluate(target)


@inline
def _points_at(value: float, mean: np.ndarray, sd: np.ndarray) -> int:
    """How many of the proposal's point masses lie at this value."""
    found = 0
    for component in range(len(mean)):
        found += sd[component] == 0 and mean[component] == value
    return found


@kernel
def _log_proposal(value: float, mean: np.ndarray, sd: np.ndarray) -> float:
    """The proposal's log density, up to a constant. At a point mass the Normals do not count."""
    density = float(_points_at(value, mean, sd))
    if density == 0:
        for component in range(len(mean)):
            if sd[component] > 0:
                density += math.exp(normal_log_density(value, mean[component], sd[component]))
    return math.log(density)
