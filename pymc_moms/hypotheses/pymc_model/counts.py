"""The probability of a region as its share of some draws, where enough of them lie in it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from pymc_moms.evidence.estimates import DrawIndex, Estimate, LazyEstimate, Run, log_mean
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.hypotheses.regions import Distribution, Region

FEWEST_INSIDE, MOST_ERRORS = 20, 6


class Draws(Run):
    """Draws of the contrasts, of which `more` can be made at `cost` each."""

    def __init__(
        self, values: np.ndarray, more: Callable[[int], np.ndarray] | None, cost: float = 1.0
    ) -> None:
        self.values, self._more, self._cost = values, more, cost

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.values)

    @property
    def index(self) -> DrawIndex:
        return DrawIndex(self if self._more else id(self), np.arange(self.size))

    def cost(self, size: float) -> float:
        return self._cost * super().cost(size)

    def grow(self, size: int) -> None:
        if self._more and size > self.size:
            self.values = np.vstack([self.values, self._more(size - self.size)])

    def log_share(self, regions: Sequence[Region]) -> Estimate:
        inside = np.any([each.holds(self.values) for each in regions], axis=0)
        return log_mean(1.0 * inside, self.index)


class CountedDistribution(Distribution):
    """Counts `draws`, unless their share has more than the `largest` error.

    It then asks the distribution that `chains` makes. That gives None if it has no model and is
    told that a rough count will do.
    """

    def __init__(
        self, draws: Draws, chains: Callable[[bool], Distribution | None], largest: float
    ) -> None:
        self._draws, self.values, self._largest = draws, draws.values, largest
        self._chains = chains

    def log_measure(self, regions: Sequence[Region], work: Work) -> LazyEstimate:
        count, inside = functools.partial(self._draws.log_share, regions), self.holds(regions)
        is_counted = not regions[0].dense and inside.sum() >= FEWEST_INSIDE
        if is_counted and count().error <= self._largest * max(1 - inside.mean(), 0.5):
            return count
        chains = self._chains(bool(is_counted))
        if chains is None:
            return count
        lazy = chains.log_measure(regions, work)
        if is_counted and abs((gap := lazy() - count()).value) > MOST_ERRORS * gap.error:
            raise Unreliable("new chains and the earlier draws disagree about its probability")
        return lazy
