"""The discrete unknowns that the density keeps, summed out of it one block at a time.

Each block in turn gets its full conditional distribution, with the later ones still at fixed
values. The product of those, q(k | θ), is normalized, so p(θ, k) / q(k | θ) has the mean Σ p(θ, k)
over k ~ q. Where there is one block, it is exactly that sum. Otherwise q is a mixture over the
fixed values of several draws.
"""

import math

import numpy as np

from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.mcmc.state.integers import FIRST, LAST, Integers, tabulate
from pymc_moms.mcmc.state.mixture import pick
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
        self._chain, self._rng, self._positions = posterior.chain, rng, posterior.discrete
        integers, density = self._chain.integers, posterior.density
        self._windows = np.hstack(
            [_windows(draws[:, posterior.spans[v]], density.bounds[v]) for v in density.blocks]
        )
        widths = np.diff(self._windows, axis=0)[0, integers.elements] + 1
        self._counts = np.maximum.reduceat(widths, integers.blocks[:, FIRST])
        self.evaluations = 1 + int(self._counts.sum())
        if self.evaluations > MOST_EVALUATIONS:
            raise Unreliable(
                f"its discrete unknowns take over {MOST_EVALUATIONS:,} values in all. Sum them out "
                "of the model, as pm.Mixture does"
            )
        sizes = integers.blocks[:, LAST] - integers.blocks[:, FIRST]
        self._table = np.zeros((sizes * self._counts).max())
        count = int(np.clip(CHEAP // self.evaluations, 1, MOST_BASES))
        self._bases = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
        found = [self._log_conditionals(draws[-1], base, False) for base in self._bases]
        if np.allclose(found, found[0]):
            self._bases = self._bases[:1]
        self.evaluations *= len(self._bases)

    def log_proposal(self, point: np.ndarray, draw: bool) -> float:
        """log q(k | θ) at a point; with `draw`, after drawing its discrete values from q."""
        bases = self._bases[self._rng.permutation(len(self._bases))]
        found = [self._log_conditionals(point, b, draw and not k) for k, b in enumerate(bases)]
        return float(np.logaddexp.reduce(found)) - math.log(len(bases))

    def _log_conditionals(self, point: np.ndarray, base: np.ndarray, draw: bool) -> float:
        integers, values = self._chain.integers, point[self._positions]
        self._chain.put(point)
        integers.values[:] = base[self._positions]
        total = _scan(integers, self._windows, self._counts, self._table, values, draw, self._rng)
        point[self._positions] = values
        return total


def _windows(draws: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The least and the greatest value to try for each element of one variable."""
    if draws.shape[1] <= FEW_ELEMENTS and np.diff(bounds, axis=0).max() <= WHOLE_RANGE:
        return bounds
    low, high = draws.min(axis=0), draws.max(axis=0)
    margin = (high - low) // 2 + 2
    return np.array([low - margin, high + margin], np.int64).clip(*bounds)


@entry
def _scan(
    integers: Integers,
    windows: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    draw: bool,
    rng: np.random.Generator,
) -> float:
    """Set each block in turn to these `values` or to new ones, and add up the log conditionals."""
    total = 0.0
    for block, count in zip(integers.blocks, counts):
        tabulate(integers, block, windows, count, table)
        for i, j in enumerate(integers.elements[block[FIRST] : block[LAST]]):
            chances = table[i * count : (i + 1) * count]
            k = pick(chances, rng) if draw else int(values[j]) - windows[0, j]
            if not 0 <= k < count:
                return -math.inf
            values[j] = integers.values[j] = windows[0, j] + k
            total += math.log(chances[k])
    return total
