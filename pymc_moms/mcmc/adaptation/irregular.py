"""Finding the coefficients for which a Gaussian surrogate and NUTS are not enough.

Both are local: neither would cross to a second mode, or past the end of a slab that has since
moved. Nor does the surrogate know that a slab ends. Such coefficients also get the random walk's
flips and steps in every draw, and long steps if there is another mode to reach. If one still mixes
slowly and the model is small, each draw makes several rounds of all the moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_moms.mcmc.adaptation import line_search
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.tuning import Tuning

VALLEY = 1.0
"""The depth, in log density, from which a dip parts two modes."""
MIRROR = 6.0
"""A mirror image that lies lower than this has too little mass to matter."""
MOST_MIRRORED, MOST_WALKS = 100, 30
MOST_ROUNDS, CHEAP = 4, 5000
"""Rounds are added until they cost as much as one with so many observations."""
SLOW = 0.55
"""The lag-one autocorrelation from which a value mixes slowly."""
NEAR = 2.5
"""A posterior leans on the end of its slab if its mean is within so many SDs of it."""
FAR = 1e30
"""An end beyond this is only where a density underflows."""

_OUTWARD = np.geomspace(0.3, 1e3, 60)
_GRID = np.r_[-_OUTWARD[::-1], 0.0, _OUTWARD][:, None]


@dataclass
class Irregular:
    """What is irregular about each selectable value. What has been found once is not forgotten."""

    long_scale: np.ndarray
    """As in `Tuning`: the SD of a step toward another mode, or 0."""
    loose: np.ndarray
    """Two rows: whether the slab's lower and upper ends depend on other variables."""
    cut: np.ndarray
    """Whether the posterior leans on an end of the slab."""
    rounds: int = 1
    """How many times each kept draw repeats all the moves."""

    def review(
        self,
        chain: Chain,
        centre: np.ndarray,
        spread: np.ndarray,
        support: np.ndarray,
        snapshots: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Look for irregularities again. Returns `support` without the ends that can move."""
        with np.errstate(all="ignore"):
            valleys, mirrors = _slab_valleys(chain, centre, spread), _mirror_modes(chain, spread)
            self.loose |= _moving_ends(chain, support, snapshots)
        reach = np.maximum(valleys, mirrors)
        self.long_scale = np.where(reach > 0, np.maximum(reach, np.abs(centre)), self.long_scale)
        self.cut |= np.abs(support - centre).min(axis=0) < NEAR * spread
        self.rounds = max(self.rounds, _rounds(chain, snapshots))
        return np.where(self.loose, [[-1e100], [1e100]], support)

    def apply(self, chain: Chain, tuning: Tuning) -> Tuning:
        """Change the tuning so that every draw tries random-walk moves on the irregular terms."""
        irregular = (self.long_scale > 0) | self.cut | self.loose.any(0)
        if not len(found := np.flatnonzero(irregular[: chain.count])):
            return tuning
        share = max(tuning.walk_share, tuning.jump_share)
        visit, jumps = tuning.visit * share, tuning.jump_share / share
        terms = np.unique(chain.term[found])
        visit[terms] = np.maximum(visit[terms], min(1.0, MOST_WALKS / len(terms)))
        return tuning._replace(
            visit=visit, walk_share=1.0, jump_share=jumps, long_scale=self.long_scale
        )


def _rounds(chain: Chain, snapshots: Sequence[np.ndarray]) -> int:
    """The longest autocorrelation time among the values that often move, within limits."""
    if len(snapshots) < 50:
        return 1
    values = np.array([each[: chain.values] for each in snapshots])
    deviation = (values - values.mean(axis=0))[:, (np.diff(values, axis=0) != 0).mean(axis=0) > 0.2]
    lagged = (deviation[1:] * deviation[:-1]).sum(axis=0) / (deviation**2).sum(axis=0)
    if (slowest := min(lagged.max(initial=0.0), 0.99)) < SLOW:
        return 1
    cost = chain.density.observations + 5 * len(chain.target.point)
    return int(min((1 + slowest) / (1 - slowest), MOST_ROUNDS, CHEAP // cost))


def _slab_valleys(chain: Chain, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """By value: a distance that reaches past the slab's deepest valley, or 0 if it has none."""
    grid = np.sort(np.r_[centre + _GRID * spread, [1e-6 * spread]], axis=0)
    log_slabs = np.array([chain.slabs_at(np.where(row == 0, 1e-6 * spread, row)) for row in grid])
    log_slabs = np.clip(np.nan_to_num(log_slabs, nan=-1e6), -1e6, 1e6)
    left, right = np.maximum.accumulate(log_slabs), np.maximum.accumulate(log_slabs[::-1])[::-1]
    depth = np.minimum(left, right) - log_slabs
    floor = np.take_along_axis(grid, depth.argmax(axis=0)[None], axis=0)[0]
    long_scale = np.maximum(2 * np.abs(floor - centre), 2 * spread)
    return np.where(depth.max(axis=0) > VALLEY, long_scale, 0.0)


def _mirror_modes(chain: Chain, spread: np.ndarray) -> np.ndarray:
    """By value: the distance to its negative if that is another mode, and otherwise 0."""
    point, trial = chain.target.point, chain.target.trial
    long_scale, here = np.zeros(chain.values), chain.log_target()
    far = np.flatnonzero(np.abs(point[: chain.count]) > 2 * spread[: chain.count])
    for j in far[:MOST_MIRRORED]:
        trial[j] = -point[j]
        mirrored = chain.log_target()
        trial[j] = 1e-6 * point[j]
        if mirrored > max(here - MIRROR, chain.log_target() + VALLEY):
            long_scale[j] = 2 * abs(point[j])
        trial[j] = point[j]
    return long_scale


def _moving_ends(chain: Chain, support: np.ndarray, snapshots: Sequence[np.ndarray]) -> np.ndarray:
    """Which of the slabs' present ends lay elsewhere at the first of these draws."""
    if not (snapshots and (chain.scales or chain.held) and (np.abs(support) < FAR).any()):
        return np.zeros(support.shape, bool)
    now, then = chain.whole_point(), snapshots[0]
    chain.put(then)
    inside = np.where(then[: chain.values] != 0, then[: chain.values], chain.typical())
    before = line_search.find_support(chain, inside, then)
    chain.put(now)
    return (before != support) & (np.abs(support) < FAR)
