"""The discrete unknowns that the density keeps, summed out of it one block at a time.

Each block in turn gets its full conditional distribution, with the later ones still at fixed
values. The product of those, q(k | θ), is normalized, so p(θ, k) / q(k | θ) has the mean Σ p(θ, k)
over k ~ q. Where there is one block, it is exactly that sum. Otherwise q is a mixture over the
fixed values of several draws.
"""

import math

import numpy as np

from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.target import TargetPosterior, load
from pymc_moms.mcmc.state.integers import FIRST, IS_TREE, LISTED, Integers, draw_block, table_size
from pymc_moms.numerics.jit import entry

MOST_EVALUATIONS = 50_000
"""The most values, over all blocks, that are tried at each point."""
WHOLE_RANGE, FEW_ELEMENTS = 500, 3
"""So few elements, whose priors cover no more values, are summed over all of them."""
MOST_BASES, CHEAP = 8, 3000
"""The most draws whose values q starts from, and the most evaluations that they may add."""


class DiscreteSum:
    """The sum over each discrete element's values: those near the ones that it has in `draws`.

    A value outside that window has q = 0. Draws that have one count as lying outside the part of
    the posterior that is bridged, so no mass is lost.
    """

    def __init__(
        self, posterior: TargetPosterior, draws: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._posterior, self._rng = posterior, rng
        integers, density = posterior.chain.integers, posterior.density
        self._windows = np.hstack(
            [_windows(draws[:, posterior.spans[v]], density.bounds[v]) for v in density.blocks]
        )
        widths = np.diff(self._windows, axis=0)[0, integers.elements] + 1
        self._blocks = blocks = integers.blocks.copy()
        blocks[:, LISTED] = np.maximum.reduceat(widths, blocks[:, FIRST])
        self.evaluations = 1 + int((blocks[:, LISTED] ** (1 + blocks[:, IS_TREE])).sum())
        if self.evaluations > MOST_EVALUATIONS:
            raise Unreliable(
                f"its discrete unknowns take over {MOST_EVALUATIONS:,} values in all. Sum them out "
                "of the model, as pm.Mixture does"
            )
        self._table = np.zeros(table_size(blocks))
        count = int(np.clip(CHEAP // self.evaluations, 1, MOST_BASES))
        bases = draws[np.linspace(0, len(draws) - 1, count).astype(int)][:, posterior.discrete]
        bases = np.ascontiguousarray(bases, np.int64)
        found = [self._log_proposal(draws[-1:].copy(), base[None], False) for base in bases]
        self._bases = bases[:1] if np.allclose(found, found[0]) else bases
        self.evaluations *= len(self._bases)

    def log_proposal(self, points: np.ndarray, draw: bool) -> np.ndarray:
        """log q(k | θ) at points; with `draw`, after drawing their discrete values from q."""
        return self._log_proposal(points, self._bases, draw)

    def _log_proposal(self, points: np.ndarray, bases: np.ndarray, draw: bool) -> np.ndarray:
        chain, found = self._posterior.chain, np.empty(len(points))
        state = chain.target.trial, chain.integers, self._blocks, self._windows, self._table
        for rows in self._posterior.batches(points):
            _scan(*state, bases, points[rows], draw, found[rows], self._rng)
        return found - math.log(len(bases))


def _windows(draws: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The least and the greatest value to try for each element of one variable."""
    if draws.shape[1] <= FEW_ELEMENTS and np.diff(bounds, axis=0).max(initial=0) <= WHOLE_RANGE:
        return bounds
    low, high = draws.min(axis=0), draws.max(axis=0)
    margin = (high - low) // 2 + 2
    return np.array([low - margin, high + margin], np.int64).clip(*bounds)


@entry
def _scan(
    trial: np.ndarray,
    integers: Integers,
    blocks: np.ndarray,
    windows: np.ndarray,
    table: np.ndarray,
    bases: np.ndarray,
    points: np.ndarray,
    draw: bool,
    out: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """For each point, the log of the sum over the bases of the product of the conditionals."""
    size = len(integers.values)
    for row in range(len(points)):
        load((trial, integers.values), points[row])
        given, first = points[row, len(trial) : len(trial) + size], int(rng.random() * len(bases))
        out[row] = -math.inf
        for turn in range(len(bases)):
            total, drawing = 0.0, draw and turn == 0
            for j in range(size):
                integers.values[j] = bases[(first + turn) % len(bases), j]
            for block in blocks:
                total += draw_block(
                    integers, block, windows, table, given[: 0 if drawing else size], rng
                )
            for j in range(size if drawing else 0):
                given[j] = integers.values[j]
            out[row] = np.logaddexp(out[row], total)
