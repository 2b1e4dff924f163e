"""One group's fundamental domain: the points that are nearer to a pivot than their images are.

This is pivotal reordering (Marin, Mengersen and Robert, 2005). Any distance gives an exact
fundamental domain if it has no ties. Ours is that of a diagonal Gaussian fitted to the folded
draws, which makes them compact.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from pymc_moms.evidence.marginal.symmetry.groups import Group

REFINEMENTS = 10
TOUCHING = 1.6
"""Draws reach a wall if their mean distance from it is under this many SDs (half-normal: 1.3)."""
SWITCHING = 0.2
"""The least share of successive draws that change labelling in a chain that moves freely."""


class Cell:
    """A fundamental domain that depends only on the `usable` coordinates.

    `draws` are in the order of sampling. Half of them fit the pivot. The other half tell
    whether the chain moves freely among the images (`free`), so that folding gains nothing.
    """

    def __init__(
        self, group: Group, usable: np.ndarray, circular: np.ndarray, draws: np.ndarray
    ) -> None:
        self.group = group
        columns = np.flatnonzero(usable[group.table].all(axis=0))
        self.table, self.signs = group.table[:, columns], group.signs[:, columns]
        self.angles = circular[self.table[0]]
        self.signed = np.append(np.isin(columns, group.flipped), np.zeros(self.angles.sum(), bool))
        self.centre = np.zeros(len(self.signed))
        features = self._features(draws)
        # Centring spares the expanded squares of `_match` from cancellation.
        self.centre = np.where(self.signed, 0, features.mean(axis=(0, 1)))
        features -= self.centre
        self._fit(features[::2])
        self.free = len(draws) >= 40 and self._is_free(features[1::2])

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `order` and `flips` with which the group takes each point into the domain."""
        return self._match(self._features(points))

    def _features(self, points: np.ndarray) -> np.ndarray:
        """(n, K, m): what each label owns, with an angle as its cosine and sine."""
        values = points[:, self.table] * self.signs
        if self.angles.any():
            angles = values[..., self.angles]
            values[..., self.angles] = np.cos(angles)
            values = np.concatenate([values, np.sin(angles)], axis=-1)
        return values - self.centre

    def _match(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, labels, width = features.shape
        flat, slopes = features.reshape(-1, width), self.weights * self.pivot
        signed = flat[:, self.signed] @ slopes[:, self.signed].T
        costs = flat**2 @ self.weights.T / 2 - flat @ (slopes * ~self.signed).T - abs(signed)
        costs += (slopes * self.pivot).sum(axis=1) / 2
        costs = np.nan_to_num(costs, posinf=1e300, neginf=-1e300).reshape(count, labels, labels)
        costs[:, ~self.group.exchangeable] = np.inf
        # If no two of the pivot's labels have the same nearest label, no assignment is better.
        order = costs.argmin(axis=1)
        for row in np.flatnonzero((np.sort(order, axis=1) != np.arange(labels)).any(axis=1)):
            order[row] = linear_sum_assignment(costs[row].T)[1]
        chosen = signed.reshape(costs.shape)[np.arange(count)[:, None], order, np.arange(labels)]
        return order, np.where(chosen < 0, -1.0, 1.0)

    def _folded(self, features: np.ndarray, order: np.ndarray, flips: np.ndarray) -> np.ndarray:
        folded = features[np.arange(len(features))[:, None], order]
        folded[..., self.signed] *= flips[..., None]
        return folded

    def _fit(self, features: np.ndarray) -> None:
        # Successive draws mostly share a labelling, so their differences show one mode's width.
        steps = np.diff(features, axis=0, append=features[-1:])
        floor = 1e-12 * (features**2).mean(axis=(0, 1)) + 1e-100
        self.pivot = features[-1]
        self.weights = np.ones_like(self.pivot) / ((steps**2).mean(axis=(0, 1)) + floor)
        previous = None
        for _ in range(REFINEMENTS):
            folded = self._folded(features, *self._match(features))
            if previous is not None and np.array_equal(folded, previous):
                break
            self.pivot, previous = folded.mean(axis=0), folded
            self.weights = 1 / (folded.var(axis=0) + floor)

    def _is_free(self, features: np.ndarray) -> bool:
        """Whether the draws keep changing their labelling, and no gap lies between the images.

        Folding is never wrong, so any doubt gives False. The density between two images would
        be no guide: where all of a factor's scores are 0 it is high, and has no mass.
        """
        order, flips = self._match(features)
        folded, exchangeable = self._folded(features, order, flips), self.group.exchangeable
        visits = (order[:, :, None] == np.arange(self.group.labels)).mean(axis=0)
        switches = (order[1:] != order[:-1]).mean(axis=0)[exchangeable.sum(axis=1) > 1]
        even = visits * exchangeable.sum(axis=1) > 0.2
        if switches.min() < SWITCHING or not even[exchangeable].all():
            return False
        slopes = self.pivot / (1 / self.weights).mean(axis=0)
        if self.signed.any():
            heights = (folded * slopes)[..., self.signed].sum(axis=-1)
            switches = (flips[1:] != flips[:-1]).mean(axis=0)
            if switches.min() < SWITCHING or not _touch(heights).all():
                return False
        # Swaps generate all the permutations of the labels that they connect.
        products = folded @ slopes.T
        gaps = np.einsum("nkk->nk", products)[:, :, None] - products
        walls = _touch(gaps + gaps.swapaxes(1, 2)) & exchangeable
        return bool(connected_components(walls)[0] == connected_components(exchangeable)[0])


def _touch(distances: np.ndarray) -> np.ndarray:
    """Whether draws at these distances from a wall come right up to it."""
    return distances.mean(axis=0) < TOUCHING * distances.std(axis=0)
