"""Cheap flips, in numbers: the predictor's values and slopes at the chain's present state.

The slopes are measured, not derived: for an affine expression a unit step gives them exactly.
They may depend on what other steps move, as in ``theta @ loadings.T``. So each draw checks them,
and measures again if need be, stepping all coefficients with disjoint rows at once.
"""

from typing import Any

import numpy as np
import scipy.sparse

from pymc_moms.backend.shortcut import Shortcut
from pymc_moms.mcmc.state.target import Predictor
from pymc_moms.priors.symbolic import Tensor

MOST_COLOURS = 64
MOST_SURVEYS = 6

NO_PREDICTOR = Predictor(*(np.zeros(0, kind) for kind in (int, int, float, float, int, int, float)))


class PredictorKeeper:
    def __init__(
        self,
        shortcut: Shortcut,
        buffers: dict[Tensor, np.ndarray],
        coefficients: np.ndarray,
        output: np.ndarray,
    ) -> None:
        """`coefficients` is the part of the buffers that holds them, as one vector."""
        self.shortcut, self.coefficients, self.output = shortcut, coefficients, output
        shapes = shortcut.shapes(*buffers.values())
        self.edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        storage = np.zeros(self.edges[-1])
        pieces = np.split(storage, self.edges[1:-1])
        self.values = storage[: self.edges[len(shortcut.predictors)]]
        self.prepare = shortcut.prepare.bind(buffers, pieces)
        self.buffers = buffers | {shortcut.which: np.zeros(1, np.int64)}
        for leaf, piece, shape in zip(shortcut.predictors + shortcut.parameters, pieces, shapes):
            self.buffers[leaf] = piece if leaf.ndim == 1 else piece.reshape(shape)
        self.slopes: Any = None
        self.colours: list[np.ndarray] | None = None
        self.surveys = 0

    def _at(self, coefficients: np.ndarray) -> np.ndarray:
        self.coefficients[:] = coefficients
        return self.values.copy() if self.prepare() else np.full_like(self.values, np.nan)

    def update(self) -> Predictor:
        """The predictor at the buffers' present values, or none if it cannot be trusted there."""
        if self.surveys > MOST_SURVEYS:
            return NO_PREDICTOR
        now = self.coefficients.copy()
        usable = self.slopes is not None and (
            self._agrees(now) or (self._recolour() and self._agrees(now))
        )
        if not usable:
            self._survey()
            usable = self._agrees(now)
        self.coefficients[:] = now
        return self.predictor if usable else NO_PREDICTOR

    def _agrees(self, now: np.ndarray) -> bool:
        """Whether the slopes predict a step in every coefficient. Leaves the values at `now`."""
        stepped, values = self._at(now + self.test), self._at(now)
        error = np.abs(stepped - values - self.expected)
        return bool((error <= 1e-9 * (np.abs(values) + np.abs(self.expected) + 1)).all())

    def _survey(self) -> None:
        """Measure every coefficient's slopes by itself."""
        self.surveys += 1
        step = np.zeros(len(self.coefficients))
        base, rows, slopes = self._at(step), [], []
        for j in range(len(step)):
            step[j] = 1024.0
            change = (self._at(step) - base) / step[j]
            step[j] = 0.0
            touched = np.flatnonzero(change)
            rows.append(np.arange(len(base)) if 2 * len(touched) > len(base) else touched)
            slopes.append(change[rows[-1]])
        starts = np.cumsum([0, *map(len, rows)])
        layout = np.concatenate(slopes), np.concatenate(rows), starts
        self.slopes = scipy.sparse.csc_array(layout, shape=(len(base), len(step)))
        self.colours = None
        self._bind(starts, layout[1])
        self._expect()

    def _bind(self, starts: np.ndarray, rows: np.ndarray) -> None:
        pattern = scipy.sparse.csc_array(
            (np.ones(len(rows), bool), rows, starts), self.slopes.shape
        )
        for term in self.shortcut.row_terms:
            blocks = [pattern[self.edges[k] : self.edges[k + 1]] for k in term.predictors]
            union = sum(blocks[1:], blocks[0]).tocsc()
            self.buffers[term.starts] = union.indptr.astype(np.int64)
            self.buffers[term.rows] = union.indices.astype(np.int64)
        self.touched = self.shortcut.touched.bind(self.buffers, [self.output])
        which, saved = self.buffers[self.shortcut.which], np.zeros_like(self.values)
        self.predictor = Predictor(
            self.touched.table, which, self.values, saved, starts, rows, self.slopes.data
        )

    def _expect(self) -> None:
        largest = abs(self.slopes).max(axis=0).toarray().ravel()
        wobble = np.random.default_rng(0).uniform(0.5, 1.0, len(largest))
        self.test = wobble / np.where(largest > 0, largest, 1.0)
        self.expected = self.slopes @ self.test

    def _recolour(self) -> bool:
        """Measure the slopes again within the known rows. False if that takes too many steps."""
        starts, rows = self.predictor.starts, self.predictor.rows
        if self.colours is None:
            self.colours = _colour(starts, rows, len(self.values))
        if not self.colours:
            return False
        base = self._at(np.zeros(len(self.coefficients)))
        for members in self.colours:
            entries = np.repeat(members, np.diff(starts))
            self.slopes.data[entries] = (self._at(1024.0 * members) - base)[rows[entries]] / 1024.0
        self._expect()
        return True


def _colour(starts: np.ndarray, rows: np.ndarray, length: int) -> list[np.ndarray]:
    """Sets of coefficients with no row in common, as masks; none if too many are needed."""
    taken: list[np.ndarray] = []
    colour = np.zeros(len(starts) - 1, int)
    for j, own in enumerate(np.split(rows, starts[1:-1])):
        colour[j] = next((c for c, used in enumerate(taken) if not used[own].any()), len(taken))
        if colour[j] == MOST_COLOURS:
            return []
        if colour[j] == len(taken):
            taken.append(np.zeros(length, bool))
        taken[colour[j]][own] = True
    return [colour == c for c in range(len(taken))]
