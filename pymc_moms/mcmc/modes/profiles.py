"""Profile densities: the maximum over the other unknowns, along one that is not searched.

That is a hierarchical scale or an integer. No move jumps between its modes, so chains start in the
major ones, and their draws must show that they went back and forth. Positions count through the
chain's point, and then through its held variables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp, softmax

from pymc_moms.mcmc.adaptation import curvature, line_search
from pymc_moms.mcmc.adaptation.initialization import bounds_of, maximize
from pymc_moms.mcmc.adaptation.proposals import off_points
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.mode_mixture import MAJOR_SHARE, revisits_modes

VALLEY = 2.0
"""The dip in log density that separates two basins."""
NEAR, REFINEMENTS, MOST_ADDED = 12.0, 8, 24
"""A grid of integers is refined where the profile is `NEAR` its maximum: rounds, and additions."""


class Basins(NamedTuple):
    """The intervals around the peaks of one position's profile, split at `edges`."""

    position: int
    edges: np.ndarray
    shares: np.ndarray
    """Each one's share of the posterior, by Laplace's approximation."""
    peaks: np.ndarray
    """The chain's whole point at each peak."""

    def chains_mix(self, points: np.ndarray) -> bool:
        """Whether these draws, by chain, keep returning to every major basin."""
        return revisits_modes(np.searchsorted(self.edges, points[..., self.position]), self.shares)

    def start(self, number: int) -> np.ndarray:
        """The peak at which the chain of this number starts."""
        major = np.flatnonzero(self.shares > MAJOR_SHARE * self.shares.max())
        return self.peaks[major[number % len(major)]]


class Profiler:
    """Maximizes over a chain's locations and these `scales`, within the model that it is in."""

    def __init__(self, chain: Chain, scales: Sequence[int] = ()) -> None:
        self.chain, point = chain, chain.target.point
        moving = off_points(chain, point[: chain.values]) & ~chain.target.frozen[: chain.values]
        self.free = np.concatenate([np.flatnonzero(moving), *chain.locations, scales]).astype(int)
        self._bounds, self._sd = bounds_of(chain)[:, self.free], np.ones(len(self.free))

    def _measure_sds(self) -> None:
        chain = self.chain
        sd = curvature.conditional_sds(chain, [chain.whole_point()])
        values = self.free[self.free < chain.values]
        sd[values] = line_search.find_sds(chain, values)
        self._sd = np.where(sd > 0, sd, 1.0)[self.free]

    def maximize(
        self, positions: list[int] | int, values: np.ndarray, remeasure: bool = True
    ) -> None:
        """Set these positions and maximize. `remeasure` if that changes the conditional SDs."""
        point = self.chain.whole_point()
        point[positions] = values
        self.chain.go_to(point)
        if remeasure:
            self._measure_sds()
        maximize(self.chain, self.free, self._sd, self._bounds)

    def _correlation_correction(self, point: np.ndarray) -> float:
        """What Laplace's log mass gains at a maximum from the free positions' correlations."""
        if not 0 < len(self.free) <= curvature.MOST_DENSE:
            return 0.0
        chain, trial = self.chain, self.chain.target.trial
        chain.go_to(point)
        here, rows = chain.log_target_and_gradient()[1], []
        for j, sd in zip(self.free, self._sd):
            trial[j] += 1e-3 * sd
            rows.append((here - chain.log_target_and_gradient()[1])[self.free] * self._sd / 1e-3)
            trial[j] = point[j]
        return -0.5 * np.linalg.slogdet(np.nan_to_num(rows) + 1e-10 * np.eye(len(rows)))[1]

    def basins(self, position: int, grid: np.ndarray) -> Basins | None:
        """Profile a position; None if it has one peak. Leaves the chain at the best point."""
        scale = position < len(self.chain.target.point)
        found: dict[float, tuple[float, np.ndarray, np.ndarray]] = {}
        for _ in range(2):  # The chain may start far out.
            self.maximize(position, grid[0])
        for _ in range(1 if scale else REFINEMENTS):
            for value in grid:
                self.maximize(position, value, remeasure=scale)
                mass = self.chain.log_density() + np.log(self._sd).sum()
                found[value] = mass, self.chain.whole_point(), self._sd
            values = np.array(sorted(found))
            profile, points, sds = map(np.array, zip(*(found[each] for each in values)))
            higher = np.maximum(profile[1:], profile[:-1])
            gaps = np.flatnonzero((np.diff(values) > 1) & (higher > profile.max() - NEAR))
            gaps = np.sort(gaps[np.argsort(-higher[gaps])[:MOST_ADDED]])
            grid = (values[gaps] + values[gaps + 1]) // 2

        padded = np.r_[-np.inf, profile, -np.inf]
        peaks = scipy.signal.find_peaks(padded, prominence=VALLEY)[0] - 1
        if len(peaks) < 2:
            self.chain.go_to(points[profile.argmax()])
            return None
        valleys = [a + profile[a:b].argmin() for a, b in zip(peaks, peaks[1:])]
        masses = list(map(logsumexp, np.split(profile + np.log(np.gradient(values)), valleys)))
        for k, peak in enumerate(peaks):
            self._sd = sds[peak]
            masses[k] += self._correlation_correction(points[peak])
        self.chain.go_to(points[peaks[np.argmax(masses)]])
        if not np.isfinite(np.max(masses)):  # No search came near a maximum.
            return None
        return Basins(position, values[valleys], softmax(masses), points[peaks])
