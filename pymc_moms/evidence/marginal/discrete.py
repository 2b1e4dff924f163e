"""Discrete unknowns, summed out of a density one element at a time.

Each element in turn gets its full conditional distribution, with the later ones still at fixed
values. The product of those, q(k | θ), is normalized, so p(θ, k) / q(k | θ) has the mean Σ p(θ, k)
over k ~ q. Where the elements are independent given θ, or there is one, it is exactly that sum.
Otherwise q is a mixture over the fixed values of several draws.
"""

import math

import numpy as np

from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.mcmc.state.mixture import log_posterior, pick
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import entry

MOST_EVALUATIONS = 50_000
"""The most values, over all discrete elements, that are tried at each point."""
WHOLE_RANGE = 500
"""An integer whose prior covers no more values is summed over all of them."""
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
        self._chain, self._rng, self._variables = posterior.chain, rng, []
        self._windows = np.zeros((draws.shape[1], 2), np.int64)
        for buffer, span in posterior.discrete:
            low, high = draws[:, span].min(axis=0), draws[:, span].max(axis=0)
            margin = high - low + 2
            lows, highs = np.maximum(low - margin, low.min()), np.minimum(high + margin, high.max())
            self._windows[span] = np.column_stack([lows, highs])
            self._variables.append((buffer.reshape(-1), span))
        for position, grid in posterior.grids.items():
            if np.ptp(grid) <= WHOLE_RANGE:
                low, high = self._windows[position]
                self._windows[position] = min(low, grid[0]), max(high, grid[-1])
        widths = np.diff(self._windows)[:, 0] + 1
        self.evaluations = 1 + int(widths[widths > 1].sum())
        if self.evaluations > MOST_EVALUATIONS:
            raise Unreliable(
                f"its discrete unknowns take over {MOST_EVALUATIONS:,} values in all. Sum them out "
                "of the model, as pm.Mixture does"
            )
        self._work = np.zeros(widths.max(initial=0))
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
        chain, total = self._chain, 0.0
        chain.put(point)
        for buffer, span in self._variables:
            buffer[:] = base[span]
        for buffer, span in self._variables:
            arguments = buffer, self._windows[span], point[span], self._work
            total += _scan(chain.target, chain.remainder.table, *arguments, draw, self._rng)
        return total


@entry
def _scan(
    target: Target,
    remainder_function: np.ndarray,
    buffer: np.ndarray,
    windows: np.ndarray,
    values: np.ndarray,
    work: np.ndarray,
    draw: bool,
    rng: np.random.Generator,
) -> float:
    """Set each element of a variable's `buffer` in turn, and add up the log conditionals."""
    total = 0.0
    for i in range(len(buffer)):
        low, count = windows[i, 0], windows[i, 1] - windows[i, 0] + 1
        chances, most = work[:count], -math.inf
        for k in range(count):
            buffer[i] = low + k
            chances[k] = log_posterior(target, remainder_function) if count > 1 else 0.0
            most = max(most, chances[k])
        mass = 0.0
        for k in range(count):
            chances[k] = math.exp(chances[k] - most) if most > -math.inf else 1.0
            mass += chances[k]
        for k in range(count):
            chances[k] /= mass
        k = pick(chances, rng) if draw else int(values[i]) - low
        if not 0 <= k < count:
            return -math.inf
        values[i] = buffer[i] = low + k
        total += math.log(chances[k])
    return total
