"""Invertible maps that make draws more nearly standard normal, fitted to them and their scores.

A *score* s is the gradient of the log density. Stein's identity, E[f s + f′] = 0, makes it a
control variate for every moment. For a normal distribution that removes all sampling error, so a
nearly normal one is fitted well from few draws, in however many dimensions. Arrays have a row for
each draw. A poor map costs precision, never correctness.
"""

import abc

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.special import expit

Columns = np.ndarray | slice


class Map(abc.ABC):
    """A map from z, which should be standard normal, to x. It changes only its `columns`."""

    columns: Columns = slice(None)

    @abc.abstractmethod
    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The points x, and log det dx/dz."""

    @abc.abstractmethod
    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The points z, and log det dx/dz."""

    @abc.abstractmethod
    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The score of z, from that of the corresponding x."""

    def _with(self, whole: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A copy of `whole`, with `own` in this map's columns."""
        if own.shape == whole.shape and isinstance(self.columns, slice):
            return own
        whole = whole.copy()
        whole[:, self.columns] = own
        return whole


def mean_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean of a × b in each column."""
    return np.einsum("ij,ij->j", a, b) / len(a)


class Softplus(Map):
    """x = end + width × log(1 + exp z), for columns whose density stops at an end.

    The width is negative for an upper end.
    """

    def __init__(self, columns: np.ndarray, end: np.ndarray, width: np.ndarray) -> None:
        self.columns, self._end, self._width = columns, end, width

    def _log_det(self, own: np.ndarray) -> np.ndarray:
        return (np.log(np.abs(self._width)) - np.logaddexp(0, -own)).sum(axis=1)

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = z[:, self.columns]
        return self._with(z, self._end + self._width * np.logaddexp(0, own)), self._log_det(own)

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance = (x[:, self.columns] - self._end) / self._width
        own = distance + np.log(-np.expm1(-distance))
        return self._with(x, own), self._log_det(own)

    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        slope = expit(z[:, self.columns])
        return self._with(score, score[:, self.columns] * self._width * slope + 1 - slope)


class Affine(Map):
    """x = mean + z @ matrix, which gives the columns any covariance."""

    def __init__(self, columns: Columns, mean: np.ndarray, matrix: np.ndarray) -> None:
        self.columns, self._mean, self._matrix = columns, mean, matrix
        self._inverse, self._log_det = np.linalg.inv(matrix), float(np.linalg.slogdet(matrix)[1])

    @classmethod
    def candidates(cls, x: np.ndarray, score: np.ndarray, columns: Columns) -> list[Map]:
        """The maps to two normal distributions: one from the draws alone, and one with the scores.

        With C the covariance of the draws and G that of the scores, the second has the covariance S
        that solves S G S = C. It minimizes the Fisher divergence, as in Seyboldt's nutpie.
        """
        x, score = x[:, columns], score[:, columns]
        mean, mean_score = x.mean(axis=0), score.mean(axis=0)
        centred = x - mean
        covariance = centred.T @ centred / len(x) + 1e-12 * np.eye(len(mean))
        factor = scipy.linalg.cholesky(covariance, check_finite=False)
        whitened = (score - mean_score) @ factor.T
        values, vectors = np.linalg.eigh(whitened.T @ whitened / len(x))
        matrix = (vectors * np.maximum(values, 1e-4) ** -0.25) @ vectors.T @ factor
        corrected = mean + mean_score @ matrix.T @ matrix
        return [cls(columns, mean, factor), cls(columns, corrected, matrix)]

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        return self._with(z, self._mean + z[:, self.columns] @ self._matrix), self._log_det

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        return self._with(x, (x[:, self.columns] - self._mean) @ self._inverse), self._log_det

    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        return self._with(score, score[:, self.columns] @ self._matrix.T)


class Neighbours(Map):
    """Each column regressed on a few earlier ones (Vecchia, 1988), for too many for a dense matrix.

    The covariance of the scores is the mean precision matrix, so it shows which columns depend on
    each other directly: a group's intercept and slope, or a random walk's successive values.
    """

    MOST, BLOCK, SIGNIFICANT = 5, 500, 5.5

    def __init__(self, x: np.ndarray, score: np.ndarray) -> None:
        unit = (score / np.sqrt(mean_product(score, score) * len(score))).astype(np.float32)
        series, size = np.ascontiguousarray(x.T), x.shape[1]
        matrix = scipy.sparse.lil_array((size, size))
        matrix.setdiag(1.0)
        for first in range(0, size, self.BLOCK):
            last = min(first + self.BLOCK, size)
            ties = np.tril(np.abs(unit[:, first:last].T @ unit[:, :last]), first - 1)
            for j, row in enumerate(ties, first):
                if len(near := np.flatnonzero(row > self.SIGNIFICANT / np.sqrt(len(x)))):
                    near = near[np.argsort(-row[near])[: self.MOST]]
                    given = series[near]
                    slopes = np.linalg.solve(given @ given.T, given @ series[j])
                    sd = np.sqrt(np.mean((series[j] - slopes @ given) ** 2))
                    matrix[j, np.r_[j, near]] = np.r_[1.0, -slopes] / sd
        self._matrix, self._log_det = matrix.tocsr(), -float(np.log(matrix.diagonal()).sum())
        self._factor = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        return self._factor.solve(z.T).T, self._log_det

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        return np.ascontiguousarray((self._matrix @ x.T).T), self._log_det

    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        return self._factor.solve(score.T, "T").T


class Skew(Map):
    """x = z + c (√(4 + z²) − its mean), a hyperbola that gives each column its third moment."""

    MEAN, SKEWNESS_PER_C, LARGEST_C = 2.2173, 1.15, 0.7

    def __init__(self, x: np.ndarray, score: np.ndarray) -> None:
        hermite, mean = x * x - 1, x.mean(axis=0)
        stein = mean_product(hermite, score) + 2 * mean
        weight = 1 / np.maximum(mean_product(score, score), 1.0)  # A noisy score counts for less.
        skewness = mean_product(hermite, x) - 2 * mean + weight * stein
        self._c = np.clip(skewness / self.SKEWNESS_PER_C, -self.LARGEST_C, self.LARGEST_C)

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(4 + z * z)
        return z + self._c * (root - self.MEAN), np.log(1 + self._c * z / root).sum(axis=1)

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, rest = x + self._c * self.MEAN, 1 - self._c**2
        z = (y - self._c * np.sqrt(y * y + 4 * rest)) / rest
        return z, np.log(1 + self._c * z / np.sqrt(4 + z * z)).sum(axis=1)

    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        square = 4 + z * z
        root = np.sqrt(square)
        slope = 1 + self._c * z / root
        return score * slope + 4 * self._c / (square * root * slope)
