"""The surrogate: a Gaussian approximation to the coefficients' posterior, for informed moves.

Whenever the coefficients β move, the other location parameters z (an intercept, random effects)
move with them, so that z − Aβ stays as it is. That *shear* has Jacobian 1. Given z − Aβ and
everything that is held still, the log density of β is replaced by

    log p(model) + Σ log_constant[j] + b'β − β'Pβ / 2,     the sum running over the included j.

The surrogate depends on the state only through what the moves leave unchanged, and each move ends
in an acceptance step on the true density. So a poor surrogate costs speed, never correctness.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.selection import Selection, match
from pymc_moms.mcmc.state.target import Target, call, evaluate, settle
from pymc_moms.numerics import tableau
from pymc_moms.numerics.cholesky import CholeskyFactor, clear, evaluate_flips, flip, follow, isolate
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.vectors import copy, dot, subtract

MOST_REMEASURED = 24
"""With so few coefficients, a draw can afford a gradient for each."""
DISTORTION = 0.3
"""The share of the curvature along the probe that one common ratio may leave unexplained."""


class Approximation(NamedTuple):
    """The part of the surrogate that warm-up fits. `refresh` completes it in each draw."""

    reference: np.ndarray
    """The coefficients around which the *rest* (see `state.target`) is expanded."""
    curvature: np.ndarray
    """Minus the rest's Hessian in β, along the shear."""
    shear: np.ndarray
    """A', with one row for each selectable value."""
    probe: np.ndarray
    """A direction along which to measure how the curvature has changed."""
    knots: np.ndarray
    """Three rows: the values at which each slab is matched by a parabola."""
    support: np.ndarray
    """Two rows: the lower and upper ends of each slab."""


class Surrogate(NamedTuple):
    """The surrogate of the present draw, factorized for the present model."""

    approximation: Approximation
    gradient_function: np.ndarray
    gradient: np.ndarray
    """What `gradient_function` writes: the gradient of the rest at the trial point."""
    factor: CholeskyFactor
    """P and b, with the Cholesky factor of P among the included coefficients."""
    curvature_times: np.ndarray
    """Two rows: the curvature times the reference, and times the probe."""
    log_constant: np.ndarray
    """By coefficient: the value at 0 of the parabola that matches its log slab."""
    work: np.ndarray
    """Three rows of work space, by coefficient."""
    measured: np.ndarray
    """Room to measure the curvature anew. If there is any, `factor.matrix` is this chain's own."""


@kernel
def apply_shear(target: Target, shear: np.ndarray) -> None:
    """Shift the location parameters in `trial` to go with its changed selectable values."""
    locations = target.trial[len(shear) :]
    copy(locations, target.point[len(shear) :])
    for j in range(len(shear)):
        if target.trial[j] != target.point[j]:
            subtract(locations, target.point[j] - target.trial[j], shear[j])


@kernel
def _sheared_gradient(target: Target, surrogate: Surrogate, out: np.ndarray) -> None:
    """Fill `out` with the rest's gradient in β along the shear, at the coefficients in `trial`."""
    shear = surrogate.approximation.shear
    apply_shear(target, shear)
    worked = call(surrogate.gradient_function)
    locations = surrogate.gradient[len(shear) :]
    for j in range(len(out)):
        out[j] = surrogate.gradient[j] + dot(shear[j], locations) if worked else math.nan


@inline
def _is_distorted(surrogate: Surrogate, ratio: float) -> bool:
    """Whether the curvature has changed its shape, as when one of two levels has a rare SD."""
    error, total = 0.0, 0.0
    for j, expected in enumerate(surrogate.curvature_times[1]):
        found = 0.5 * (surrogate.work[1, j] - surrogate.work[0, j])
        error += (surrogate.approximation.probe[j] * (found - ratio * expected)) ** 2
        total += (surrogate.approximation.probe[j] * found) ** 2
    return error > DISTORTION**2 * total


@kernel
def _remeasure(target: Target, surrogate: Surrogate) -> bool:
    """Measure P and b at the reference by differences of gradients. False unless P is definite."""
    approximation, factor, matrix = surrogate.approximation, surrogate.factor, surrogate.measured
    reference, knots, here = approximation.reference, approximation.knots, surrogate.work[2]
    copy(target.trial[: len(here)], reference)
    _sheared_gradient(target, surrogate, here)
    for j in range(len(here)):
        step = 1e-4 * (knots[2, j] - knots[1, j])
        target.trial[j] += step
        _sheared_gradient(target, surrogate, matrix[j])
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
    """Set the rest's part of P and b, from the gradients at the two ends of the probe.

    They give b, and the ratio by which the present scales have changed warm-up's curvature.
    """
    approximation, factor = surrogate.approximation, surrogate.factor
    above, below = surrogate.work[0], surrogate.work[1]
    for side in range(2):
        for j in range(len(above)):
            target.trial[j] = approximation.reference[j] + (1 - 2 * side) * approximation.probe[j]
        _sheared_gradient(target, surrogate, surrogate.work[side])
    measured = 0.5 * (dot(approximation.probe, below) - dot(approximation.probe, above))
    expected = dot(approximation.probe, surrogate.curvature_times[1])
    ratio = measured / expected if measured > 0 and expected > 0 else 1.0
    own = len(surrogate.measured)
    if own > 0 and _is_distorted(surrogate, ratio) and _remeasure(target, surrogate):
        ratio = 1.0
    else:
        for j in range(own):
            copy(factor.matrix[j], approximation.curvature[j])
        for j in range(len(above)):
            factor.linear[j] = 0.5 * (above[j] + below[j]) + ratio * surrogate.curvature_times[0, j]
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
        middle_value = values[1, j]
        if not abs(precision) < math.inf:
            precision, slope, middle_value = 0.0, 0.0, -math.log(high - low)
        if not precision * (high - low) ** 2 > 1e-12:  # Flat or convex, and yet P must be definite.
            precision = max(2 / (high - low) ** 2 - factor.diagonal[j], 1e-3 / (high - low) ** 2)
        factor.diagonal[j] += precision + 1e-9 * factor.diagonal[j]
        factor.linear[j] += slope + precision * middle
        surrogate.log_constant[j] = middle_value - slope * middle - 0.5 * precision * middle**2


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
    """The surrogate's log Bayes factor for flipping these coefficients, all integrated out."""
    explained, log_determinant = evaluate_flips(surrogate.factor, coefficients)
    total = 0.5 * (explained - log_determinant)
    for j in coefficients:
        volume = surrogate.log_constant[j] + 0.5 * math.log(2 * math.pi)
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
        (precision, linear), entering = isolate(surrogate.factor, j), surrogate.factor.slot[j] < 0
        value = values[j]
        if entering:
            value = linear / precision + rng.standard_normal() / math.sqrt(precision)
        share = surrogate.log_constant[j] + value * (linear - 0.5 * precision * value)
        gain += share if entering else -share
        flip(surrogate.factor, j, precision, linear, values, value if entering else 0.0)
    return gain


@kernel
def log_correction(target: Target, surrogate: Surrogate, gain: float) -> float:
    """Shear `trial`, and return its true log ratio to `point` less the surrogate's, `gain`."""
    apply_shear(target, surrogate.approximation.shear)
    return evaluate(target) - gain


@kernel
def settle_informed(
    target: Target, selection: Selection, surrogate: Surrogate, accepted: bool
) -> None:
    """End an informed move: go to `trial` or stay, and update the model and its factorizations."""
    settle(target, accepted)
    match(selection, target.point)
    follow(surrogate.factor, target.point)
    tableau.follow(target.gram, target.point)
