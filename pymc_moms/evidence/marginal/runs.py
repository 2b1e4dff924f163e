"""Draws from the reference and from the posterior, kept as their log weights.

A *log weight* is the log of the integrand over the reference's density. It is plus infinity for a
posterior draw outside the integrand's stratum, where the reference has none.
"""

from collections.abc import Callable

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import Run
from pymc_moms.evidence.estimator import Work
from pymc_moms.evidence.marginal.integrand import Integrand
from pymc_moms.evidence.marginal.reference import Reference
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST

BATCH_NUMBERS = 200_000
"""The floats that are worked on at once, which should stay in the processor's cache."""

MoreDraws = Callable[[int], np.ndarray]
"""Makes so many further draws from the posterior, as folded whole points."""


class Weights:
    """The log weights of points.

    With `reflect`, each is averaged with that of its mirror image in normal coordinates. That is
    the warp III of Meng and Schilling (2002): it removes all that is odd from the log weights.
    """

    def __init__(
        self, integrand: Integrand, reference: Reference, work: Work, reflect: bool
    ) -> None:
        self.integrand, self.reference, self.work = integrand, reference, work
        self._reflect = reflect
        # Sums over discrete unknowns read only a part of the density, and make draws dearer too.
        self.cost = EVALUATION_COST * (1 + reflect) * max(integrand.evaluations / 4, 1)
        self.batch = max(BATCH_NUMBERS // max(reference.size, 50), 64)

    def at_normal(self, z: np.ndarray) -> np.ndarray:
        """The log weights at points in normal coordinates."""
        return self._reflected(z, self.plain(z)[0])

    def plain(self, z: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The log weights without reflection, and the path of `Reference.from_normal`."""
        path, log_reference = self.reference.from_normal(z)
        return np.nan_to_num(
            self.integrand.log_density(path[-1]) - log_reference, nan=-np.inf, neginf=-np.inf
        ), path

    def at_draws(self, points: np.ndarray) -> np.ndarray:
        """The log weights at folded draws from the posterior."""
        found, inside = np.full(len(points), np.inf), self.integrand.holds(points)
        points = points if inside.all() else points[inside]
        z, log_reference = self.reference.to_normal(points[:, self.integrand.free])
        own = self.integrand.log_density_at_draws(points) - log_reference
        found[inside] = self._reflected(z, own)
        return np.where(found > -np.inf, found, np.inf)

    def _reflected(self, z: np.ndarray, own: np.ndarray) -> np.ndarray:
        self.work.spend(self.cost * len(z))
        return np.logaddexp(own, self.plain(-z)[0]) - np.log(2) if self._reflect else own


class WeightedRun(Run):
    """Draws from the distribution with density reference^(1 − power) × integrand^power."""

    power: float
    log_weights: np.ndarray

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.log_weights)

    def bridge_to(self, end: "WeightedRun", unseen: float = 1.0) -> Bridge:
        """The bridge that gives the log of a later distribution's mass over this one's."""
        step = end.power - self.power
        return Bridge(
            self,
            lambda first, last: step * self.log_weights[first:last],
            end,
            lambda first, last: -step * end.log_weights[first:last],
            unseen,
        )


class ReferenceRun(WeightedRun):
    """Independent draws from the reference."""

    power = 0.0

    def __init__(self, weights: Weights, size: int) -> None:
        self._weights, self.log_weights = weights, np.zeros(0)
        self.grow(size)

    def cost(self, size: float) -> float:
        return self._weights.cost * super().cost(size)

    def grow(self, size: int) -> None:
        weights, made = self._weights, [self.log_weights]
        for first in range(self.size, size, weights.batch):
            shape = min(weights.batch, size - first), weights.reference.size
            made.append(weights.at_normal(weights.work.rng.standard_normal(shape)))
        self.log_weights = np.concatenate(made)


class PosteriorRun(WeightedRun):
    """Posterior draws that the reference was not fitted to, and as many more as are needed."""

    power = 1.0

    def __init__(
        self, weights: Weights, draws: np.ndarray, more: MoreDraws, cost: float, thinning: int
    ) -> None:
        self._weights, self._more, self._thinning = weights, more, thinning
        self._cost = cost * thinning
        draws, step = draws[::thinning], weights.batch
        parts = (draws[first : first + step] for first in range(0, len(draws), step))
        self.log_weights = np.concatenate([weights.at_draws(each) for each in parts])

    def cost(self, size: float) -> float:
        return (self._cost + self._weights.cost) * super().cost(size)

    def grow(self, size: int) -> None:
        while (count := min(size - self.size, self._weights.batch, 500)) > 0:
            self._weights.work.spend(count * self._cost)
            draws = self._more(count * self._thinning)[:: self._thinning]
            self.log_weights = np.r_[self.log_weights, self._weights.at_draws(draws)]
