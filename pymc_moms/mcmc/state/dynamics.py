"""The coordinates in which NUTS works, and the log density and its gradient in them.

They are displacements from the present point, scaled so that the mass matrix is the identity, and
they are laid out anew for each model.

1. The *dense block* holds the selectable values and the model's small variables. They share one
   precision matrix, of which the rows and columns of the present model are factorized.
2. A bounded value is mapped to the real line by `numerics.bounds`.
3. Each member of the dense block shifts other variables by a shear, as in the informed jumps.
4. The *diagonal block* holds the others, such as random effects, with one SD each.
5. Effects whose scale is held still have their steps stretched to fit its present value.

All of this depends only on what the move leaves unchanged, so any metric gives the right posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.target import Gradients, Target, call
from pymc_moms.numerics.bounds import constrain, unconstrain
from pymc_moms.numerics.jit import call_routine, inline, kernel
from pymc_moms.numerics.sparse_cholesky import SparseFactor
from pymc_moms.numerics.vectors import copy, dot, subtract

MOST_DOUBLINGS = 10
TREE_ROWS = 8 + 3 * (MOST_DOUBLINGS + 2)

# Rows of `Dynamics.work`. The first six are by moving member of the dense block: its start on the
# real line, its bounds, the derivatives of its value and of the log Jacobian, and its step. The
# last two are by position: the factor of its steps (0 if it stays), and its shift or gradient.
ORIGIN, LOWER, UPPER, SLOPE, JACOBIAN_SLOPE, STEP, STRETCH, SHIFT = range(8)
# Rows of `Metric.scales`.
SD, WIDTH, SHARE, USUAL_SCALE = range(4)


class Metric(NamedTuple):
    """The mass matrix of NUTS, and the changes of coordinates that go with it. Warm-up fits it."""

    dense: np.ndarray
    diagonal: np.ndarray
    """With `dense`, the positions in each block. The selectable values end the dense one."""
    precision: np.ndarray
    """The posterior precision within the dense block, after the shear."""
    shear: np.ndarray
    """By member of the dense block: how far one unit of it shifts each non-selectable position."""
    scales: np.ndarray
    """By position: the `SD` in the diagonal block; the `WIDTH` over which a bound bends the map;
    and, if an effect's scale is held still, the `SHARE` of its precision due to `USUAL_SCALE`."""
    breaks: np.ndarray
    """By selectable value, the ends of its slab or regions. A trajectory crosses none of them."""
    still: np.ndarray
    """By position: the hyperparameters that NUTS holds still and leaves to interweaving."""
    anchors: np.ndarray
    """By position of an effect: the position of the unknown mean that it shrinks to, or −1."""
    ends: np.ndarray = np.zeros((0, 2), np.int64)
    """By selectable value: for each unknown end of its slab the entry in `Hierarchy`, or −1."""


class Whitening(NamedTuple):
    """A sparse mass matrix in place of the diagonal block, if there is a `state.latent` field."""

    factor: SparseFactor = SparseFactor(np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0))
    differences: np.ndarray = np.zeros((0, 2), np.int64)
    """Pairs of members of the block: one that the model sums, and the one before it."""
    multiplier: np.ndarray = np.zeros(0)
    """By member: 1 over the SD that multiplies it, if it is non-centred."""
    work: np.ndarray = np.zeros(0)
    address: int = 0
    """Of `latent.unwhiten`, so that other models need not compile it; or 0."""


class Dynamics(NamedTuple):
    """The metric, with the work space that NUTS needs in one chain."""

    metric: Metric
    gradients: Gradients
    moving: np.ndarray
    """The dense block's members that move in this model, and in the last entry their number."""
    factor: np.ndarray
    """The Cholesky factor of their precision."""
    work: np.ndarray
    """What `lay_out` and `place` compute, in the rows named at the top of this file."""
    tree: np.ndarray
    """The trajectory, in the rows that `moves.nuts` names."""
    whitening: Whitening = Whitening()


