"""The table of estimates: each term's best Bayes factor so far, and the rules for a new one."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pymc_moms.evidence import counts, store
from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.estimator import Count
from pymc_moms.fit.kinds.base import Variable
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.variables import in_choice_order

COUNTABLE = 30
"""The changes of an indicator after which its count, and the count's error, mean something."""
CONFLICT_SIGMAS = 5.0
"""An estimate that is so many standard errors from the count is refused."""
MATERIAL_GAP = 0.1
"""A gap between a term's probability and its share of the draws that puts the draws in doubt."""


class EstimateTable:
    """The rows of a fit's summary, by choice: one for a term, and one for each subspace."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = in_choice_order(variables)
        self.fit, self.draws = variables[0].fit, math.prod(variables[0].values.shape[:2])
        self._edges = np.cumsum([0, *(len(each.prior) for each in self.variables)])
        spans = zip(self.variables, self._edges, self._edges[1:])
        starts = [np.arange(first, end, each.terms_per_choice) for each, first, end in spans]
        self._starts = np.concatenate([*starts, self._edges[-1:]])

        where = [(self.fit, each.name, len(each.prior)) for each in self.variables]
        self.log_bf, self.mcse = np.hstack([store.read_terms(*each) for each in where])
        self.flags = np.concatenate([store.read_flags(*each) for each in where])
        self._prior = np.concatenate([each.prior for each in self.variables])
        # The estimators of `linear` know each model's weight, so a short chain cannot refute them.
        only = variables[0]
        self._cross_check = only.method is None
        if isinstance(only, TermSelection) and only.exact is None and not self._cross_check:
            known = counts.by_batch_means(only)
            error = np.where(np.isnan(self.log_bf), known["log_bf_mcse"], self.mcse)
        else:
            known = pd.concat([counts.of_terms(each) for each in self.variables])
            believed = np.isfinite(self.log_bf) | (known["changes"] >= COUNTABLE)
            error = np.where(believed & (self.flags == 0), known["log_bf_mcse"], np.inf)
        self._known = {str(name): column.to_numpy() for name, column in known.items()}
        self._first_error = np.where(np.isnan(error), np.inf, error)
        self._error = np.where(np.isin(self._prior, [0, 1]), 0.0, self._first_error)
        self.probabilities = np.maximum.reduceat(self._known["pip"], self._starts[:-1])
        """By choice, the posterior probability of the term or of the likeliest subspace."""

    @property
    def errors(self) -> np.ndarray:
        """By choice, the largest standard error of its log Bayes factors."""
        return np.maximum.reduceat(self._error, self._starts[:-1])

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.concatenate([each.included.mean(axis=(0, 1)) for each in self.variables])

    @property
    def labels(self) -> list[str]:
        return [label for each in self.variables for label in each.terms]

    def rows(self, choice: int) -> np.ndarray:
        return np.arange(self._starts[choice], self._starts[choice + 1])

    def count(self, choice: int) -> Count:
        return Count(float(self.probabilities[choice]), float(self._error[self.rows(choice)].max()))

    def enter(self, choice: int, estimates: Iterable[Estimate]) -> None:
        """Take a choice's estimated log odds if they improve on its counts, or note a refusal."""
        rows = self.rows(choice)
        log_odds, errors = np.reshape([(each.value, each.error) for each in estimates], (-1, 2)).T
        usable = len(errors) > 0 and _is_usable(log_odds, errors).all()
        credible = usable and self._is_credible(rows, log_odds, errors).all()
        if usable and self._cross_check:
            agreed = credible and self._fits_the_draws(rows, log_odds, errors).all()
            open_rows = rows[self.flags[rows] != store.MODES]
            self.flags[open_rows] = 0 if agreed else store.CONFLICT
        if credible:
            self._improve(rows, log_odds, errors)
        else:
            # A refusal would discard a count or an average of probabilities that may be sound.
            sound = self._known["averaged"][rows] | (not self._cross_check)
            sound &= np.isfinite(self._error[rows])
            self.mcse[rows[np.isnan(self.log_bf[rows]) & ~sound]] = np.inf

    def enter_screened(self, terms: np.ndarray, log_odds: np.ndarray, errors: np.ndarray) -> None:
        """Take the results of screening that improve on the counts. A failure is no refusal."""
        good = _is_usable(log_odds, errors) & self._is_credible(terms, log_odds, errors)
        self._improve(terms[good], log_odds[good], errors[good])

    def _improve(self, rows: np.ndarray, log_odds: np.ndarray, errors: np.ndarray) -> None:
        better = errors < self._error[rows]
        rows = rows[better]
        self.log_bf[rows] = log_odds[better] - logit(self._prior[rows])
        self.mcse[rows] = self._error[rows] = errors[better]

    def _is_credible(
        self, rows: np.ndarray, log_odds: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Whether each estimate is compatible with what the fit said before."""
        if not self._cross_check:
            return np.ones(len(rows), bool)
        first_error, changes = self._first_error[rows], self._known["changes"][rows]
        gap = np.abs(log_odds - logit(self._prior[rows]) - self._known["log_bf"][rows])
        close = gap < CONFLICT_SIGMAS * np.hypot(errors, first_error) + 0.1
        # Without a usable count: if the chains went there, it cannot be all but impossible.
        visits = self.draws * expit(3 * errors - np.abs(log_odds))
        possible = (changes == 0) | (visits > 1e-4 * changes**2)
        return np.where(np.isfinite(first_error), close, possible)

    def _fits_the_draws(
        self, rows: np.ndarray, log_odds: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Whether each estimated probability is near the share of the draws that include it."""
        pip, share = expit(log_odds), self._shares[rows]
        # The share's error is that of a two-state Markov chain that changed so often.
        changes = np.maximum(self._known["changes"][rows], 1)
        share_error = 2 * np.minimum(pip * (1 - pip), share * (1 - share)) / np.sqrt(changes)
        error = np.hypot(share_error, pip * (1 - pip) * errors)
        return np.abs(pip - share) < MATERIAL_GAP + 3 * error

    def flag_modes(self, rows: np.ndarray | slice = slice(None)) -> None:
        """Note that these rows, by default all, may miss or miscount a mode of the posterior."""
        self.flags[rows] = store.MODES

    def store(self) -> None:
        """Write the estimates and the flags into the fit."""
        for each, first, end in zip(self.variables, self._edges, self._edges[1:]):
            rows = slice(first, end)
            store.write_flags(self.fit, each.name, self.flags[rows])
            store.write_terms(self.fit, each.name, self.log_bf[rows], self.mcse[rows])


def _is_usable(log_odds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether each error is at most 1, or 5% of its estimate."""
    return errors <= np.maximum(1.0, 0.05 * np.abs(log_odds))
