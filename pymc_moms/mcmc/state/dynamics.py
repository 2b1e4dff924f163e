"""The coordinates in which the Hamiltonian move works, and the density in them.

They are displacements from the present point, and are laid out anew for each model.

1. The *leaders* are the included selectable values and the model's small variables. They share one
   dense precision matrix, of which the rows and columns of the present model are factorized.
2. A bounded leader passes through `numerics.bounds`.
3. Each leader carries other variables along, as in the informed jumps.
4. The *locals*, such as random effects, then have one SD each.
5. Effects whose scale is held still have their steps stretched to fit its present value.

All of this depends only on what the move leaves unchanged, so any metric gives the right posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.target import Target, call
from pymc_moms.numerics.bounds import constrain, unconstrain
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.vectors import dot, subtract

MOST_DOUBLINGS = 10
TREE_ROWS = 8 + 3 * (MOST_DOUBLINGS + 2)

# Rows of `Dynamics.work`: by moving leader, and then by position.
ORIGIN, LOWER, UPPER, SLOPE, PULL, STEP, STRETCH, SHIFT = range(8)
# Rows of `Metric.scales`.
SD, WIDTH, SHARE, USUAL_SCALE = range(4)


class Metric(NamedTuple):
    """What warm-up learns for the Hamiltonian move."""

    leaders: np.ndarray
    """Their positions, the selectable values last."""
    locals: np.ndarray
    precision: np.ndarray
    carry: np.ndarray
    """By leader, the shift of everything after the selectable values."""
    scales: np.ndarray
    """By position: a local's SD; the width over which a bound bends the coordinate; and, where an
    effect's scale is held still, the share of its precision that follows a usual scale."""
    breaks: np.ndarray
    """By selectable value, the ends of its slab or regions. A trajectory crosses none of them."""
    still: np.ndarray
    """By position: the hyperparameters that are left to interweaving."""
    anchors: np.ndarray
    """By position: that of the unknown from which an effect's stretch is measured, or −1."""


class Dynamics(NamedTuple):
    metric: Metric
    rest_function: np.ndarray
    prior_function: np.ndarray
    """The slabs, and a prior over models that has unknown parameters."""
    results: np.ndarray
    """A row for each of the two functions: its gradient, and then its value."""
    moving: np.ndarray
    """The leaders that move, and in the last entry their number."""
    factor: np.ndarray
    """The Cholesky factor of their precision."""
    work: np.ndarray
    tree: np.ndarray
    stride: np.ndarray
    """One number, which multiplies the step size (see `moves.mode_step`)."""


@inline
def _is_free(target: Target, metric: Metric, position: int) -> bool:
    if target.frozen[position] or metric.still[position]:
        return False
    if position >= len(metric.breaks):
        return True
    value, free = target.point[position], True
    for end in metric.breaks[position]:
        free &= value != end
    return free and (value != 0 or position >= len(target.slabs) - target.subspaces)


@kernel
def _factorize(target: Target, dynamics: Dynamics) -> int:
    """List the moving leaders. Rows of the factor are kept as far as the list has not changed."""
    metric, moving, factor = dynamics.metric, dynamics.moving, dynamics.factor
    count, valid = 0, moving[-1]
    for leader, position in enumerate(metric.leaders):
        if not _is_free(target, metric, position):
            continue
        if count >= valid or moving[count] != leader:
            valid, moving[count] = 0, leader
            source, row = metric.precision[leader], factor[count]
            for r in range(count):
                row[r] = (source[moving[r]] - dot(row[:r], factor[r])) / factor[r, r]
            row[count] = math.sqrt(
                max(source[leader] - dot(row[:count], row), 1e-14 * source[leader])
            )
        count += 1
    moving[-1] = count
    return count


@kernel
def lay_out(target: Target, dynamics: Dynamics, hierarchy: Hierarchy) -> int:
    """Set up the coordinates at the present point, and return their number."""
    metric, work = dynamics.metric, dynamics.work
    for position in range(len(target.point)):
        work[STRETCH, position] = 1.0 if _is_free(target, metric, position) else 0.0
    if len(hierarchy.effects) > 0 and call(hierarchy.function):
        for entry, position in enumerate(hierarchy.effects):
            share = metric.scales[SHARE, position]
            ratio = metric.scales[USUAL_SCALE, position] / hierarchy.standard[1, entry]
            if share > 0 and 0 < ratio < math.inf:
                # In the neck, effects that trade off with an intercept narrow faster than alone.
                share = math.sqrt(share) if ratio > 1 else share
                work[STRETCH, position] /= math.sqrt(1 - share + share * ratio**2)

    count = _factorize(target, dynamics)
    for s in range(count):
        position = metric.leaders[dynamics.moving[s]]
        value, lower, upper = target.point[position], -math.inf, math.inf
        if position < len(metric.breaks):
            for end in metric.breaks[position]:
                lower = max(lower, end) if end < value else lower
                upper = min(upper, end) if end > value else upper
        width = metric.scales[WIDTH, position] * work[STRETCH, position]
        work[ORIGIN, s] = unconstrain(value, lower, upper, width)
        work[LOWER, s], work[UPPER, s] = lower, upper
    return count + len(metric.locals)


