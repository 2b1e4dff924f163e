"""The map that standardizes a hierarchy's effects, given the unknowns that they depend on."""

import itertools

import numpy as np

from pymc_moms.evidence.marginal.maps import Columns, Map, mean_product


class LocationScale(Map):
    """x = location + scale × z, where both may depend on other columns, as in a hierarchy.

    The log scale is linear in the `hyper` columns. The location is quadratic in those, and linear
    in the `others`. With neither, this map just standardizes.

    In a funnel the columns share a scale s that varies widely. The location then also has terms in
    s², as a centred effect has when it is shrunk hard, and in s times each given column, as a
    non-centred one has when the data fix its product with an SD.
    """

    FUNNEL = 0.1
    """The SD of the shared log scale from which it makes a funnel."""

    def __init__(
        self,
        x: np.ndarray,
        score: np.ndarray,
        columns: Columns,
        hyper: np.ndarray,
        others: np.ndarray,
    ) -> None:
        self.columns, self._hyper, self._given = columns, hyper, np.r_[hyper, others]
        pairs = list(itertools.combinations_with_replacement(hyper.tolist(), 2))
        self._pairs, self._shared = np.array(pairs, int).reshape(-1, 2).T, np.zeros(len(hyper))
        own, score = x[:, columns], score[:, columns]
        linear = self._terms(x)[:, : 1 + len(hyper)]
        to_scale = np.linalg.pinv(linear)
        terms, to_location = self._fit_to_draws(x, to_scale)
        for _ in range(3 if len(hyper) else 1):  # Newton's steps on the log likelihood.
            scale = np.exp(linear @ self._log_scale)
            z, slope = (own - terms @ self._location) / scale, score * scale
            variance, stein = mean_product(z, z), np.clip(-mean_product(z, slope), 0.3, 3.0)
            weight = np.minimum(stein**2 / (variance * mean_product(slope, slope)), 1.0)
            variance /= stein**weight
            error = z + weight * variance * slope
            self._location += to_location @ (scale * error)
            self._log_scale[0] += 0.5 * np.log(variance)
            self._log_scale[1:] += np.clip(0.5 * (to_scale[1:] @ (z * error)) / variance, -1, 1)

    def _fit_to_draws(self, x: np.ndarray, to_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the location and the shared scale in turn, by weighted least squares.

        Returns the location's terms, and the matrix that regresses on them.
        """
        own = x[:, self.columns]
        for rounds_left in range(5, -1, -1):
            terms, weight = self._terms(x), np.exp(-x[:, self._hyper] @ self._shared)[:, None]
            to_location = np.linalg.pinv(terms * weight) * weight.T
            self._location = to_location @ own
            residual = (own - terms @ self._location) * weight
            change = to_scale[1:] @ (0.5 * np.log(mean_product(residual.T, residual.T)))
            if np.abs(change).sum() < 0.03 or not rounds_left:
                break
            self._shared += change
        self._log_scale = np.repeat(np.r_[0.0, self._shared][:, None], own.shape[1], axis=1)
        self._log_scale[0] = 0.5 * np.log(mean_product(residual, residual))
        return terms, to_location

    @property
    def _is_funnel(self) -> bool:
        return bool(np.abs(self._shared).sum() > self.FUNNEL)

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """1, the given columns and the products; in a funnel also s times the first two, and s²."""
        linear = np.column_stack([np.ones(len(x)), x[:, self._given]])
        terms = [linear, x[:, self._pairs[0]] * x[:, self._pairs[1]]]
        if self._is_funnel:
            scale = np.exp(x[:, self._hyper] @ self._shared)[:, None]
            terms += [scale * linear, scale**2]
        return np.concatenate(terms, axis=1)

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location and log scale. The columns that they depend on are the same in x and z."""
        terms = self._terms(x if len(self._given) else x[:1])
        return terms @ self._location, terms[:, : len(self._log_scale)] @ self._log_scale

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        location, log_scale = self._at(z)
        own = location + np.exp(log_scale) * z[:, self.columns]
        return self._with(z, own), log_scale.sum(axis=1)

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        location, log_scale = self._at(x)
        own = (x[:, self.columns] - location) * np.exp(-log_scale)
        return self._with(x, own), log_scale.sum(axis=1)

    def score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        own = score[:, self.columns] * np.exp(self._at(z)[1])
        by_term, found = score[:, self.columns] @ self._location.T, self._with(score, own)
        edges = np.cumsum([1 + len(self._given), self._pairs.shape[1]])
        linear, products, funnel = np.split(by_term, edges, axis=1)
        found[:, self._given] += linear[:, 1:]
        found[:, self._hyper] += (own * z[:, self.columns] + 1) @ self._log_scale[1:].T
        for (a, b), slope in zip(self._pairs.T, products.T):
            found[:, a] += slope * z[:, b]
            found[:, b] += slope * z[:, a]
        if self._is_funnel:
            terms = self._terms(z)[:, edges[1] :]
            found[:, self._given] += funnel[:, 1:-1] * terms[:, :1]
            by_log_scale = (funnel * terms).sum(axis=1) + funnel[:, -1] * terms[:, -1]
            found[:, self._hyper] += np.outer(by_log_scale, self._shared)
        return found
