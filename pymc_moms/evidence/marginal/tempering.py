"""A path of tempered distributions between the reference and the posterior (Gelman and Meng, 1998).

Where two neighbours do not overlap, the distribution halfway between them is sampled too. In normal
coordinates each is the standard normal, tilted by a power of the weights. So Hamiltonian moves can
follow the normal part exactly, as a rotation, and need small steps only for the tilt (Beskos et
al., 2011). Without a gradient that is the Crank-Nicolson move of Cotter et al. (2013).
"""

import math

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import DrawIndex
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.marginal.reference import FEW
from pymc_moms.evidence.marginal.runs import WeightedRun, Weights
from pymc_moms.evidence.pymc_model.bridge_sequence import LEAST_OVERLAP_PER_DRAW, MOST_STAGES

FEWEST_CHAINS, MOST_CHAINS, FIRST_DRAWS = 16, 64, 32
"""A stage's chains, which move together, and the draws that each makes at first."""
BURN_IN_BATCH, MOST_BURN_IN_BATCHES = 8, 40
MOST_LEAPFROGS, TARGET_ACCEPT = 16, 0.7

End = tuple[WeightedRun, np.ndarray]
"""A run, and some of its draws in normal coordinates."""


class TemperedRun(WeightedRun):
    """Chains at a power halfway between two runs.

    Half of them start from each, so they agree only once they have forgotten their starts.
    """

    def __init__(self, weights: Weights, start: End, end: End) -> None:
        self._weights, self._rng = weights, weights.work.rng
        self.power, self.log_weights = 0.5 * (start[0].power + end[0].power), np.zeros(0)
        # On a small model, Python's share of a move is most of its cost.
        self._chains = MOST_CHAINS if weights.reference.size <= FEW else FEWEST_CHAINS
        self.points = np.concatenate([self._choose(z) for _, z in (start, end)])
        self._present, path = weights.plain(self.points)
        self._force, self._step = self._force_at(path), 0.5
        self._burn_in()
        self.grow(self._chains * FIRST_DRAWS)

    def _choose(self, z: np.ndarray) -> np.ndarray:
        """Starting points for half of the chains, among these that have density."""
        if not len(z := z[self._weights.plain(z)[0] > -np.inf]):
            raise Unreliable("the reference distribution misses the posterior")
        return z[self._rng.choice(len(z), self._chains // 2, replace=len(z) < self._chains // 2)]

    @property
    def _leapfrogs(self) -> int:
        """Enough for a quarter turn, after which a normal distribution has no memory."""
        needed = math.ceil(0.5 * math.pi / self._step) if self._weights.integrand.smooth else 1
        return min(needed, MOST_LEAPFROGS)

    def _force_at(self, path: list[np.ndarray]) -> np.ndarray:
        """The gradient of the tilt."""
        integrand, z = self._weights.integrand, path[0]
        if not integrand.smooth:
            return np.zeros(z.shape)
        score = integrand.score(integrand.whole_points(path[-1]))
        return self.power * (self._weights.reference.score(path, score) + z)

    def _move(self) -> float:
        """Make one Metropolis move in every chain. Returns the mean acceptance probability."""
        weights, z, force = self._weights, self.points, self._force
        weights.work.spend(self.cost(self.size + self._chains))
        momentum = self._rng.standard_normal(z.shape)
        longest = min(self._step, 0.5 * math.pi / self._leapfrogs)
        step = longest * self._rng.uniform(0.5, 1.2, (self._chains, 1))
        before, cos, sin = (z * z + momentum * momentum).sum(axis=1), np.cos(step), np.sin(step)
        for _ in range(self._leapfrogs):
            momentum = momentum + 0.5 * step * force
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            force = self._force_at(weights.reference.from_normal(z)[0])
            momentum += 0.5 * step * force
        proposed, after = weights.plain(z)[0], (z * z + momentum * momentum).sum(axis=1)
        log_ratio = self.power * (proposed - self._present) + 0.5 * (before - after)
        chance = np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), 0.0))
        moved = self._rng.random(self._chains) < chance
        self.points[moved], self._force[moved] = z[moved], force[moved]
        self._present[moved] = proposed[moved]
        return float(chance.mean())

    def _burn_in(self) -> None:
        """Tune the step, until the two halves have agreed on their log weights twice running."""
        agreed, smooth = 0, self._weights.integrand.smooth
        target, batch = (TARGET_ACCEPT, BURN_IN_BATCH) if smooth else (0.3, 8 * BURN_IN_BATCH)
        for _ in range(MOST_BURN_IN_BATCHES):
            recent = []
            for _ in range(batch):
                self._step = min(self._step * math.exp(self._move() - target), 0.5 * math.pi)
                recent.append(self._present.copy())
            halves = np.mean(recent, axis=0).reshape(2, -1)
            error = math.sqrt(halves.var(axis=1, ddof=1).sum() / halves.shape[1])
            mixed = halves.var() < np.var(recent, axis=0).mean() * 4
            agreed = agreed + 1 if mixed and np.ptp(halves.mean(axis=1)) < 2.5 * error else 0
            if agreed == 2:
                return
        raise Unreliable("a distribution on the way to the posterior could not be sampled")

    def cost(self, size: float) -> float:
        return self._weights.cost * (1 + 2 * self._leapfrogs) * super().cost(size)

    def grow(self, size: int) -> None:
        made = [self.log_weights]
        for _ in range(self.size, size, self._chains):
            self._move()
            made.append(self._present.copy())
        self.log_weights = np.concatenate(made)

    @property
    def index(self) -> DrawIndex:
        # One chain after another, so that autocorrelation is measured along each.
        turn, chain = np.divmod(np.arange(self.size), self._chains)
        return DrawIndex(self, chain * (self.size // self._chains) + turn)


def overlap_per_draw(bridge: Bridge, start: WeightedRun, end: WeightedRun, share: float) -> float:
    """A bridge's overlap for each draw of the shorter run, of which the end uses only a `share`."""
    return bridge.overlap() / min(start.size, share * end.size)


def tempered_path(weights: Weights, start: End, end: End, share: float) -> list[Bridge]:
    """Bridges that lead from the reference to the posterior, `share` of which is in its stratum."""
    bridges: list[Bridge] = []
    ahead = [end]
    while ahead:
        if len(bridges) + len(ahead) > MOST_STAGES:
            raise Unreliable(f"{MOST_STAGES} bridges do not reach the posterior")
        bridge, used = start[0].bridge_to(ahead[-1][0]), share if len(ahead) == 1 else 1.0
        if overlap_per_draw(bridge, start[0], ahead[-1][0], used) >= LEAST_OVERLAP_PER_DRAW:
            bridges.append(bridge)
            start = ahead.pop()
        else:
            middle = TemperedRun(weights, start, ahead[-1])
            ahead.append((middle, middle.points))
    return bridges
