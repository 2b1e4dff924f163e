"""The posteriors of `linear`, as mixtures over the model and its g's."""

from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import FIXED, JZS, Mixing
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.hypotheses.normal.mixture import Conditional, NormalMixture, Regressions, States
from pymc_moms.hypotheses.regions import product
from pymc_moms.linear.factorial import conditional
from pymc_moms.linear.factorial.stored import StoredSums


class Rows(NamedTuple):
    """Contrasts of one variable: the weights of its elements and of σ, and the constants."""

    weights: np.ndarray
    per_sigma: np.ndarray
    constant: np.ndarray


class LinearPosterior(NormalMixture):
    """A linear model under a mixture of g-priors (Liang et al., 2008)."""

    def __init__(self, variable: TermSelection, rows: Rows) -> None:
        self.space, self._mixing, self._rows = variable.space, Mixing(*variable.mixing), rows
        self._columns, length = (
            variable.constants[f"beta_{k}"].values for k in ("columns", "length")
        )
        self._chosen, self._unit = np.flatnonzero(rows.weights.any(axis=0)), length[-1]
        self._weights = (rows.weights / length[:-1])[:, self._chosen]
        self.terms = np.unique(self.space.term[self._chosen])
        self._regress = Regressions(self._columns[:-1], self._columns[-1], self._chosen)
        models = np.concatenate(variable.included)
        g = np.zeros(0) if self._mixing.kind == FIXED else variable.array("beta_g").values
        self.states = States(models, np.log(g).reshape(len(models), g.size // len(models)))

    def _log_prior(self, log_g: np.ndarray) -> np.ndarray:
        kind, scale, a, _ = self._mixing
        if kind == JZS:
            return -0.5 * log_g - scale * np.exp(-log_g)
        return log_g - 0.5 * a * np.log1p(np.exp(log_g) / scale)

    def given(self, states: States) -> Conditional:
        included, df = states.models[:, self.space.term], self._mixing.rows - 1
        fitted = self._regress(included)
        log_density, g = (
            self.space.log_weight(states.models),
            np.full(len(included), self._mixing.scale),
        )
        if states.scales.size:
            log_density, g = (
                log_density + self._log_prior(states.scales[:, 0]),
                np.exp(states.scales[:, 0]),
            )
        squares, shrinkage = (1 + g * fitted.unexplained) / (1 + g), (g / (1 + g))[:, None]
        log_density -= 0.5 * (included.sum(axis=1) * np.log1p(g) + df * np.log(squares))
        mean = self._unit * shrinkage * fitted.slopes @ self._weights.T + self._rows.constant
        covariance = shrinkage[..., None] * (self._weights @ fitted.inverse @ self._weights.T)
        squares *= self._unit**2
        return Conditional(log_density, mean, covariance, squares, df, self._rows.per_sigma)

    def relevance(self) -> np.ndarray:
        # A predictor stands in for a constrained one as far as they are correlated.
        shared = ((self._columns[:-1] @ self._columns[self._chosen].T) ** 2).max(axis=1, initial=0)
        return np.bincount(self.space.term, shared**2) / self.space.width


class AnovaPosterior(NormalMixture):
    """An ANOVA (Rouder et al., 2012). The g of a term that is out follows its prior."""

    def __init__(
        self, variable: TermSelection, sums: StoredSums, rows: Rows, rng: np.random.Generator
    ) -> None:
        self.space, self._sums, self._rows = variable.space, sums, rows
        self._weights = np.ascontiguousarray(product(rows.weights, sums.basis))
        self.terms = np.unique(sums.design.term[self._weights.any(axis=0)])
        self._work, models = (
            conditional.new_workspace(sums.design),
            np.concatenate(variable.included),
        )
        unused = -np.log(rng.chisquare(1, sums.log_g.shape))
        self.states = States(models, np.where(sums.design.active(models), sums.log_g, unused))

    def given(self, states: States) -> Conditional:
        design, spread, found = self._sums.design, self._sums.spread, np.empty((2, len(states[0])))
        models, log_g = map(np.ascontiguousarray, states)
        mean, covariance = conditional.solve_contrasts(
            design, models, log_g, self._weights, self._work, found
        )
        log_density = self.space.log_weight(models) + conditional.log_prior(log_g).sum(axis=1)
        log_density += conditional.log_bayes_factor(design.rows, *found)
        mean, squares = spread * mean + self._rows.constant, spread**2 * found[1]
        df = design.rows - 1
        return Conditional(log_density, mean, covariance, squares, df, self._rows.per_sigma)