@kernel
def place(target: Target, dynamics: Dynamics, coordinates: np.ndarray) -> float:
    """Set `trial` to the point with these coordinates. Returns the log Jacobian."""
    metric, work, count = dynamics.metric, dynamics.work, dynamics.moving[-1]
    values, steps = len(metric.breaks), work[STEP]
    shift = work[SHIFT, values:]
    for i in range(len(shift)):
        shift[i] = 0.0
    for s in range(count):
        steps[s] = coordinates[s]
    log_jacobian = 0.0
    for s in range(count - 1, -1, -1):
        step = steps[s] / dynamics.factor[s, s]
        subtract(steps[:s], step, dynamics.factor[s])
        leader = dynamics.moving[s]
        position = metric.leaders[leader]
        if position < values:
            stretch, lower, upper = work[STRETCH, position], work[LOWER, s], work[UPPER, s]
            value, slope, pull = work[ORIGIN, s] + stretch * step, 1.0, 0.0
            if lower > -math.inf or upper < math.inf:
                width = metric.scales[WIDTH, position] * stretch
                value, slope, pull = constrain(value, lower, upper, width)
                log_jacobian += math.log(slope) if lower < value < upper else -math.inf
            work[SLOPE, s], work[PULL, s] = stretch * slope, stretch * pull
            target.trial[position] = value
            subtract(shift, target.point[position] - value, metric.carry[leader])
        else:
            shift[position - values] += step
            if len(metric.locals) > 0:
                subtract(shift, -step, metric.carry[leader])
    for i, position in enumerate(metric.locals):
        shift[position - values] += metric.scales[SD, position] * coordinates[count + i]
    for position in range(values, len(target.point)):
        stretch, anchor = work[STRETCH, position], metric.anchors[position]
        change = stretch * work[SHIFT, position]
        if anchor >= 0 and stretch > 0:
            change += (1 - stretch) * work[STRETCH, anchor] * work[SHIFT, anchor]
        target.trial[position] = target.point[position] + change
    return log_jacobian


@kernel
def log_density(
    target: Target, dynamics: Dynamics, coordinates: np.ndarray, gradient: np.ndarray
) -> float:
    """At these coordinates, up to a constant of the model. Fills in the gradient."""
    metric, work, count = dynamics.metric, dynamics.work, dynamics.moving[-1]
    results, values = dynamics.results, len(metric.breaks)
    log_jacobian = place(target, dynamics, coordinates)
    if not (call(dynamics.prior_function) and call(dynamics.rest_function)):
        return -math.inf
    for position in range(values, len(target.point)):
        stretch = work[STRETCH, position]
        slope = results[0, position] + results[1, position]
        work[SHIFT, position] = stretch * slope if stretch > 0 else 0.0
    for position in range(values, len(target.point)):
        stretch, anchor = work[STRETCH, position], metric.anchors[position]
        if anchor >= 0 and stretch > 0:
            work[SHIFT, anchor] += (1 / stretch - 1) * work[STRETCH, anchor] * work[SHIFT, position]
    carried = work[SHIFT, values:]
    for s in range(count):
        leader = dynamics.moving[s]
        position = metric.leaders[leader]
        if position < values:
            slope = results[0, position] + results[1, position] + dot(carried, metric.carry[leader])
            slope = slope * work[SLOPE, s] + work[PULL, s]
        else:
            slope = work[SHIFT, position]
            if len(metric.locals) > 0:
                slope += dot(carried, metric.carry[leader])
        gradient[s] = (slope - dot(gradient[:s], dynamics.factor[s])) / dynamics.factor[s, s]
    for i, position in enumerate(metric.locals):
        gradient[count + i] = metric.scales[SD, position] * work[SHIFT, position]
    return results[0, -1] + results[1, -1] + log_jacobian
