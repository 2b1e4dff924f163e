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

from pymc_moms._jit import inline, kernel
from pymc_moms.moves.selection import Selection, match
from pymc_moms.moves.tableau import Tableau, clear, follow, pivot, price, size
from pymc_moms.moves.target import Target, call, evaluate, settle
from pymc_moms.moves.vectors import copy, dot, subtract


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
    tableau: Tableau
    """P and b."""
    height: np.ndarray
    work: np.ndarray
    factor: np.ndarray


@kernel
def carry_along(target: Target, carry: np.ndarray) -> None:
    """Set the carried variables of `trial` to follow its selectable values."""
    carried = target.trial[len(carry) :]
    copy(carried, target.point[len(carry) :])
    for j in range(len(carry)):
        if target.trial[j] != target.point[j]:
            subtract(carried, target.point[j] - target.trial[j], carry[j])


@kernel
def _slope(target: Target, surrogate: Surrogate, side: float, out: np.ndarray) -> None:
    """The rest's derivative along each coefficient's direction, to one side of the reference."""
    approximation = surrogate.approximation
    for j in range(len(out)):
        target.trial[j] = approximation.reference[j] + side * approximation.probe[j]
    carry_along(target, approximation.carry)
    worked = call(surrogate.gradient_function)
    carried = surrogate.gradient[len(approximation.carry) :]
    for j in range(len(out)):
        out[j] = (
            surrogate.gradient[j] + dot(approximation.carry[j], carried) if worked else math.nan
        )


@kernel
def _expand_rest(target: Target, surrogate: Surrogate) -> None:
    """Two gradients give b, and the factor by which the held scales have changed the curvature."""
    approximation, tableau = surrogate.approximation, surrogate.tableau
    above, below = surrogate.work[0], surrogate.work[1]
    _slope(target, surrogate, 1.0, above)
    _slope(target, surrogate, -1.0, below)
    measured, expected = 0.0, 0.0
    for j, step in enumerate(approximation.probe):
        measured += 0.5 * step * (below[j] - above[j])
        expected += step * dot(approximation.curvature[j], approximation.probe)
    factor = measured / expected if measured > 0 and expected > 0 else 1.0
    for j in range(len(above)):
        for i in range(len(above)):
            tableau.matrix[j, i] = factor * approximation.curvature[j, i]
        pull = dot(tableau.matrix[j], approximation.reference)
        tableau.linear[j] = 0.5 * (above[j] + below[j]) + pull


@kernel
def _expand_slabs(target: Target, surrogate: Surrogate) -> None:
    """Add a parabola for each slab, at its present hyperparameters. A Normal is met exactly."""
    knots, values, tableau = surrogate.approximation.knots, surrogate.work, surrogate.tableau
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
            precision = max(2 / (high - low) ** 2 - tableau.matrix[j, j], 1e-3 / (high - low) ** 2)
        tableau.matrix[j, j] += precision + 1e-9 * tableau.matrix[j, j]
        tableau.linear[j] += slope + precision * middle
        surrogate.height[j] = level - slope * middle - 0.5 * precision * middle**2


@kernel
def refresh(target: Target, surrogate: Surrogate) -> bool:
    """Build the surrogate for what is now held still. False if there is none to be had."""
    _expand_rest(target, surrogate)
    _expand_slabs(target, surrogate)
    copy(target.trial, target.point)
    linear = surrogate.tableau.linear
    clear(surrogate.tableau)
    return dot(linear, linear) < math.inf and follow(surrogate.tableau, target.point)


@kernel
def _log_density(surrogate: Surrogate, values: np.ndarray, members: np.ndarray) -> float:
    """The surrogate's log density, without the model's prior."""
    tableau, count, total = surrogate.tableau, 0, 0.0
    for j in range(len(surrogate.height)):
        if values[j] != 0:
            members[count] = j
            count += 1
    for j in members[:count]:
        pull = tableau.linear[j]
        for i in members[:count]:
            pull -= 0.5 * tableau.matrix[j, i] * values[i]
        total += surrogate.height[j] + values[j] * pull
    return total


@inline
def log_bayes_factor(surrogate: Surrogate, coefficients: np.ndarray) -> float:
    """The surrogate's Bayes factor for flipping these, with all coefficients integrated out."""
    explained, log_determinant = price(surrogate.tableau, coefficients)
    total = 0.5 * (explained - log_determinant)
    for j in coefficients:
        volume = surrogate.height[j] + 0.5 * math.log(2 * math.pi)
        total += volume if surrogate.tableau.slot[j] < 0 else -volume
    return total


@kernel
def transport(
    tableau: Tableau, values: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator
) -> None:
    """Flip coefficients by the map of Forster, Gill and Overstall (2012).

    One that enters is drawn from its marginal under the surrogate, one that leaves goes to 0, and
    the others follow by their regression on it. On the surrogate, the whole Hastings ratio of this
    map is the ratio of the two models' posterior probabilities.
    """
    for j in coefficients:
        diagonal, value = tableau.diagonal[j], 0.0
        if tableau.slot[j] < 0:
            value = tableau.cross[j] / diagonal + rng.standard_normal() / math.sqrt(diagonal)
        step = value if tableau.slot[j] < 0 else values[j] / diagonal
        for s in range(size(tableau)):
            values[tableau.members[s]] -= step * tableau.rows[s, j]
        values[j] = value
        pivot(tableau, j)


@kernel
def log_correction(target: Target, selection: Selection, surrogate: Surrogate) -> float:
    """The true log ratio of `trial` to `point`, less the surrogate's."""
    carry_along(target, surrogate.approximation.carry)
    before = _log_density(surrogate, target.point, selection.changed)
    return evaluate(target) - (_log_density(surrogate, target.trial, selection.changed) - before)


@kernel
def conclude(target: Target, selection: Selection, surrogate: Surrogate, accepted: bool) -> None:
    """Move to `trial` or stay, and bring the model and the tableaux into line."""
    settle(target, accepted)
    match(selection, target.point)
    follow(surrogate.tableau, target.point)
    follow(target.gram, target.point)
