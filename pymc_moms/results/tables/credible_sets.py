"""Sets of correlated terms of which at least one is in, as fine-mapping reports them."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_share
from pymc_moms.fit.groups import Fit
from pymc_moms.results.posterior import Posterior
from pymc_moms.results.tables.correlations import Correlations

STARTS = 8
"""From how many terms of a neighbourhood a set is grown."""


def credible_sets(
    fit: Fit, prob: float = 0.95, var_names: Any = None, *, min_purity: float = 0.5, X: Any = None
) -> pd.DataFrame:
    """The smallest sets of correlated terms of which at least one is in with probability `prob`.

    Predictors that stand in for each other share the evidence, so none may have a high inclusion
    probability although one is surely needed. The sets do not overlap. They are found by a greedy
    search from several starts, and none has a term to spare. Terms that are always in are left out.

    Parameters
    ----------
    fit, var_names
        As for `summary`.
    prob : float
    min_purity : float
        The least absolute correlation between two terms of a set. For terms of several columns it
        is their first canonical correlation.
    X : table, optional
        The predictors, with a column for each coefficient. Needed only for a `SpikeSlab` whose
        predictors are not `pm.Data` that share its dimension.

    Returns
    -------
    DataFrame
        A row for each set, smallest first: its ``terms``, as a list with the most probable first;
        the ``probability`` that one or more is in; and its ``purity``, the least correlation in it.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.credible_sets(fit)["terms"].tolist()
    [['BMI'], ['S5'], ['BP'], ['SEX']]
    """
    prob = check_share("prob", prob)
    if not isinstance(min_purity, numbers.Real) or not 0 <= float(min_purity) <= 1:
        raise ValueError(f"`min_purity` must lie from 0 to 1, such as 0.5, not {min_purity!r}.")
    posterior = Posterior(fit, var_names)
    search = _Search(posterior, Correlations(posterior.variables, X), prob, min_purity)
    found = sorted(search.run(), key=lambda each: (len(each), -search.chance(each)))
    table = {
        "terms": pd.Series([[posterior.terms[t] for t in each] for each in found], dtype=object),
        "probability": np.array([search.chance(each) for each in found]),
        "purity": np.array([search.correlations.least(each) for each in found]),
    }
    return pd.DataFrame(table).set_axis(pd.RangeIndex(1, len(found) + 1, name="set"))


class _Search:
    """Covering the posterior's models with few terms that all correlate."""

    def __init__(
        self, posterior: Posterior, correlations: Correlations, prob: float, purity: float
    ) -> None:
        self.correlations, self.prob, self.purity = correlations, prob, purity - 1e-9
        self.included, self.weights = posterior.included.T, posterior.weights
        self.pip = posterior.table["pip"].to_numpy()
        self.free = (posterior.table["prior"].to_numpy() < 1) & self.included.any(axis=1)
        self.order = np.argsort(-self.pip, kind="stable")

    def chance(self, terms: list[int]) -> float:
        if len(terms) == 1:  # The one that `summary` gives, which may be more than a count.
            return float(self.pip[terms[0]])
        return min(float(self.weights @ self.included[terms].any(axis=0)), 1.0)

    def run(self) -> list[list[int]]:
        found = [[t] for t in self.order if self.free[t] and self.pip[t] >= self.prob]
        self.free &= self.pip < self.prob
        tried = ~self.free
        for term in self.order:
            while self.free[term] and not tried[term]:
                near = self._near(term)
                if self.pip[near].sum() < self.prob or self.chance(list(near)) < self.prob:
                    break
                starts = near[~tried[near]][:STARTS]
                grown = {start: self._grow(start) for start in starts}
                tried[[start for start, each in grown.items() if not each]] = True
                if sets := [each for each in grown.values() if each]:
                    found.append(min(sets, key=lambda each: (len(each), -self.chance(each))))
                    self.free[found[-1]] = False
            tried[term] = True
        return found

    def _near(self, term: int) -> np.ndarray:
        """The terms in no set yet that could share one with this term, the most probable first."""
        free = self.order[self.free[self.order]]
        return free[self.correlations.between(term, free) >= self.purity]

    def _grow(self, start: int) -> list[int]:
        """Add the term that is in most of the models not yet covered; nothing if that fails."""
        chosen, candidates = [start], self._near(start)
        left = np.flatnonzero(~self.included[start])
        while self.chance(chosen) < self.prob:
            candidates = candidates[candidates != chosen[-1]]
            gains = self.included[np.ix_(candidates, left)] @ self.weights[left]
            if not gains.any():
                return []
            chosen.append(best := candidates[gains.argmax()])
            left, candidates = left[~self.included[best, left]], candidates[gains > 0]
            candidates = candidates[self.correlations.between(best, candidates) >= self.purity]
        for term in sorted(chosen, key=self.pip.__getitem__):
            if self.chance(rest := [each for each in chosen if each != term]) >= self.prob:
                chosen = rest
        return sorted(chosen, key=lambda term: -self.pip[term])
