"""One model's log density on the line (see `state.mixture`), and its compiled maximization."""

import math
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
"""The gain that Newton's step may still promise at a mode, doubled."""


class _Problem(NamedTuple):
    target: Target
    remainder_function: np.ndarray
    rest_function: np.ndarray
    """With `prior_function` and `results`, as in `state.dynamics`. Empty without a gradient."""
    prior_function: np.ndarray
    results: np.ndarray
    positions: np.ndarray
    calls: np.ndarray


@kernel
def _place(problem: _Problem, ends: np.ndarray, y: np.ndarray) -> float:
    """Returns the log Jacobian, or minus infinity if a value has been rounded onto an end."""
    log_jacobian = 0.0
    problem.calls[0] += 1
    for i, position in enumerate(problem.positions):
        x, slope, _ = from_line(y[i], ends[0, i], ends[1, i])
        inside = ends[0, i] < x < ends[1, i] or ends[0, i] == ends[1, i]
        problem.target.trial[position] = x
        log_jacobian += math.log(slope) if inside else -math.inf
    return log_jacobian


@kernel
def _value(problem: _Problem, ends: np.ndarray, y: np.ndarray) -> float:
    found = _place(problem, ends, y)
    if found > -math.inf:
        found += log_posterior(problem.target, problem.remainder_function)
    return found


