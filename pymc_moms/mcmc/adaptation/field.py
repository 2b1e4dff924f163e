"""Measuring a model's curvature in the coordinates y of `state.latent`, as sparse matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.latent import LEAST_SD

STEP = 1e-3
"""The length of a finite difference, in conditional SDs."""
NOISE = 1e-8
"""A partial correlation below this is rounding error."""
_CHUNK = 256


class Prior(NamedTuple):
    """The levels' priors at one point, as if they were Normal."""

    basis: sparse.csc_array
    """A point is this matrix times y, which goes on with the border and the scales as they are."""
    distance: np.ndarray
    precision: np.ndarray
    """With `distance`, by entry: how far an effect is from its location, and 1 / sd²."""
    coupling: sparse.csc_array
    """What correlations add to the precision of y."""


class Field:
    """The coordinates y around a whole point, in which `effects` are the entries that take part.

    `sd` has the conditional SDs by position. The methods move `chain.target.trial`.

    Attributes
    ----------
    centred, unit_precision
        By entry: whether it is centred, and the precision of its prior if its SD is 1.
    differences
        Pairs of positions: an effect that the model sums, and the one before it.
    distances
        R, by entry and position.
    point, y
        The whole point, and its coordinates.
    """

    def __init__(self, chain: Chain, point: np.ndarray, sd: np.ndarray, effects: np.ndarray):
        self.chain, self.point, self.size = chain, point, len(sd)
        self.positions = chain.levels.hierarchy.effects
        self.centred, self.unit_precision = np.ones(len(effects), bool), effects * 1.0
        for level, layer in zip(chain.density.levels, chain.levels.layers):
            self.centred[layer.entries] = level.centred or not effects[layer.entries].any()
            shape = chain.positions[level.effects].shape
            self.unit_precision[layer.entries] /= np.broadcast_to(level.unit, shape).ravel() ** 2
        self._steps = STEP * np.maximum(np.where(sd > 0, sd, 1e-3), 0.01 * np.abs(point[: len(sd)]))
        self._multiplier = self.multiplier(point)
        self.differences = np.zeros((0, 2), int)
        for level, layer in zip(chain.density.levels, chain.levels.layers):
            if effects[layer.entries].any():
                self._find_sums(chain.positions[level.effects])
        self.y = point[: self.size] / self._multiplier
        for later, earlier in self.differences.tolist():
            self.y[later] += self.y[earlier]
        self.distances = self._distances()

    def _table(self, point: np.ndarray) -> np.ndarray:
        """The locations and scales by entry."""
        self.chain.put(point)
        location, scale = self._locations(), self.chain.levels.hierarchy.location_scale[1]
        return np.array([location, np.copysign(abs(scale).clip(LEAST_SD, 1 / LEAST_SD), scale)])

    def multiplier(self, point: np.ndarray) -> np.ndarray:
        """By position: what a non-centred effect is, over its centred form."""
        found = np.ones(self.size)
        found[self.positions[~self.centred]] = self._table(point)[1, ~self.centred]
        return found

    def _basis(self, multiplier: np.ndarray, differences: np.ndarray) -> sparse.csc_array:
        basis = sparse.csc_array(sparse.diags(multiplier))
        while len(differences):  # A sum of sums lists its pairs twice.
            first = np.unique(differences[:, 0], return_index=True)[1]
            pairs = sparse.csc_array((np.ones(len(first)), differences[first].T), basis.shape)
            basis, differences = basis - basis @ pairs, np.delete(differences, first, axis=0)
        return basis

    def _find_sums(self, positions: np.ndarray) -> None:
        """Sum these effects once or twice along an axis, if that makes the curvature sparse."""
        options = [self.differences]
        for along in (np.moveaxis(positions, axis, 0) for axis in range(positions.ndim)):
            pairs = np.column_stack([along[1:].ravel(), along[:-1].ravel()])
            options += [np.vstack([self.differences, *[pairs] * times]) for times in (1, 2)]
        middle, counts = positions[tuple(n // 2 for n in positions.shape)], []
        for differences in options:
            basis = self._basis(self._multiplier, differences)
            column = basis.T @ self._derivatives(self._gradient, self.point, basis[:, [middle]])
            column = abs(column.toarray()[:, 0])
            counts.append(np.count_nonzero(column[positions] > 100 * NOISE * column[middle]))
        if 2 * min(counts) < counts[0]:
            self.differences = options[np.argmin(counts)]

    def _distances(self) -> sparse.csc_array:
        chain = self.chain
        parents = [chain.positions[v].ravel() for each in chain.density.parents for v in each[0]]
        moved = np.unique(np.concatenate([np.zeros(0, int), *parents]))
        identity = sparse.csc_array(sparse.identity(self.size))
        found = identity[self.positions]
        if len(moved):
            slopes = self._derivatives(self._locations, self.point, identity[:, moved])
            found = found - slopes @ identity[moved]
        rows = sparse.diags((self.unit_precision > 0) / self._multiplier[self.positions])
        return sparse.csc_array(rows @ found @ self._basis(self._multiplier, self.differences))

    def _locations(self) -> np.ndarray:
        assert self.chain.levels.function is not None
        self.chain.levels.function()
        return self.chain.levels.hierarchy.location_scale[0]

    def _gradient(self) -> np.ndarray:
        worked = self.chain.gradient is not None and self.chain.gradient()
        return self.chain.results[0, :-1] if worked else np.full(self.size, np.nan)

    def _derivatives(
        self, function: Callable[[], np.ndarray], point: np.ndarray, directions: sparse.csc_array
    ) -> sparse.csc_array:
        """A function's derivative along each column, by central differences."""
        self.chain.put(point)
        trial, here, found = self.chain.target.trial, point[: self.size], []
        for first in range(0, directions.shape[1], _CHUNK):
            steps = directions[:, first : first + _CHUNK].T.toarray()
            lengths = 1 / abs(steps / self._steps).max(axis=1, keepdims=True)
            changes = []
            for step in steps * lengths:
                np.add(here, step, out=trial)
                above = function().copy()
                np.subtract(here, step, out=trial)
                changes.append(above - function())
            found.append(sparse.csr_array(changes / (2 * lengths)))
        return sparse.csc_array(sparse.vstack(found).T)

    def shifted(self, position: int, shift: float) -> np.ndarray:
        """The whole point with one scale changed, and the same y."""
        point = self.point.copy()
        point[position] += shift
        point[: self.size] *= self.multiplier(point) / self._multiplier
        return point

    def prior(self, point: np.ndarray) -> Prior:
        (location, scale), multiplier = self._table(point), self.multiplier(point)
        distance = (point[self.positions] - location) / multiplier[self.positions]
        precision = self.unit_precision * scale ** np.where(self.centred, -2.0, 2.0)
        basis = self._basis(multiplier, self.differences)
        first, second, place = self.chain.levels.pairs
        excess = self.chain.levels.hierarchy.precisions[place] - (first == second)
        at = self.positions[first], self.positions[second]
        coupling = sparse.csc_array((excess * scale[first] * scale[second], at), basis.shape)
        return Prior(basis, np.where(precision > 0, distance, 0.0), precision, coupling)

    def times(self, point: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the Hessian times a vector: the part of the levels' priors, and the rest."""
        prior = self.prior(point)
        direction = sparse.csc_array((prior.basis @ vector)[:, None])
        whole = prior.basis.T @ self._derivatives(self._gradient, point, direction).toarray()[:, 0]
        own = self.distances.T @ (prior.precision * (self.distances @ vector))
        own += prior.coupling @ vector
        return own, -whole - own

    def expand(self, point: np.ndarray, used: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        """H and b at the `used` positions, where b'y − y'Hy / 2 is all but the levels' priors."""
        prior, distances = self.prior(point), self.distances[:, used]
        basis = prior.basis[:, used]
        whole = -basis.T @ self._derivatives(self._gradient, point, basis)
        matrix = 0.5 * (whole + whole.T) - distances.T @ sparse.diags(prior.precision) @ distances
        matrix -= prior.coupling[used][:, used]
        matrix, diagonal = sparse.coo_array(matrix), abs(whole.diagonal())
        # Where the data's part is lost beside the prior's, its whole row goes.
        informed = abs(matrix.diagonal()) > 1e3 * NOISE * diagonal
        kept = informed[matrix.row] & informed[matrix.col]
        kept &= ~(abs(matrix.data) < NOISE * np.sqrt(diagonal[matrix.row] * diagonal[matrix.col]))
        entries = matrix.data[kept], (matrix.row[kept], matrix.col[kept])
        matrix = sparse.csc_array(entries, matrix.shape)
        self.chain.put(point)
        slope = basis.T @ self._gradient() + distances.T @ (prior.precision * prior.distance)
        slope += (prior.coupling @ self.y)[used]
        return matrix, informed * slope + matrix @ self.y[used]
