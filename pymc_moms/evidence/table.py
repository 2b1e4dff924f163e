"""What a fit knows of each unit's Bayes factor, and which new estimates it takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymc_moms.evidence.estimates import Estimate
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Variable
from pymc_moms.numerics import ess

COUNTABLE = 30
"""The changes of an indicator after which its count, and the count's error, mean something."""
CONFLICT = 5.0
"""In standard errors."""
MATERIAL = 0.1
"""A gap between a term's probability and its share of the draws that changes the estimates."""


class Ledger:
    """The rows of the summary, by term or subspace, with the variables in the units' order."""

    def __init__(self, fit: Fit, variables: Sequence[Variable], tables: Sequence[Any]) -> None:
        self.fit, self.variables = fit, variables
        self.rows: list[np.ndarray] = []
        self.edges = [0]
        for variable, table in zip(variables, tables):
            width = variable.terms_per_choice
            self.rows += list(self.edges[-1] + np.arange(len(table)).reshape(-1, width))
            self.edges.append(self.edges[-1] + len(table))

        def column(name: str) -> np.ndarray:
            return np.concatenate([table[name].to_numpy(float) for table in tables])

        self.labels = [label for table in tables for label in table.index]
        self.prior, self.pip, self.changes = column("prior"), column("pip"), column("changes")
        stored = [bayes_factors.read_terms(fit, v.name, len(t)) for v, t in zip(variables, tables)]
        self.log_bf, self.mcse = (np.concatenate(each) for each in zip(*stored))
        doubts = [bayes_factors.read_doubts(fit, v.name, len(t)) for v, t in zip(variables, tables)]
        self.doubts = np.concatenate(doubts)
        self._shares = np.concatenate([v.included.mean(axis=(0, 1)) for v in variables])
        believed = np.isfinite(self.log_bf) | (self.changes >= COUNTABLE)
        self._counted = column("log_bf")
        self._counted_error = np.where(believed, column("log_bf_mcse"), np.inf)
        self._error = np.nan_to_num(self._counted_error, nan=np.inf, posinf=np.inf)
        self._error[(self.prior == 0) | (self.prior == 1)] = 0.0
        self.draws = math.prod(variables[0].values.shape[:2])

    def error(self, unit: int) -> float:
        return float(self._error[self.rows[unit]].max())

    def share(self, unit: int) -> float:
        return float(self.pip[self.rows[unit]].max())

    def names(self, units: Any) -> list[str]:
        return [self.labels[row] for unit in units for row in self.rows[unit]]

    def chains_disagree(self, least: float) -> bool:
        """Whether they lie in different modes, so that no average over their draws is right."""
        return any((ess.r_hat(each.values) > least).any() for each in self.variables)

    def enter(self, unit: int, log_odds: Sequence[Estimate], final: bool = True) -> None:
        """Take estimates that are better than the counts. None, or wrong ones, are a refusal."""
        rows = self.rows[unit]
        usable = bool(log_odds) and all(e.error <= max(1.0, 0.05 * abs(e.value)) for e in log_odds)
        credible = usable and all(map(self._is_credible, rows, log_odds))
        if usable and final:
            agreed = credible and all(map(self._fits_the_draws, rows, log_odds))
            open_rows = rows[self.doubts[rows] != bayes_factors.MODES]
            self.doubts[open_rows] = 0 if agreed else bayes_factors.CONFLICT
        if credible:
            for row, estimate in zip(rows, log_odds):
                if estimate.error < self._error[row]:
                    self.log_bf[row] = estimate.value - logit(self.prior[row])
                    self.mcse[row] = self._error[row] = estimate.error
        elif final:
            self.mcse[rows[np.isnan(self.log_bf[rows])]] = np.inf

    def _is_credible(self, row: int, log_odds: Estimate) -> bool:
        if math.isfinite(self._counted_error[row]):
            gap = log_odds.value - logit(self.prior[row]) - self._counted[row]
            return abs(gap) < CONFLICT * math.hypot(log_odds.error, self._counted_error[row]) + 0.1
        # The chains went there, so it cannot be all but impossible.
        expected = self.draws * expit(3 * log_odds.error - abs(log_odds.value))
        return self.changes[row] == 0 or expected > 1e-4 * self.changes[row] ** 2

    def _fits_the_draws(self, row: int, log_odds: Estimate) -> bool:
        """The share's error is that of a two-state Markov chain that changed so often."""
        pip, share = expit(log_odds.value), self._shares[row]
        own = 2 * min(pip * (1 - pip), share * (1 - share)) / math.sqrt(max(self.changes[row], 1))
        return abs(pip - share) < MATERIAL + 3 * math.hypot(own, pip * (1 - pip) * log_odds.error)

    def doubt_modes(self, rows: np.ndarray | slice = slice(None)) -> None:
        self.doubts[rows] = bayes_factors.MODES

    def store_doubts(self) -> None:
        for each, a, b in zip(self.variables, self.edges, self.edges[1:]):
            bayes_factors.write_doubts(self.fit, each.name, self.doubts[a:b])

    def store(self) -> None:
        self.store_doubts()
        for each, a, b in zip(self.variables, self.edges, self.edges[1:]):
            bayes_factors.write_terms(self.fit, each.name, self.log_bf[a:b], self.mcse[a:b])
