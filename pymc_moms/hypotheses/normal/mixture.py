"""A mixture of normal distributions, over *states*: a model, and the logs of some scales."""

import abc
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.draws import distinct_rows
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
    """By model, for some chosen coefficients: least squares, and their block of (X'X)⁻¹."""

    slopes: np.ndarray
    inverse: np.ndarray
    unexplained: np.ndarray


def regress(
    columns: np.ndarray, response: np.ndarray, included: np.ndarray, chosen: np.ndarray
) -> Regression:
    """Regress a response on the `columns`, stored as rows, that each row of `included` flags."""
    first, number = distinct_rows(included)
    models, count = included[first], len(chosen)
    found = Regression(
        *map(np.zeros, [(len(first), count), (len(first), count, count), len(first)])
    )
    found.unexplained[:] = response @ response
    sizes = models.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike = np.flatnonzero(sizes == size)
        for rows in np.array_split(alike, len(alike) * size * len(response) // BATCH_NUMBERS + 1):
            members = np.nonzero(models[rows])[1].reshape(len(rows), size)
            responses = np.broadcast_to(response, (len(rows), 1, len(response)))
            vectors = np.concatenate([columns[members], responses], axis=1)
            factor = np.linalg.qr(vectors.swapaxes(1, 2), mode="r")
            picked = 1.0 * (members[:, :, None] == chosen)
            solved = np.linalg.solve(factor[:, :size, :size].swapaxes(1, 2), picked)
            found.slopes[rows] = np.einsum("msc,ms->mc", solved, factor[:, :size, size])
            found.inverse[rows] = solved.swapaxes(1, 2) @ solved
            found.unexplained[rows] = (factor[:, size:, size] ** 2).sum(axis=1)
    return Regression(*(each[number] for each in found))
