"""A mixture of normal distributions, over *states*: a model, and the logs of some scales."""

import abc
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.space.model_space import ModelSpace

BATCH_NUMBERS = 4_000_000


class States(NamedTuple):
    """A row of flags by term, and a row of log scales, for each state."""

    models: np.ndarray
    scales: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "States":
        return States(self.models[rows], self.scales[rows])


class Conditional(NamedTuple):
    """For each state, its log density and the distribution of the contrasts given it.

    They are N(`mean` + σ `per_sigma`, σ² `covariance`), and σ² is `squares` / χ²(`df`). If `df` is
    None, σ² is `squares`.
    """

    log_density: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    squares: np.ndarray
    df: int | None
    per_sigma: np.ndarray


class NormalMixture(abc.ABC):
    """The distribution of some contrasts of one selectable variable."""

    space: ModelSpace
    terms: np.ndarray
    """The terms that the contrasts are made of."""
    states: States
    """Draws, with any chains end to end."""

    @abc.abstractmethod
    def given(self, states: States) -> Conditional: ...

    def propose_scales(
        self, scales: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New scales, and the log Hastings factor. By default, a random walk in one of them."""
        spread = self.states.scales[:1000].std(axis=0)
        moved, rows = scales.copy(), np.arange(len(scales))
        chosen = rng.integers(scales.shape[1], size=len(rows))
        moved[rows, chosen] += 2 * spread[chosen] * rng.standard_normal(len(rows))
        return moved, np.zeros(len(rows))

    def relevance(self) -> np.ndarray:
        """By term, a weight for how much a constraint on the contrasts may change its odds."""
        return np.isin(np.arange(len(self.space.names)), self.terms) * 1.0


class Regression(NamedTuple):
    """By model, for some chosen coefficients: least squares, and their block of (XᵀX)⁻¹."""

    slopes: np.ndarray
    inverse: np.ndarray
    unexplained: np.ndarray


class Regressions:
    """Regressions of a response on subsets of some `columns`, which are stored as rows."""

    def __init__(self, columns: np.ndarray, response: np.ndarray, chosen: np.ndarray) -> None:
        self._columns, self._response, self._chosen = columns, response, chosen
        self._known: dict[bytes, np.ndarray] = {}

    def __call__(self, included: np.ndarray) -> Regression:
        """The regression on the columns that each row flags. Chains often return to a model."""
        keys, count = list(map(bytes, np.packbits(included, axis=1))), len(self._chosen)
        if len(self._known) * (count**2 + len(keys[0]) + 50) > BATCH_NUMBERS:
            self._known.clear()
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            self._known |= zip(new, self._solve(included[list(new.values())]))
        found = np.array([self._known[key] for key in keys])
        inverse = found[:, count:-1].reshape(len(keys), count, count)
        return Regression(found[:, :count], inverse, found[:, -1])

    def _solve(self, models: np.ndarray) -> np.ndarray:
        """The fields of a `Regression` in a row for each model, by QR of all of one size."""
        response, count, sizes = self._response, len(self._chosen), models.sum(axis=1)
        found = np.zeros((len(models), count + count**2 + 1))
        found[:, -1] = response @ response
        for size in np.unique(sizes[sizes > 0]).tolist():
            alike = np.flatnonzero(sizes == size)
            batches = min(len(alike) * size * len(response) // BATCH_NUMBERS + 1, len(alike))
            for rows in np.array_split(alike, batches):
                members = np.nonzero(models[rows])[1].reshape(len(rows), size)
                responses = np.broadcast_to(response, (len(rows), 1, len(response)))
                vectors = np.concatenate([self._columns[members], responses], axis=1)
                factor: Any = np.linalg.qr(vectors.swapaxes(1, 2), mode="r")
                picked = 1.0 * (members[:, :, None] == self._chosen)
                solved = np.linalg.solve(factor[:, :size, :size].swapaxes(1, 2), picked)
                found[rows, :count] = np.einsum("msc,ms->mc", solved, factor[:, :size, size])
                found[rows, count:-1] = (solved.swapaxes(1, 2) @ solved).reshape(
                    len(rows), count**2
                )
                found[rows, -1] = (factor[:, size:, size] ** 2).sum(axis=1)
        return found
