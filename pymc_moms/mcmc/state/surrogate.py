"""A Gaussian stand-in for the posterior of the coefficients, on which the informed moves rest.

Whenever the coefficients β move, the carried variables z (an intercept, random effects) move with
them, so that z − Aβ stays as it is. That shear has Jacobian 1. Given z − Aβ and everything that is
held still, the log density of β is replaced by

    log p(model) + Σ height[j] + b'β − β'Pβ / 2,       the sum running over the included j.

The surrogate depends on the state only through what the moves leave unchanged, and each move ends
in an acceptance step on the true density. So a poor surrogate costs speed, never correctness.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.selection import Selection, match
from pymc_moms.mcmc.state.target import Target, call, evaluate, settle
from pymc_moms.numerics import tableau
from pymc_moms.numerics.cholesky import Factor, clear, flip, follow, isolate, price
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.vectors import copy, dot, subtract

MOST_REMEASURED = 24
"""With so few coefficients, a draw can afford a gradient for each."""
DISTORTION = 0.3
"""The share of the curvature along the probe that one common ratio may leave unexplained."""


class Approximation(NamedTuple):
    """What warm-up learns about the posterior's shape."""

    reference: np.ndarray
    """The coefficients around which the rest of the density is expanded."""
    curvature: np.ndarray
    """Minus the rest's Hessian in β, the carried variables following."""
    carry: np.ndarray
    """A': one row for each selectable value."""
    probe: np.ndarray
    """A direction along which to measure how the curvature has changed."""
    knots: np.ndarray
    """Three rows: the values at which each slab is matched by a parabola."""
    support: np.ndarray
    """Two rows: the lower and upper ends of each slab."""


class Surrogate(NamedTuple):
    approximation: Approximation
    gradient_function: np.ndarray
    gradient: np.ndarray
    factor: Factor
    """P and b."""
    pulls: np.ndarray
    """Two rows: the curvature times the reference, and times the probe."""
    height: np.ndarray
    work: np.ndarray
    measured: np.ndarray
    """Room to measure the curvature anew. If there is any, `factor.matrix` is this chain's own."""


@kernel
def carry_along(target: Target, carry: np.ndarray) -> None:
    """Set the carried variables of `trial` to follow its selectable values."""
    carried = target.trial[len(carry) :]
    copy(carried, target.point[len(carry) :])
    for j in range(len(carry)):
        if target.trial[j] != target.point[j]:
            subtract(carried, target.point[j] - target.trial[j], carry[j])


@kernel
def _slope(target: Target, surrogate: Surrogate, out: np.ndarray) -> None:
    """The rest's derivative along each coefficient's direction, at the coefficients in `trial`."""
    carry = surrogate.approximation.carry
    carry_along(target, carry)
    worked = call(surrogate.gradient_function)
    carried = surrogate.gradient[len(carry) :]
    for j in range(len(out)):
        out[j] = surrogate.gradient[j] + dot(carry[j], carried) if worked else math.nan


@inline
def _is_distorted(surrogate: Surrogate, ratio: float) -> bool:
    """Whether the curvature has changed its shape, as when one of two levels has a rare SD."""
    error, total = 0.0, 0.0
    for j, expected in enumerate(surrogate.pulls[1]):
        found = 0.5 * (surrogate.work[1, j] - surrogate.work[0, j])
        error += (surrogate.approximation.probe[j] * (found - ratio * expected)) ** 2
        total += (surrogate.approximation.probe[j] * found) ** 2
    return error > DISTORTION**2 * total


@kernel
def _remeasure(target: Target, surrogate: Surrogate) -> bool:
    """Put the curvature at the reference into `factor`, with b. False unless it is definite."""
    approximation, factor, matrix = surrogate.approximation, surrogate.factor, surrogate.measured
    reference, knots, here = approximation.reference, approximation.knots, surrogate.work[2]
    copy(target.trial[: len(here)], reference)
    _slope(target, surrogate, here)
    for j in range(len(here)):
        step = 1e-4 * (knots[2, j] - knots[1, j])
        target.trial[j] += step
        _slope(target, surrogate, matrix[j])
        target.trial[j] = reference[j]
        for i in range(len(here)):
            matrix[j, i] = (here[i] - matrix[j, i]) / step
        for i in range(j + 1):
            factor.matrix[i, j] = factor.matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])
    for j in range(len(here)):
        factor.linear[j] = here[j] + dot(factor.matrix[j], reference)
        for i in range(j + 1):  # Cholesky's factor, only to see whether there is one.
            left = factor.matrix[j, i] - dot(matrix[j, :i], matrix[i])
            matrix[j, i] = left / matrix[i, i] if i < j else math.sqrt(left)
        if not matrix[j, j] > 0:
            return False
    return True


