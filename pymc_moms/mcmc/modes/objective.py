"""One model's log density on the unconstrained scale, its modes, and Laplace's approximation there.

Modes are found by BFGS, as in Nocedal and Wright (2006), chapters 3 and 6. The approximation is
made to hold at kinks, steps and plateaus too. A model is given by its `bounds`: the lower and upper
end for each value, which are equal at a point mass.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.mixture import from_line, log_posterior
from pymc_moms.mcmc.state.target import Target, call
from pymc_moms.numerics.jit import entry, kernel, specialized
from pymc_moms.numerics.vectors import copy, dot, subtract

MOST_STEPS = 300
MOST_RESTARTS = 4
TOLERANCE = 1e-3
"""A mode is reached when twice the gain that Newton's step predicts is below this."""
_VALUE, _GRADIENT, _MAXIMUM = range(3)


class _Problem(NamedTuple):
    """What the kernels need to evaluate the density, and a count of their evaluations."""

    target: Target
    remainder_function: np.ndarray
    rest_function: np.ndarray
    """With `prior_function` and `results`, as in `state.dynamics`. Empty without a gradient."""
    prior_function: np.ndarray
    results: np.ndarray
    positions: np.ndarray
    calls: np.ndarray


@kernel
def _set_trial(problem: _Problem, bounds: np.ndarray, y: np.ndarray) -> float:
    """Put `y` in the trial point. Returns the log Jacobian; −∞ if `y` is rounded onto a bound."""
    log_jacobian = 0.0
    problem.calls[0] += 1
    for i, position in enumerate(problem.positions):
        x, slope, _ = from_line(y[i], bounds[0, i], bounds[1, i])
        inside = bounds[0, i] < x < bounds[1, i] or bounds[0, i] == bounds[1, i]
        problem.target.trial[position] = x
        log_jacobian += math.log(slope) if inside else -math.inf
    return log_jacobian


@kernel
def _log_density(problem: _Problem, bounds: np.ndarray, y: np.ndarray) -> float:
    found = _set_trial(problem, bounds, y)
    if found > -math.inf:
        found += log_posterior(problem.target, problem.remainder_function)
    return found


