"""The posterior's curvature: minus the Hessian, averaged over a few warm-up draws (*snapshots*).

Averaged over the posterior, minus the Hessian is the covariance of the gradient, so it is positive
even where the density is not concave. Products with it come from differences of gradients: that
needs no second derivatives, smooths over kinks, and forms no matrix over the random effects. The
slabs' own curvature is left out, since it depends on the model.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from pymc_moms.mcmc.chain import Chain

SMALL = 40
"""A variable of up to so many elements is measured element by element."""
MOST_DENSE = 450
"""The most elements, beside the selectable ones, that a dense matrix is formed over."""
NESTED = 0.5
"""The share of an effect's precision that finer effects must be able to take over."""
PROBES = 12
MOST_ITERATIONS = 60
MOST_SOLVES = 100
"""The most coefficients times snapshots that the iterative solver is given."""


class Curvature(NamedTuple):
    """The measured curvature, in the blocks of `state.dynamics.Metric`."""

    dense: np.ndarray
    diagonal: np.ndarray
    sd: np.ndarray
    """Conditional SDs by position; 0 where there is no positive curvature."""
    shear: np.ndarray
    matrix: np.ndarray
    """Minus the Hessian within the dense block, after the `shear`."""


class _Hessian:
    """Products of vectors with minus the Hessian, averaged over some whole points."""

    def __init__(self, chain: Chain, snapshots: Sequence[np.ndarray]) -> None:
        self.chain, self.snapshots = chain, snapshots

    @cached_property
    def _gradients(self) -> list[np.ndarray]:
        no_step = np.zeros_like(self.chain.target.point)
        return [self._gradient(each, no_step) for each in self.snapshots]

    def times_short(self, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Like `along`, by a one-sided difference: half the cost, for steps far below an SD."""
        step = np.zeros(len(self.chain.target.point))
        step[positions] = steps
        pairs = zip(self._gradients, self.snapshots)
        changes = [here - self._gradient(each, step) for here, each in pairs]
        return sum(changes[1:], changes[0]) / len(changes)

    def _gradient(self, snapshot: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The gradient at a step from a snapshot. The slabs count only for hyperparameters."""
        chain, values = self.chain, self.chain.values
        chain.put(snapshot)
        chain.target.trial[:] += step
        worked = chain.gradient is not None and chain.gradient()
        gradient = chain.results[0, :-1].copy() if worked else np.full(len(step), np.nan)
        if chain.has_hyperparameters and chain.prior_gradient and not step[:values].any():
            gradient[values:] += chain.results[1, values:-1] if chain.prior_gradient() else np.nan
        return gradient

    def across(self, snapshot: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Half the fall in the gradient from one side of the point to the other."""
        return 0.5 * (self._gradient(snapshot, -step) - self._gradient(snapshot, step))

    def times(self, step: np.ndarray) -> np.ndarray:
        """Minus the Hessian times `step`, which should be about a posterior SD long or less."""
        products = []
        for snapshot in self.snapshots:
            for share in (1.0, 1e-2, 1e-5):
                change = self.across(snapshot, share * step)
                if np.isfinite(change).all():
                    products.append(change / share)
                    break
        return sum(products[1:], products[0]) / len(products) if products else np.zeros_like(step)

    def along(self, positions: np.ndarray | int, steps: np.ndarray | float) -> np.ndarray:
        """Minus the Hessian times a vector that has `steps` at these positions, and 0 elsewhere."""
        step = np.zeros(len(self.chain.target.point))
        step[positions] = steps
        return self.times(step)


def _single_sd(hessian: _Hessian, position: int) -> float:
    """One position's conditional SD: the length over which the slope changes by its reciprocal.

    Far out, a log scale has a straight density that ends in a wall. The curvature at the point says
    nothing of that, so the length is bracketed.
    """
    guess, short, long = 1e-3, 0.0, np.inf
    step = np.zeros(len(hessian.chain.target.point))
    while 1e-30 < guess < 1e15 and long > 1.3 * short:
        step[position] = 0.5 * guess
        changes = [hessian.across(each, step)[position] for each in hessian.snapshots]
        excess = math.sqrt(2 * guess * abs(sum(changes)) / len(changes))
        excess = math.inf if math.isnan(excess) else excess
        if 0.8 < excess < 1.25:
            return guess / excess
        short, long = (guess, long) if excess < 1 else (short, guess)
        guess /= min(max(excess, 1e-3), 1e3)
        if not 1.1 * short < guess < long / 1.1 or long < 30 * short:
            guess = np.sqrt(short * long)
    return short if long < np.inf else 0.0


def _many_sds(hessian: _Hessian, block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A large variable's conditional SDs, all at once, from products with random signs.

    This estimates the Hessian's diagonal (Bekas, Kokiopoulou and Saad, 2007). It needs few
    products, since the elements of a large variable seldom interact.
    """
    guess = np.full(len(block), 1e-3)
    for _ in range(12):
        step = 0.5 * guess * rng.choice([-1.0, 1.0], len(block))
        diagonal = np.abs(hessian.along(block, step)[block] / step)
        typical = np.median(diagonal)
        found = np.maximum(diagonal, 0.01 * typical) ** -0.5 if typical > 0 else 30 * guess
        settled = typical > 0 and 0.3 < np.median(found / guess) < 3
        guess = np.clip(found, guess / 1e3, guess * 1e3)
        if settled:
            return guess
    return np.zeros(len(block))


def conditional_sds(chain: Chain, snapshots: Sequence[np.ndarray]) -> np.ndarray:
    """The conditional SD by position; 0 for selectable values, or without positive curvature."""
    rng, hessian = np.random.default_rng(0), _Hessian(chain, snapshots)
    sd = np.zeros(len(chain.target.point))
    with np.errstate(all="ignore"):
        for block in (*chain.locations, *chain.scales):
            if len(block) <= SMALL:
                sd[block] = [_single_sd(hessian, i) for i in block]
            else:
                sd[block] = _many_sds(hessian, block, rng)
    return sd


def _refine(
    chain: Chain, snapshots: Sequence[np.ndarray], block: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Improve the SDs of a large variable by more probes.

    Returns, by position, the summed squares of the partial correlations with its elements.
    """
    rng, rounds = np.random.default_rng(0), -(-PROBES // len(snapshots)) + 1
    probes, ties = np.zeros((rounds, len(snapshots), len(block))), np.zeros(len(sd))
    for k, snapshot in enumerate(snapshots):
        for probe in probes[:, k]:
            step = 0.3 * np.median(sd[block]) * rng.choice([-1.0, 1.0], len(block))
            product = _Hessian(chain, [snapshot]).along(block, step)
            probe[:] = product[block] / step
            ties += (product * sd / 0.3) ** 2 / (rounds * len(snapshots))
    diagonal, noise = probes.mean(axis=(0, 1)), np.sqrt(probes.var(axis=0, ddof=1).mean(axis=0))
    # Too short a step costs a little time, and too long a step a great deal.
    safe = np.abs(diagonal) + noise / np.sqrt(rounds * len(snapshots))
    if (typical := np.median(safe)) > 0:
        sd[block] = np.maximum(safe, 1e-4 * typical) ** -0.5
    ties[block] = (noise * sd[block] ** 2) ** 2
    return ties


def ties_among(chain: Chain, snapshot: np.ndarray, block: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """For each of these positions, the summed squares of its partial correlations with the rest."""
    hessian, sd = _Hessian(chain, [snapshot]), sd[block]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(block)))
    probes = [hessian.times_short(block, 1e-4 * each * sd)[block] * each for each in signs]
    return np.var(probes, axis=0, ddof=1) / np.mean(np.square(probes), axis=0)


def _divide(
    chain: Chain, snapshots: Sequence[np.ndarray], sd: np.ndarray, funnels: bool
) -> list[np.ndarray]:
    """Divide the positions that are not selectable between the dense and the diagonal block.

    A large variable is dense if its elements interact, or if a larger one is nested in it. In a
    funnel, though, the nesting changes with the scales, and no one matrix would fit it.
    """
    blocks, nested = sorted((*chain.locations, *chain.scales), key=len), np.zeros(len(sd))
    tied = [len(block) <= SMALL for block in blocks]
    for k, block in reversed(list(enumerate(blocks))):
        if not tied[k] and sd[block].all():
            ties = _refine(chain, snapshots, block, sd)
            tied[k] = np.sqrt(ties[block]).mean() > 0.3 or nested[block].mean() > NESTED
            nested += 0.0 if funnels else ties
    dense, diagonal = [np.zeros(0, int)], [np.zeros(0, int)]
    for block, wanted in zip(blocks, tied):
        fits = sum(map(len, dense)) + len(block) <= MOST_DENSE
        (dense if wanted and fits else diagonal).append(block)
    return [np.concatenate(dense), np.concatenate(diagonal)]


def _solve_directly(hessian: _Hessian, free: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The shear of the `free` positions with every selectable value, from their full Hessian."""
    columns = np.array([hessian.along(i, 0.5 * sd[i]) / 0.5 for i in free])
    inner = columns[:, free] * sd[free]
    if np.linalg.eigvalsh(inner + inner.T).min() < -1e-3:
        values, vectors = np.linalg.eigh(0.5 * (inner + inner.T))
        inner = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    right_sides = columns[:, : hessian.chain.values]
    return -np.linalg.solve(inner + 1e-12 * np.eye(len(free)), right_sides).T * sd[free]


def _solve_iteratively(
    hessian: _Hessian, j: int, free: np.ndarray, sd: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The shear that leaves the least curvature along position j, by conjugate gradients."""
    scale = sd[free]

    def times(vector: np.ndarray) -> np.ndarray:
        length = 1e-3 / np.linalg.norm(vector)
        return hessian.times_short(free, length * vector * scale)[free] * scale / length

    column = hessian.along(j, 0.1 * sd[j]) / 0.1
    own, right_side = column[j] * sd[j], -column[free] * scale
    shift = start * sd[j] / scale
    residual = right_side - times(shift) if shift.any() else right_side
    if shift @ (right_side + residual) < 0:
        shift, residual = np.zeros_like(shift), right_side
    direction = residual
    for _ in range(MOST_ITERATIONS):
        left = own - shift @ (right_side + residual)
        if not residual @ residual > 1e-4 * left > 0:
            break
        product = times(direction)
        if not direction @ product > 0:
            break
        length = residual @ residual / (direction @ product)
        if length * (residual @ residual) >= left:  # The average has no minimum along here.
            break
        shift = shift + length * direction
        previous, residual = residual, residual - length * product
        direction = residual + (residual @ residual) / (previous @ previous) * direction
    return shift * scale / sd[j]


def measure(
    chain: Chain,
    snapshots: Sequence[np.ndarray],
    value_sds: np.ndarray,
    previous: np.ndarray,
    funnels: bool,
) -> Curvature:
    """Measure the curvature and the shear at these snapshots. The chain's point stays as it is.

    `value_sds` are the selectable values' conditional SDs, and `previous` is their last shear, from
    which the solver starts. `funnels` says whether a large level has a widely varying scale.
    """
    now, values = chain.whole_point(), chain.values
    sd = conditional_sds(chain, snapshots[-2:])
    others, diagonal = _divide(chain, snapshots, sd, funnels)
    locations = np.concatenate([np.zeros(0, int), *chain.locations])
    locations, effects = locations[sd[locations] > 0], diagonal[sd[diagonal] > 0]
    sd[:values] = value_sds
    steps, dense = np.where(sd > 0, sd, 1.0), np.r_[others, :values]
    shear = np.zeros((len(dense), len(sd) - values))

    fitting = hessian = _Hessian(chain, snapshots)
    few = len(locations) <= max(SMALL, min(values, MOST_DENSE))
    directly = few or np.isin(locations, others).all()
    if len(effects) or not directly:
        # So many directions would fit their own snapshots too well, so others judge them.
        fitting = _Hessian(chain, snapshots[::-2][: max(1, MOST_SOLVES // max(len(dense), 1))])
        hessian = _Hessian(chain, snapshots[-2::-2] or snapshots)
    if directly and len(locations):
        shear[len(others) :, locations - values] = _solve_directly(hessian, locations, sd)
    for row, j in zip(shear, dense):
        free = effects if j >= values else locations[: 0 if directly else None]
        if len(free):
            start = previous[j, free - values] if j < values else np.zeros(len(free))
            row[free - values] = _solve_iteratively(fitting, j, free, steps, start)

    products, direction = np.zeros((len(dense), len(sd))), np.zeros(len(sd))
    for product, row, j in zip(products, shear, dense):
        direction[:values], direction[values:] = 0.0, row
        direction[j] = 1.0
        product[:] = hessian.times(0.5 * steps[j] * direction) / (0.5 * steps[j])
    matrix = products[:, dense] + products[:, values:] @ shear.T
    matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    chain.put(now)
    return Curvature(dense, diagonal, sd, shear, 0.5 * (matrix + matrix.T))


def nearest_semidefinite(matrix: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The matrix with its negative eigenvalues reflected, after scaling it by these SDs."""
    if np.isfinite(matrix).all() and dpotrf(matrix)[1] == 0:  # Far quicker than the eigenvalues.
        return matrix.copy()
    scale = np.outer(sd, sd)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * scale, posinf=0.0, neginf=0.0))
    return np.ascontiguousarray((vectors * np.abs(values)) @ vectors.T / scale)