@kernel
def _expand_rest(target: Target, surrogate: Surrogate) -> None:
    """Two gradients give b, and the ratio by which the held scales have changed the curvature."""
    approximation, factor = surrogate.approximation, surrogate.factor
    above, below = surrogate.work[0], surrogate.work[1]
    for side in range(2):
        for j in range(len(above)):
            target.trial[j] = approximation.reference[j] + (1 - 2 * side) * approximation.probe[j]
        _slope(target, surrogate, surrogate.work[side])
    measured = 0.5 * (dot(approximation.probe, below) - dot(approximation.probe, above))
    expected = dot(approximation.probe, surrogate.pulls[1])
    ratio = measured / expected if measured > 0 and expected > 0 else 1.0
    own = len(surrogate.measured)
    if own > 0 and _is_distorted(surrogate, ratio) and _remeasure(target, surrogate):
        ratio = 1.0
    else:
        for j in range(own):
            copy(factor.matrix[j], approximation.curvature[j])
        for j in range(len(above)):
            factor.linear[j] = 0.5 * (above[j] + below[j]) + ratio * surrogate.pulls[0, j]
    for j in range(len(above)):
        factor.weight[j], factor.diagonal[j] = math.sqrt(ratio), ratio * factor.matrix[j, j]
    # Cut each frozen coefficient's ties, so that no regression on it makes it follow another.
    for j in range(len(above)):
        if target.frozen[j]:
            subtract(factor.linear, ratio * target.point[j], factor.matrix[j])
            factor.weight[j] = 0.0


@kernel
def _expand_slabs(target: Target, surrogate: Surrogate) -> None:
    """Add a parabola for each slab, at its present hyperparameters. A Normal is met exactly."""
    knots, values, factor = surrogate.approximation.knots, surrogate.work, surrogate.factor
    for k in range(3):
        copy(target.trial[: knots.shape[1]], knots[k])
        call(target.slab_function)
        copy(values[k], target.slabs)
    for j in range(knots.shape[1]):
        low, middle, high = knots[0, j], knots[1, j], knots[2, j]
        left = (values[1, j] - values[0, j]) / (middle - low)
        right = (values[2, j] - values[1, j]) / (high - middle)
        precision = 2 * (left - right) / (high - low)
        slope = left - 0.5 * precision * (middle - low)
        level = values[1, j]
        if not abs(precision) < math.inf:
            precision, slope, level = 0.0, 0.0, -math.log(high - low)
        if not precision * (high - low) ** 2 > 1e-12:  # Flat or convex, and yet P must be definite.
            precision = max(2 / (high - low) ** 2 - factor.diagonal[j], 1e-3 / (high - low) ** 2)
        factor.diagonal[j] += precision + 1e-9 * factor.diagonal[j]
        factor.linear[j] += slope + precision * middle
        surrogate.height[j] = level - slope * middle - 0.5 * precision * middle**2


@kernel
def refresh(target: Target, surrogate: Surrogate) -> bool:
    """Build the surrogate for what is now held still. False if there is none to be had."""
    _expand_rest(target, surrogate)
    _expand_slabs(target, surrogate)
    copy(target.trial, target.point)
    linear = surrogate.factor.linear
    clear(surrogate.factor)
    return dot(linear, linear) < math.inf and follow(surrogate.factor, target.point)


@inline
def log_bayes_factor(surrogate: Surrogate, coefficients: np.ndarray) -> float:
    """The surrogate's Bayes factor for flipping these, with all coefficients integrated out."""
    explained, log_determinant = price(surrogate.factor, coefficients)
    total = 0.5 * (explained - log_determinant)
    for j in coefficients:
        volume = surrogate.height[j] + 0.5 * math.log(2 * math.pi)
        total += volume if surrogate.factor.slot[j] < 0 else -volume
    return total


@kernel
def transport(
    surrogate: Surrogate, values: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator
) -> float:
    """Flip coefficients by the map of Forster, Gill and Overstall (2012).

    One that enters is drawn from its marginal under the surrogate, one that leaves goes to 0, and
    the others follow by their regression on it. On the surrogate, the whole Hastings ratio of this
    map is the ratio of the two models' posterior probabilities.

    Returns the gain in the surrogate's log density, without the model's prior.
    """
    gain = 0.0
    for j in coefficients:
        (precision, pull), entering = isolate(surrogate.factor, j), surrogate.factor.slot[j] < 0
        value = values[j]
        if entering:
            value = pull / precision + rng.standard_normal() / math.sqrt(precision)
        share = surrogate.height[j] + value * (pull - 0.5 * precision * value)
        gain += share if entering else -share
        flip(surrogate.factor, j, precision, pull, values, value if entering else 0.0)
    return gain


@kernel
def log_correction(target: Target, surrogate: Surrogate, gain: float) -> float:
    """The true log ratio of `trial` to `point`, less the surrogate's `gain`."""
    carry_along(target, surrogate.approximation.carry)
    return evaluate(target) - gain


@kernel
def conclude(target: Target, selection: Selection, surrogate: Surrogate, accepted: bool) -> None:
    """Move to `trial` or stay, and bring the model and its factorizations into line."""
    settle(target, accepted)
    match(selection, target.point)
    follow(surrogate.factor, target.point)
    tableau.follow(target.gram, target.point)
