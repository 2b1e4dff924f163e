"""The Hessian of the rest, averaged over a few warm-up states, reduced to the coefficients.

Averaged over the posterior, minus the Hessian is the covariance of the gradient, so it is positive
even where the density is not concave. Products with it come from differences of gradients: that
needs no second derivatives, smooths over kinks, and forms no matrix over the random effects.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_moms.step.chain import Chain

MOST_SOLVED_DIRECTLY = 40
MOST_ITERATIONS = 60
MOST_SOLVES = 100
"""Coefficients times snapshots, for the iterative solver."""


class Snapshot(NamedTuple):
    point: np.ndarray
    held: list[np.ndarray]


def take_snapshot(chain: Chain) -> Snapshot:
    return Snapshot(chain.target.point.copy(), [each.copy() for each in chain.held.values()])


def _restore(chain: Chain, snapshot: Snapshot) -> None:
    chain.target.trial[:] = snapshot.point
    for buffer, value in zip(chain.held.values(), snapshot.held):
        buffer[...] = value


class _Hessian:
    def __init__(self, chain: Chain, snapshots: Sequence[Snapshot]) -> None:
        self.chain, self.snapshots = chain, snapshots

    @cached_property
    def _gradients(self) -> list[np.ndarray]:
        return [self._gradient(each, np.zeros_like(each.point)) for each in self.snapshots]

    def times_short(self, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`along` at half the cost, for steps far shorter than an SD."""
        step = np.zeros(len(self.chain.target.point))
        step[positions] = steps
        pairs = zip(self._gradients, self.snapshots)
        return np.mean([here - self._gradient(each, step) for here, each in pairs], axis=0)

    def _gradient(self, snapshot: Snapshot, step: np.ndarray) -> np.ndarray:
        _restore(self.chain, snapshot)
        self.chain.target.trial[:] += step
        worked = self.chain.gradient is not None and self.chain.gradient()
        return self.chain.gradient_values * (1.0 if worked else np.nan)

    def times(self, step: np.ndarray) -> np.ndarray:
        """Minus the Hessian times `step`, which should be about a posterior SD long or less."""
        products = []
        for snapshot in self.snapshots:
            for share in (1.0, 1e-2, 1e-5):
                change = self._gradient(snapshot, -share * step) - self._gradient(
                    snapshot, share * step
                )
                if np.isfinite(change).all():
                    products.append(change / (2 * share))
                    break
        return np.mean(products, axis=0) if products else np.zeros_like(step)

    def along(self, positions: np.ndarray | int, steps: np.ndarray | float) -> np.ndarray:
        step = np.zeros(len(self.chain.target.point))
        step[positions] = steps
        return self.times(step)


def _conditional_sds(hessian: _Hessian, blocks: list[np.ndarray]) -> np.ndarray:
    """For the carried variables, by position; 0 where there is no positive curvature.

    Elements of a large variable seldom interact, so one product with random signs finds them all.
    """
    rng = np.random.default_rng(0)
    sd = np.zeros(len(hessian.chain.target.point))
    for whole in blocks:
        for block in np.split(whole, len(whole)) if len(whole) <= MOST_SOLVED_DIRECTLY else [whole]:
            guess = np.full(len(block), 1e-3)
            for _ in range(6):
                step = 0.5 * guess * rng.choice([-1.0, 1.0], len(block))
                diagonal = hessian.along(block, step)[block] / step
                typical = np.median(diagonal)
                found = np.maximum(diagonal, 0.01 * typical) ** -0.5 if typical > 0 else 30 * guess
                settled = typical > 0 and 0.3 < np.median(found / guess) < 3
                guess = np.clip(found, guess / 1e3, guess * 1e3)
                if settled:
                    sd[block] = guess
                    break
    return sd


def _solve_directly(hessian: _Hessian, free: np.ndarray, sd: np.ndarray) -> np.ndarray:
    columns = np.array([hessian.along(i, 0.5 * sd[i]) / 0.5 for i in free])
    inner = columns[:, free] * sd[free]
    if np.linalg.eigvalsh(inner + inner.T).min() < -1e-3:
        values, vectors = np.linalg.eigh(0.5 * (inner + inner.T))
        inner = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    solution = np.linalg.solve(
        inner + 1e-12 * np.eye(len(free)), columns[:, : hessian.chain.values]
    )
    return -solution.T * sd[free]


def _solve_iteratively(
    hessian: _Hessian, j: int, free: np.ndarray, sd: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Conjugate gradients for the shift that leaves the least curvature along coefficient j."""
    scale = sd[free]

    def times(vector: np.ndarray) -> np.ndarray:
        length = 1e-3 / np.linalg.norm(vector)
        return hessian.times_short(free, length * vector * scale)[free] * scale / length

    column = hessian.along(j, 0.1 * sd[j]) / 0.1
    own, pull = column[j] * sd[j], -column[free] * scale
    shift = start * sd[j] / scale
    residual = pull - times(shift) if shift.any() else pull
    if shift @ (pull + residual) < 0:
        shift, residual = np.zeros_like(shift), pull
    direction = residual
    for _ in range(MOST_ITERATIONS):
        left = own - shift @ (pull + residual)
        if not residual @ residual > 1e-4 * left > 0:
            break
        product = times(direction)
        if not direction @ product > 0:
            break
        length = residual @ residual / (direction @ product)
        if length * (residual @ residual) >= left:  # The average has no minimum along here.
            break
        shift, previous, residual = (
            shift + length * direction,
            residual,
            residual - length * product,
        )
        direction = residual + (residual @ residual) / (previous @ previous) * direction
    return shift * scale / sd[j]


def measure(
    chain: Chain, snapshots: Sequence[Snapshot], value_sds: np.ndarray, carry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each selectable value's carry, improved from `carry`, and the coefficients' curvature."""
    now, values, count = take_snapshot(chain), chain.values, chain.count
    hessian, previous, carry = _Hessian(chain, snapshots), carry, np.zeros_like(carry)
    sd = _conditional_sds(_Hessian(chain, snapshots[-2:]), chain.blocks)
    free = np.flatnonzero(sd)
    sd[:values] = value_sds
    if len(free) > MOST_SOLVED_DIRECTLY:
        # So many directions would fit their own snapshots too well, so others judge them.
        fitting, hessian = (
            _Hessian(chain, snapshots[::-2][: max(1, MOST_SOLVES // values)]),
            _Hessian(chain, snapshots[-2::-2] or snapshots),
        )
        for j in range(values):
            carry[j, free - values] = _solve_iteratively(
                fitting, j, free, sd, previous[j, free - values]
            )
    elif len(free):
        carry[:, free - values] = _solve_directly(hessian, free, sd)

    curvature = np.zeros((count, count))
    for j in range(count):
        product = hessian.along(np.r_[j, free], 0.5 * sd[j] * np.r_[1.0, carry[j, free - values]])
        curvature[j] = (product[:count] + carry[:count] @ product[values:]) / (0.5 * sd[j])
    _restore(chain, now)
    return carry, _nearest_semidefinite(curvature, sd[:count])


def _nearest_semidefinite(matrix: np.ndarray, sd: np.ndarray) -> np.ndarray:
    scale = np.outer(sd, sd)
    values, vectors = np.linalg.eigh(
        np.nan_to_num(0.5 * (matrix + matrix.T) * scale, posinf=0.0, neginf=0.0)
    )
    return np.ascontiguousarray((vectors * np.abs(values)) @ vectors.T / scale)
