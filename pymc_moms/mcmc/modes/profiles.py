"""Profile densities: the maximum over the other unknowns, along one that the search holds still.

That is a hierarchical scale or an integer. No move joins its modes, so chains start in those that
hold real mass, and their draws must show that they went back and forth. Positions count through
the chain's point, and then through its held variables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal
from scipy.special import logsumexp, softmax

from pymc_moms.mcmc.adaptation import curvature, line_search
from pymc_moms.mcmc.adaptation.initialization import ascend, bounds_of
from pymc_moms.mcmc.adaptation.proposals import off_points
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.weights import PART, is_counted

VALLEY = 2.0
"""The dip in log density that parts two basins."""
NEAR, REFINEMENTS, MOST_ADDED = 12.0, 8, 24
"""A grid of integers is made finer where the profile is so near its top, so often, by so many."""


class Basins(NamedTuple):
    position: int
    edges: np.ndarray
    shares: np.ndarray
    """Of the posterior, by Laplace's approximation."""
    peaks: np.ndarray
    """A point in each."""

    def are_joined(self, points: np.ndarray) -> bool:
        """Whether these draws, by chain, come back to each that should hold a part of them."""
        return is_counted(np.searchsorted(self.edges, points[..., self.position]), self.shares)

    def start(self, number: int) -> np.ndarray:
        real = np.flatnonzero(self.shares > PART * self.shares.max())
        return self.peaks[real[number % len(real)]]


class Profiler:
    """Moves a chain's locations and these `scales`, within the model that it is in."""

    def __init__(self, chain: Chain, scales: Sequence[int] = ()) -> None:
        self.chain, point = chain, chain.target.point
        moving = off_points(chain, point[: chain.values]) & ~chain.target.frozen[: chain.values]
        self.free = np.concatenate([np.flatnonzero(moving), *chain.blocks, scales]).astype(int)
        self._bounds, self._sd = bounds_of(chain)[:, self.free], np.ones(len(self.free))

    def _measure(self) -> None:
        chain = self.chain
        sd = curvature.conditional_sds(chain, [curvature.take_snapshot(chain)])
        values = self.free[self.free < chain.values]
        sd[values] = line_search.find_sds(chain, values)
        self._sd = np.where(sd > 0, sd, 1.0)[self.free]

    def maximize(self, positions: list[int] | int, values: np.ndarray, anew: bool = True) -> None:
        """With these positions set. `anew` if that changes the others' conditional SDs."""
        point = self.chain.whole_point()
        point[positions] = values
        self.chain.go_to(point)
        if anew:
            self._measure()
        ascend(self.chain, self.free, self._sd, self._bounds, to_top=True)

    def _dependence(self, point: np.ndarray) -> float:
        """What a log mass lacks at a maximum, if it takes the free positions as independent."""
        if not 0 < len(self.free) <= curvature.MOST_DENSE:
            return 0.0
        chain, trial = self.chain, self.chain.target.trial
        chain.go_to(point)
        here, rows = chain.height_and_gradient()[1], []
        for j, sd in zip(self.free, self._sd):
            trial[j] += 1e-3 * sd
            rows.append((here - chain.height_and_gradient()[1])[self.free] * self._sd / 1e-3)
            trial[j] = point[j]
        return -0.5 * np.linalg.slogdet(np.nan_to_num(rows) + 1e-10 * np.eye(len(rows)))[1]

    def basins(self, position: int, grid: np.ndarray) -> Basins | None:
        """None if there is only one. Leaves the chain at the best point."""
        scale = position < len(self.chain.target.point)
        found: dict[float, tuple[float, np.ndarray, np.ndarray]] = {}
        for _ in range(2):  # The chain may start far out.
            self.maximize(position, grid[0])
        for _ in range(1 if scale else REFINEMENTS):
            for value in grid:
                self.maximize(position, value, anew=scale)
                mass = self.chain.log_density() + np.log(self._sd).sum()
                found[value] = mass, self.chain.whole_point(), self._sd
            values = np.array(sorted(found))
            heights, points, sds = map(np.array, zip(*(found[each] for each in values)))
            higher = np.maximum(heights[1:], heights[:-1])
            gaps = np.flatnonzero((np.diff(values) > 1) & (higher > heights.max() - NEAR))
            gaps = np.sort(gaps[np.argsort(-higher[gaps])[:MOST_ADDED]])
            grid = (values[gaps] + values[gaps + 1]) // 2

        padded = np.r_[-np.inf, heights, -np.inf]
        tops = scipy.signal.find_peaks(padded, prominence=VALLEY)[0] - 1
        if len(tops) < 2:
            self.chain.go_to(points[heights.argmax()])
            return None
        floors = [a + heights[a:b].argmin() for a, b in zip(tops, tops[1:])]
        masses = list(map(logsumexp, np.split(heights + np.log(np.gradient(values)), floors)))
        for k, top in enumerate(tops):
            self._sd = sds[top]
            masses[k] += self._dependence(points[top])
        self.chain.go_to(points[tops[np.argmax(masses)]])
        return Basins(position, values[floors], softmax(masses), points[tops])