@inline
def _is_free(target: Target, metric: Metric, position: int) -> bool:
    """Whether NUTS moves this position: it is not held, excluded, or on a point mass or a bound."""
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
    """Factorize the precision of the dense block's moving members, and return their number.

    Rows of the Cholesky factor are kept as far as the list of members has not changed.
    """
    metric, moving, factor = dynamics.metric, dynamics.moving, dynamics.factor
    count, valid = 0, moving[-1]
    for member, position in enumerate(metric.dense):
        if not _is_free(target, metric, position):
            continue
        if count >= valid or moving[count] != member:
            valid, moving[count] = 0, member
            source, row = metric.precision[member], factor[count]
            for r in range(count):
                row[r] = (source[moving[r]] - dot(row[:r], factor[r])) / factor[r, r]
            left = source[member] - dot(row[:count], row)
            row[count] = math.sqrt(max(left, 1e-14 * source[member]))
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
            ratio = metric.scales[USUAL_SCALE, position] / hierarchy.location_scale[1, entry]
            if share > 0 and 0 < ratio < math.inf:
                # In a funnel's neck, effects that trade off with an intercept narrow faster.
                share = math.sqrt(share) if ratio > 1 else share
                work[STRETCH, position] /= math.sqrt(1 - share + share * ratio**2)

    count = _factorize(target, dynamics)
    for s in range(count):
        position = metric.dense[dynamics.moving[s]]
        value, lower, upper = target.point[position], -math.inf, math.inf
        if position < len(metric.breaks):
            for end in metric.breaks[position]:
                lower = max(lower, end) if end < value else lower
                upper = min(upper, end) if end > value else upper
        if position < len(metric.ends):
            table, (low, high) = hierarchy.location_scale, metric.ends[position]
            if low >= 0 and table[0, low] < value:
                lower = max(lower, table[0, low])
            if high >= 0 and table[0, high] + table[1, high] > value:
                upper = min(upper, table[0, high] + table[1, high])
        width = metric.scales[WIDTH, position] * work[STRETCH, position]
        work[ORIGIN, s] = unconstrain(value, lower, upper, width)
        work[LOWER, s], work[UPPER, s] = lower, upper
    return count + len(metric.diagonal)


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
        member = dynamics.moving[s]
        position = metric.dense[member]
        if position < values:
            stretch, lower, upper = work[STRETCH, position], work[LOWER, s], work[UPPER, s]
            value, slope, jacobian_slope = work[ORIGIN, s] + stretch * step, 1.0, 0.0
            if lower > -math.inf or upper < math.inf:
                width = metric.scales[WIDTH, position] * stretch
                value, slope, jacobian_slope = constrain(value, lower, upper, width)
                log_jacobian += math.log(slope) if lower < value < upper else -math.inf
            work[SLOPE, s], work[JACOBIAN_SLOPE, s] = stretch * slope, stretch * jacobian_slope
            target.trial[position] = value
            subtract(shift, target.point[position] - value, metric.shear[member])
        else:
            shift[position - values] += step
            if len(metric.diagonal) > 0:
                subtract(shift, -step, metric.shear[member])
    block, whitening = coordinates[count:], dynamics.whitening
    if whitening.address:
        copy(whitening.work, block)
        block = whitening.work
        call_routine(whitening.address, (whitening, block, False))
    for i, position in enumerate(metric.diagonal):
        shift[position - values] += metric.scales[SD, position] * block[i]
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
    """The log density at these coordinates, up to a constant of the model. Fills `gradient`."""
    metric, work, count = dynamics.metric, dynamics.work, dynamics.moving[-1]
    functions, results, values = dynamics.gradients, dynamics.gradients.results, len(metric.breaks)
    log_jacobian = place(target, dynamics, coordinates)
    if not (call(functions.prior_function) and call(functions.rest_function)):
        return -math.inf
    for position in range(values, len(target.point)):
        stretch = work[STRETCH, position]
        slope = results[0, position] + results[1, position]
        work[SHIFT, position] = stretch * slope if stretch > 0 else 0.0
    for position in range(values, len(target.point)):
        stretch, anchor = work[STRETCH, position], metric.anchors[position]
        if anchor >= 0 and stretch > 0:
            work[SHIFT, anchor] += (1 / stretch - 1) * work[STRETCH, anchor] * work[SHIFT, position]
    others = work[SHIFT, values:]
    for s in range(count):
        member = dynamics.moving[s]
        position = metric.dense[member]
        if position < values:
            slope = results[0, position] + results[1, position] + dot(others, metric.shear[member])
            slope = slope * work[SLOPE, s] + work[JACOBIAN_SLOPE, s]
        else:
            slope = work[SHIFT, position]
            if len(metric.diagonal) > 0:
                slope += dot(others, metric.shear[member])
        gradient[s] = (slope - dot(gradient[:s], dynamics.factor[s])) / dynamics.factor[s, s]
    for i, position in enumerate(metric.diagonal):
        gradient[count + i] = metric.scales[SD, position] * work[SHIFT, position]
    if dynamics.whitening.address:
        call_routine(dynamics.whitening.address, (dynamics.whitening, gradient[count:], True))
    return results[0, -1] + results[1, -1] + log_jacobian
