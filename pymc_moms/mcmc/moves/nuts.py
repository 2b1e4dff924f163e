"""The move within a model: the No-U-Turn sampler of Hoffman and Gelman (2014).

It moves the included coefficients and all other continuous parameters together. The next point is
drawn from the whole trajectory, with weights exp(−energy) in place of a Hastings factor
(Betancourt, 2017). It also looks for a U-turn across the seam of every two halves. The coordinates
of `state.dynamics` make the mass matrix the identity.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics, lay_out, log_density, place
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import (
    ACCEPTANCE,
    DEPTH,
    DIVERGED,
    HAMILTONIAN,
    KINETIC,
    LEAPFROGS,
    STEP_SIZE,
    MoveReport,
    Tuning,
    count_attempt,
)
from pymc_moms.numerics.jit import inline, kernel, routine
from pymc_moms.numerics.vectors import copy, dot, subtract

DIVERGENCE = 1000.0
"""The error in energy at which a trajectory has diverged."""

# Rows of `Dynamics.tree`. The first three are pairs: one for each end of the trajectory.
_POSITION, _MOMENTUM, _GRADIENT, _CHOSEN, _CANDIDATE, _STACK = 0, 2, 4, 6, 7, 8


@kernel
def _merge(tree: np.ndarray, level: int, size: int) -> bool:
    """Join the piece above `level` on the stack to that one. True if they make a U-turn.

    A piece is three rows: its first momentum, its last, and the sum of them all.
    """
    row = _STACK + 3 * level
    first, last, total = tree[row, :size], tree[row + 1, :size], tree[row + 2, :size]
    later, latest, rest = tree[row + 3, :size], tree[row + 4, :size], tree[row + 5, :size]
    ahead, behind = dot(total, first), dot(rest, latest)
    least = min(ahead + dot(rest, first), behind + dot(total, latest))
    least = min(least, ahead + dot(later, first), dot(total, later) + dot(later, later))
    least = min(least, behind + dot(last, latest), dot(rest, last) + dot(last, last))
    subtract(total, -1.0, rest)
    copy(last, latest)
    return not least > 0


@inline
def _add_logs(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@routine
def nuts(
    target: Target,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    step_factor: np.ndarray,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Make one NUTS transition. It leaves `target.evaluated` stale, so `sweeps.begin` follows."""
    tree, result, size = dynamics.tree, report.trajectory, lay_out(target, dynamics, hierarchy)
    for i in range(size):
        tree[_POSITION, i] = tree[_POSITION + 1, i] = 0.0
        tree[_MOMENTUM, i] = tree[_MOMENTUM + 1, i] = tree[_STACK + 2, i] = rng.standard_normal()
    kinetic = candidate_kinetic = 0.5 * dot(tree[_MOMENTUM, :size], tree[_MOMENTUM])
    energy = kinetic - log_density(target, dynamics, tree[_POSITION], tree[_GRADIENT])
    copy(tree[_GRADIENT + 1, :size], tree[_GRADIENT])

    log_weight, acceptance, leapfrogs, depth = 0.0, 0.0, 0, 0
    moved, diverged, turned = False, False, size == 0
    while depth < tuning.doublings and not (turned or diverged):
        # Double the trajectory at a random end. The stack's first piece is what there is so far.
        end = 1 if rng.random() < 0.5 else 0
        step = tuning.stepping[STEP_SIZE] * step_factor[0] * (2 * end - 1)
        position, momentum = tree[_POSITION + end, :size], tree[_MOMENTUM + end, :size]
        gradient = tree[_GRADIENT + end, :size]
        copy(tree[_STACK, :size], tree[_MOMENTUM + 1 - end])
        copy(tree[_STACK + 1, :size], momentum)
        level, log_new, made = 0, -math.inf, 0
        while made < 1 << depth and not turned:
            subtract(momentum, -0.5 * step, gradient)
            subtract(position, -step, momentum)
            log_target = log_density(target, dynamics, position, gradient)
            subtract(momentum, -0.5 * step, gradient)
            new_kinetic = 0.5 * dot(momentum, momentum)
            energy_drop = energy - (new_kinetic - log_target)
            made, level, leapfrogs = made + 1, level + 1, leapfrogs + 1
            if not -DIVERGENCE < energy_drop < math.inf:
                diverged = True
                break
            acceptance += math.exp(min(energy_drop, 0.0))
            log_new = _add_logs(log_new, energy_drop)
            if rng.random() < math.exp(energy_drop - log_new):
                copy(tree[_CANDIDATE, :size], position)
                candidate_kinetic = new_kinetic
            for row in range(3):
                copy(tree[_STACK + 3 * level + row, :size], momentum)
            pieces = made  # Merge the subtrees that this leapfrog completes.
            while pieces % 2 == 0 and not turned:
                pieces, level = pieces // 2, level - 1
                turned = _merge(tree, level, size)
        depth += 1
        if not (turned or diverged):
            if rng.random() < math.exp(log_new - log_weight):
                copy(tree[_CHOSEN, :size], tree[_CANDIDATE])
                moved, kinetic = True, candidate_kinetic
            log_weight = _add_logs(log_weight, log_new)
            turned = _merge(tree, level - 1, size)

    if moved:
        place(target, dynamics, tree[_CHOSEN])
        copy(target.point, target.trial)
    copy(target.trial, target.point)
    result[KINETIC], result[LEAPFROGS], result[DEPTH] = kinetic, leapfrogs, depth
    result[DIVERGED], result[ACCEPTANCE] = diverged, acceptance / leapfrogs
    if size > 0:
        count_attempt(report, HAMILTONIAN, moved)