@kernel
def _gradient(
    problem: _Problem, bounds: np.ndarray, y: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> float:
    """Write the gradient where `scale` is not 0, by finite differences if the model has none.

    Returns the log density, up to a constant of the model.
    """
    exact = len(problem.prior_function) > 0
    found = _set_trial(problem, bounds, y) if exact else _log_density(problem, bounds, y)
    if exact and found > -math.inf:
        worked = call(problem.rest_function) and call(problem.prior_function)
        found += problem.results[0, -1] + problem.results[1, -1] if worked else -math.inf
    for i, position in enumerate(problem.positions):
        out[i] = 0.0
        if scale[i] > 0 and exact:
            _, slope, jacobian_gradient = from_line(y[i], bounds[0, i], bounds[1, i])
            derivative = problem.results[0, position] + problem.results[1, position]
            out[i] = derivative * slope + jacobian_gradient
        elif scale[i] > 0 and found > -math.inf:
            before = y[i]
            y[i] += 1e-6 * scale[i]
            out[i] = (_log_density(problem, bounds, y) - found) / (1e-6 * scale[i])
            y[i] = before
        if not abs(out[i]) < 1e150:
            return -math.inf
    return found if found < math.inf else -math.inf


@kernel
def _line_search(
    problem: _Problem, bounds: np.ndarray, y: np.ndarray, scale: np.ndarray, here: float, work: Any
) -> float:
    """Backtrack along row 1 of `work` until Armijo's condition holds; −∞ if it never does.

    Returns the log density at the end, and leaves that point in row 2 and its gradient in row 3.
    """
    gradient, direction, end = work[0], work[1], work[2]
    slope, length = dot(gradient, direction), 1.0
    for i in range(len(y)):
        if length * abs(direction[i]) > 2 * scale[i]:
            length = 2 * scale[i] / abs(direction[i])
    for _ in range(20):
        copy(end, y)
        subtract(end, -length, direction)
        there = _gradient(problem, bounds, end, scale, work[3])
        if there > here + 1e-4 * length * slope:
            return there
        if length * slope < 1e-3 * TOLERANCE:
            break
        parabola = 0.5 * length * slope / (here + length * slope - there)
        length *= min(max(parabola, 0.1), 0.5)
    return -math.inf


@kernel
def _update_inverse_hessian(inverse: np.ndarray, work: np.ndarray, gain: float) -> None:
    """The BFGS update, for the step in row 1 of `work` and the fall of the gradient in row 3."""
    step, change, product = work[1], work[3], work[4]
    for i in range(len(step)):
        product[i] = dot(inverse[i], change)
    curvature = dot(step, change)
    stretch = (1 + dot(change, product) / curvature) / curvature
    for i in range(len(step)):
        if curvature > 0:
            subtract(inverse[i], product[i] / curvature - stretch * step[i], step)
            subtract(inverse[i], step[i] / curvature, product)
        else:  # Not concave here, so the next step is longer.
            subtract(inverse[i], -2 * step[i] / gain, step)


@kernel
def _bfgs(
    problem: _Problem, bounds: np.ndarray, y: np.ndarray, scale: np.ndarray, inverse: Any, work: Any
) -> bool:
    """Move `y` uphill, from a first inverse Hessian of `scale` squared. True if it converged."""
    gradient, direction, end, change = work[0], work[1], work[2], work[3]
    here = _gradient(problem, bounds, y, scale, gradient)
    start, restarts, stalled = -math.inf, 0, True
    for _ in range(MOST_STEPS):
        if stalled:  # At a kink or a wall, or misled by the matrix.
            if not here - start > 10 * TOLERANCE or restarts == MOST_RESTARTS:
                return here > -math.inf and restarts < MOST_RESTARTS
            start, restarts = here, restarts + 1
            for i in range(len(y)):
                for j in range(len(y)):
                    inverse[i, j] = scale[i] ** 2 * (i == j)
        scaled_norm = 0.0
        for i in range(len(y)):
            direction[i] = dot(inverse[i], gradient)
            scaled_norm += (scale[i] * gradient[i]) ** 2
        # A matrix that was learnt on a steep slope promises too little, so both must agree.
        if dot(gradient, direction) < TOLERANCE and scaled_norm < 1:
            return True
        gain = _line_search(problem, bounds, y, scale, here, work) - here
        stalled = not gain > 1e-3 * TOLERANCE
        if gain > 0:
            here += gain
            for i in range(len(y)):
                direction[i], y[i] = end[i] - y[i], end[i]
                change[i], gradient[i] = gradient[i] - change[i], change[i]
            _update_inverse_hessian(inverse, work, gain)
    return False


@entry
def _run(
    problem: _Problem, task: int, bounds: np.ndarray, points: np.ndarray, scales: Any, out: Any
) -> None:
    """Do the task for each row of `points`: its log density, its gradient, or its mode."""
    size = points.shape[1]
    inverse, work = np.empty((size, size)), np.empty((5, size))
    for row in range(len(points)):
        if task == _GRADIENT:
            if _gradient(problem, bounds, points[row], scales[row], out[row]) == -math.inf:
                out[row, 0] = math.nan
            continue
        if task == _MAXIMUM:
            out[row, 1] = _bfgs(problem, bounds, points[row], scales[row], inverse, work)
        out[row, 0] = _log_density(problem, bounds, points[row])


class Objective:
    """The log density as a function of some positions of a chain's point, for rows of points."""

    def __init__(self, chain: Chain, positions: np.ndarray) -> None:
        gradients, self._calls = chain.state.gradients, np.zeros(1, np.int64)
        rest = chain.exact_gradient.table if chain.exact_gradient else gradients.rest_function
        functions = chain.remainder.table, rest, gradients.prior_function
        self._problem = _Problem(chain.target, *functions, chain.results, positions, self._calls)
        self._run = specialized(_run, (self._problem, 0, *[np.zeros((2, 2))] * 4))

    @property
    def calls(self) -> int:
        """How often the model has been evaluated."""
        return int(self._calls[0])

    def _call(
        self, task: int, bounds: np.ndarray, points: np.ndarray, scales: np.ndarray, width: int
    ) -> np.ndarray:
        out = np.zeros((len(points), width))
        self._run(self._problem, task, bounds, points, scales, out)
        return out

    def values(self, bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points)
        return self._call(_VALUE, bounds, points, points, 1)[:, 0]

    def gradients(self, bounds: np.ndarray, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The gradient at each point. A row has a NaN where there is none."""
        scales = np.tile(scale, (len(points), 1))
        return self._call(_GRADIENT, bounds, points.copy("C"), scales, points.shape[1])

    def maximize(
        self, bounds: np.ndarray, points: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point that BFGS reaches from each start, its log density, and whether it converged.

        `scales` are guesses at the SDs. Where one is 0, that coordinate stays.
        """
        points = points.copy("C")
        scales = np.broadcast_to(scales, points.shape).copy("C")
        found = self._call(_MAXIMUM, bounds, points, scales, 2)
        return points, found[:, 0], found[:, 1] > 0


@dataclass(eq=False)
class Mode:
    """A mode of one model and the normal approximation there, on the unconstrained scale."""

    model: tuple[int, ...]
    centre: np.ndarray
    log_density: float
    factor: np.ndarray
    """The Cholesky factor of the covariance; the identity for a coordinate that cannot move."""
    log_mass: float
    scanned: bool = False
    """Whether the search has looked along each coordinate from here."""
    neighbours_tried: bool = False

    def __post_init__(self) -> None:
        self.whitener = np.linalg.inv(self.factor)
        self.sd = np.linalg.norm(self.factor, axis=1)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The Mahalanobis distance of each row from the mode."""
        return np.linalg.norm((points - self.centre) @ self.whitener.T, axis=1)


def _measure_sds(
    objective: Objective, bounds: np.ndarray, centre: np.ndarray, peak: float, steps: np.ndarray
) -> np.ndarray:
    """The SD along each step, in steps: half the length over which the log density falls by 2."""
    length, short, long = np.full(len(steps), 2.0), *np.full((2, len(steps)), [[0.0], [np.inf]])
    sds, left = np.ones(len(steps)), np.arange(len(steps))
    for _ in range(20):
        moves = length[left, None] * steps[left]
        sides = objective.values(bounds, centre + np.r_[moves, -moves]).reshape(2, -1)
        # A wall on one side must not hide the room on the other.
        fall = np.maximum(peak - np.maximum(sides.mean(axis=0), sides.max(axis=0) - 1), 1e-6)
        short[left] = np.where(fall < 2, length[left], short[left])
        long[left] = np.where(fall < 2, long[left], length[left])
        sds[left] = length[left] / np.sqrt(2 * np.clip(fall, 1, 4))
        guess = length[left] * np.clip(np.sqrt(2 / fall), 0.01, 10)
        between = (1.2 * short[left] < guess) & (guess < long[left] / 1.2)
        length[left] = np.where(between, guess, np.sqrt(short[left] * long[left]))
        left = left[((fall < 1) | (fall > 4)) & (long[left] > 1.5 * short[left])]
        if not len(left):
            break
    return sds


def laplace_approximation(
    objective: Objective,
    model: tuple[int, ...],
    bounds: np.ndarray,
    centre: np.ndarray,
    peak: float,
    scale: np.ndarray,
) -> Mode:
    """Approximate a mode. The Hessian gives the axes, and the density itself the SD along each.

    `peak` is its log density. `scale` has a guess at each SD, and 0 for the coordinates that stay.
    """
    free = np.flatnonzero(scale)
    factor = np.eye(len(centre))
    if len(free):
        steps = np.diag(scale)[free]
        steps *= _measure_sds(objective, bounds, centre, peak, steps)[:, None]
        nearby = centre + 0.05 * np.r_[steps, -steps]
        gradients = objective.gradients(bounds, nearby, steps.sum(axis=0))
        hessian = np.nan_to_num((gradients[len(free) :] - gradients[: len(free)]) @ steps.T / 0.1)
        values, vectors = np.linalg.eigh(np.clip(0.5 * (hessian + hessian.T), -1e3, 1e3))
        axes = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))).T @ steps
        axes *= _measure_sds(objective, bounds, centre, peak, axes)[:, None]
        root = np.linalg.qr(axes[:, free]).R
        factor[np.ix_(free, free)] = root.T * np.sign(np.diag(root))
    log_mass = peak + np.log(np.diag(factor)).sum() + 0.5 * len(free) * np.log(2 * np.pi)
    return Mode(model, centre, peak, factor, float(log_mass))