@kernel
def _slope(
    problem: _Problem, ends: np.ndarray, y: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> float:
    """The gradient, where `scale` is not 0. Returns the value, up to a constant of the model."""
    exact = len(problem.prior_function) > 0
    found = _place(problem, ends, y) if exact else _value(problem, ends, y)
    if exact and found > -math.inf:
        worked = call(problem.rest_function) and call(problem.prior_function)
        found += problem.results[0, -1] + problem.results[1, -1] if worked else -math.inf
    for i, position in enumerate(problem.positions):
        out[i] = 0.0
        if scale[i] > 0 and exact:
            _, slope, pull = from_line(y[i], ends[0, i], ends[1, i])
            out[i] = (problem.results[0, position] + problem.results[1, position]) * slope + pull
        elif scale[i] > 0 and found > -math.inf:
            before = y[i]
            y[i] += 1e-6 * scale[i]
            out[i] = (_value(problem, ends, y) - found) / (1e-6 * scale[i])
            y[i] = before
        if not abs(out[i]) < 1e150:
            return -math.inf
    return found if found < math.inf else -math.inf


@kernel
def _line_search(
    problem: _Problem, ends: np.ndarray, y: np.ndarray, scale: np.ndarray, here: float, work: Any
) -> float:
    """Backtrack along row 1 of `work`. Leaves the end in row 2 and its gradient in row 3."""
    gradient, direction, end = work[0], work[1], work[2]
    promise, length = dot(gradient, direction), 1.0
    for i in range(len(y)):
        if length * abs(direction[i]) > 2 * scale[i]:
            length = 2 * scale[i] / abs(direction[i])
    for _ in range(20):
        copy(end, y)
        subtract(end, -length, direction)
        there = _slope(problem, ends, end, scale, work[3])
        if there > here + 1e-4 * length * promise:
            return there
        if length * promise < 1e-3 * TOLERANCE:
            break
        parabola = 0.5 * length * promise / (here + length * promise - there)
        length *= min(max(parabola, 0.1), 0.5)
    return -math.inf


@kernel
def _update(inverse: np.ndarray, work: np.ndarray, gain: float) -> None:
    """From the step in row 1 of `work`, and the fall of the gradient in row 3."""
    step, change, product = work[1], work[3], work[4]
    for i in range(len(step)):
        product[i] = dot(inverse[i], change)
    bend = dot(step, change)
    stretch = (1 + dot(change, product) / bend) / bend
    for i in range(len(step)):
        if bend > 0:
            subtract(inverse[i], product[i] / bend - stretch * step[i], step)
            subtract(inverse[i], step[i] / bend, product)
        else:  # Not concave here, so the next step is longer.
            subtract(inverse[i], -2 * step[i] / gain, step)


@kernel
def _bfgs(
    problem: _Problem, ends: np.ndarray, y: np.ndarray, scale: np.ndarray, inverse: Any, work: Any
) -> bool:
    """Move `y` uphill, from a first inverse Hessian of `scale` squared. True if it converged."""
    gradient, direction, end, change = work[0], work[1], work[2], work[3]
    here = _slope(problem, ends, y, scale, gradient)
    start, restarts, stalled = -math.inf, 0, True
    for _ in range(MOST_STEPS):
        if stalled:  # At a kink or a wall, or misled by the matrix.
            if not here - start > 10 * TOLERANCE or restarts == MOST_RESTARTS:
                return here > -math.inf and restarts < MOST_RESTARTS
            start, restarts = here, restarts + 1
            for i in range(len(y)):
                for j in range(len(y)):
                    inverse[i, j] = scale[i] ** 2 * (i == j)
        plain = 0.0
        for i in range(len(y)):
            direction[i] = dot(inverse[i], gradient)
            plain += (scale[i] * gradient[i]) ** 2
        # A matrix that was learnt on a steep slope promises too little, so both must agree.
        if dot(gradient, direction) < TOLERANCE and plain < 1:
            return True
        gain = _line_search(problem, ends, y, scale, here, work) - here
        stalled = not gain > 1e-3 * TOLERANCE
        if gain > 0:
            here += gain
            for i in range(len(y)):
                direction[i], y[i] = end[i] - y[i], end[i]
                change[i], gradient[i] = gradient[i] - change[i], change[i]
            _update(inverse, work, gain)
    return False


@entry
def _run(
    problem: _Problem, task: int, ends: np.ndarray, ys: np.ndarray, scales: np.ndarray, out: Any
) -> None:
    """By row: the value, the gradient, or the value at a mode and whether it is one."""
    size = ys.shape[1]
    inverse, work = np.empty((size, size)), np.empty((5, size))
    for row in range(len(ys)):
        if task == 1:
            if _slope(problem, ends, ys[row], scales[row], out[row]) == -math.inf:
                out[row, 0] = math.nan
            continue
        if task == 2:
            out[row, 1] = _bfgs(problem, ends, ys[row], scales[row], inverse, work)
        out[row, 0] = _value(problem, ends, ys[row])


class Objective:
    """Over some positions of a chain's point. `ends` is a model, and `ys` has a row for a point."""

    def __init__(self, chain: Chain, positions: np.ndarray) -> None:
        dynamics, self._calls = chain.state.dynamics, np.zeros(1, np.int64)
        rest = chain.exact_gradient.table if chain.exact_gradient else dynamics.rest_function
        functions = chain.remainder.table, rest, dynamics.prior_function
        self._problem = _Problem(chain.target, *functions, chain.results, positions, self._calls)
        self._run = specialized(_run, (self._problem, 0, *[np.zeros((2, 2))] * 4))

    @property
    def calls(self) -> int:
        """How often the model has been evaluated."""
        return int(self._calls[0])

    def _call(
        self, task: int, ends: np.ndarray, ys: np.ndarray, scales: np.ndarray, width: int
    ) -> np.ndarray:
        out = np.zeros((len(ys), width))
        self._run(self._problem, task, ends, ys, scales, out)
        return out

    def values(self, ends: np.ndarray, ys: np.ndarray) -> np.ndarray:
        ys = np.ascontiguousarray(ys)
        return self._call(0, ends, ys, ys, 1)[:, 0]

    def gradients(self, ends: np.ndarray, ys: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A row has a NaN where there is none."""
        return self._call(1, ends, ys.copy("C"), np.tile(scale, (len(ys), 1)), ys.shape[1])

    def maximize(
        self, ends: np.ndarray, ys: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each start ends, the value there, and whether it converged.

        `scales` are guesses at the SDs. Where one is 0, that coordinate stays.
        """
        ys = ys.copy("C")
        found = self._call(2, ends, ys, np.broadcast_to(scales, ys.shape).copy("C"), 2)
        return ys, found[:, 0], found[:, 1] > 0
