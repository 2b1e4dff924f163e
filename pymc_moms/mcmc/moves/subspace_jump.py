"""The move between the points and regions of a `Subspaces` parameter.

The proposal, like the target, has a density against point masses plus Lebesgue measure, so the
plain Metropolis-Hastings ratio applies (Gottardo and Raftery, 2008).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.surrogate import carry_along
from pymc_moms.mcmc.state.target import Target, evaluate, settle
from pymc_moms.mcmc.state.tuning import SUBSPACE_JUMP, WALK, Report, Tuning, note
from pymc_moms.numerics.acceptance import accept, choose, normal_log_density
from pymc_moms.numerics.jit import inline, kernel

ATTEMPTS = 4


class Landings(NamedTuple):
    """Where each value may be proposed: equally likely Normals, or points if their SD is 0."""

    number: np.ndarray
    """A value with none stays in its subspace."""
    mean: np.ndarray
    sd: np.ndarray


@kernel
def subspace_jump(
    target: Target,
    landings: Landings,
    carry: np.ndarray,
    tuning: Tuning,
    report: Report,
    rng: np.random.Generator,
) -> None:
    """For each value, a few independent proposals and then a random walk inside the regions."""
    first = len(carry) - len(landings.number)
    for i, count in enumerate(landings.number):
        j, mean, sd = first + i, landings.mean[i, :count], landings.sd[i, :count]
        if count == 0 or target.frozen[j]:
            continue
        for _ in range(ATTEMPTS):
            landing = choose(count, rng)
            value = mean[landing] + sd[landing] * rng.standard_normal()
            hastings = _log_proposal(target.point[j], mean, sd) - _log_proposal(value, mean, sd)
            accepted = accept(_try(target, carry, j, value) + hastings, tuning.barker, rng)
            settle(target, accepted)
            note(report, SUBSPACE_JUMP, accepted)
        if _points_at(target.point[j], mean, sd) == 0:
            value = target.point[j] + tuning.scale[j] * rng.standard_normal()
            accepted = accept(_try(target, carry, j, value), False, rng)
            settle(target, accepted)
            report.walked[j] = accepted
            note(report, WALK, accepted)


@inline
def _try(target: Target, carry: np.ndarray, j: int, value: float) -> float:
    target.trial[j] = value
    carry_along(target, carry)
    return evaluate(target)


@inline
def _points_at(value: float, mean: np.ndarray, sd: np.ndarray) -> int:
    found = 0
    for landing in range(len(mean)):
        found += sd[landing] == 0 and mean[landing] == value
    return found


@kernel
def _log_proposal(value: float, mean: np.ndarray, sd: np.ndarray) -> float:
    density = float(_points_at(value, mean, sd))
    if density == 0:
        for landing in range(len(mean)):
            if sd[landing] > 0:
                density += math.exp(normal_log_density(value, mean[landing], sd[landing]))
    return math.log(density)
