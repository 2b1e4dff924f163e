"""Rules for choosing terms: the median model, a false discovery rate, and credible sets."""

import numbers

import numpy as np
import pandas as pd
import scipy.linalg
from numpy.typing import ArrayLike

from pymc_moms.common.checks import check_share
from pymc_moms.data.columns import read_matrix
from pymc_moms.data.frames import as_frame, complete_rows, require_columns
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.variables import Names
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.space.design_matrix import compress

STARTS = 8
"""From how many terms of a neighbourhood a credible set is grown."""


def median_model(fit: Fit, var_names: Names = None) -> list[str]:
    """List the terms of the median probability model (Barbieri and Berger, 2004).

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to choose from. By default, all of them but `Subspaces`.

    Returns
    -------
    list of str
        The terms whose inclusion probability is above one half, in the model's order.

    Examples
    --------
    >>> moms.median_model(moms.linear.enumerate_models(*moms.datasets.diabetes()))
    ['SEX', 'BMI', 'BP', 'S1', 'S3', 'S5']
    """
    table = ModelPosterior(fit, var_names).table
    return list(table.index[table["pip"] > 0.5])


def select_by_fdr(fit: Fit, rate: float = 0.05, var_names: Names = None) -> list[str]:
    """List as many terms as a Bayesian false discovery rate allows (Newton et al., 2004).

    The expected share of false discoveries in a list is the mean of its terms' probabilities of
    exclusion. It holds for the list as a whole: after many certain terms, the last may be doubtful.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    rate : float, default 0.05
        The largest expected share of false discoveries to accept.
    var_names : str or list of str, optional
        The selectable variables to choose from. By default, all of them but `Subspaces`.

    Returns
    -------
    list of str
        The selected terms, the most probable first. A term that the prior puts in every model is
        no discovery, and is neither listed nor counted.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> sorted(moms.select_by_fdr(fit))
    ['BMI', 'BP', 'S5', 'SEX']
    """
    rate, table = check_share("rate", rate), ModelPosterior(fit, var_names).table
    out = table["out"][(table["prior"] > 0) & (table["prior"] < 1)].sort_values(kind="stable")
    return list(out.index[out.cumsum() <= rate * np.arange(1, len(out) + 1)])


def credible_sets(
    fit: Fit,
    prob: float = 0.95,
    var_names: Names = None,
    *,
    min_purity: float = 0.5,
    X: pd.DataFrame | ArrayLike | None = None,
) -> pd.DataFrame:
    """Find small sets of correlated terms of which at least one is included (Wang et al., 2020).

    Predictors that stand in for each other share the evidence, so none may have a high inclusion
    probability although one is surely needed. The sets do not overlap. They are found by a greedy
    search from several starts, and none has a term to spare. Terms that are always in are left out.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    prob : float, default 0.95
        The least posterior probability that one or more of a set's terms is included.
    var_names : str or list of str, optional
        The selectable variables to choose from. By default, all of them but `Subspaces`.
    min_purity : float, default 0.5
        The least absolute correlation between two terms of a set. For terms of several columns it
        is their first canonical correlation.
    X : DataFrame or array, optional
        The predictors, with a column for each coefficient. They are needed only for a `SpikeSlab`
        whose predictors are not `pm.Data` that share its dimension.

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
    posterior = ModelPosterior(fit, var_names)
    search = _GreedyCover(posterior, _Correlations(posterior.selections, X), prob, min_purity)
    found = sorted(search.run(), key=lambda each: (len(each), -search.coverage(each)))
    table = {
        "terms": pd.Series([[posterior.terms[t] for t in each] for each in found], dtype=object),
        "probability": np.array([search.coverage(each) for each in found]),
        "purity": np.array([search.correlations.purity(each) for each in found]),
    }
    return pd.DataFrame(table).set_axis(pd.RangeIndex(1, len(found) + 1, name="set"))


class _GreedyCover:
    """The search for credible sets: few terms, all correlated, that cover `prob` of the models."""

    def __init__(
        self, posterior: ModelPosterior, correlations: "_Correlations", prob: float, purity: float
    ) -> None:
        self.correlations, self.prob, self.purity = correlations, prob, purity - 1e-9
        self.included, self.weights = posterior.included.T, posterior.weights
        self.pip = posterior.table["pip"].to_numpy()
        self.free = (posterior.table["prior"].to_numpy() < 1) & self.included.any(axis=1)
        """The terms that may still join a set."""
        self.order = np.argsort(-self.pip, kind="stable")

    def coverage(self, terms: list[int]) -> float:
        """The posterior probability that at least one of the terms is in."""
        if len(terms) == 1:  # Agree with `summary`, whose estimate may be better than a count.
            return float(self.pip[terms[0]])
        return min(float(self.weights @ self.included[terms].any(axis=0)), 1.0)

    def run(self) -> list[list[int]]:
        """All the sets: the single terms that suffice, then the best set near each other term."""
        found = [[t] for t in self.order if self.free[t] and self.pip[t] >= self.prob]
        self.free &= self.pip < self.prob
        tried = ~self.free
        for term in self.order:
            while self.free[term] and not tried[term]:
                near = self._neighbours(term)
                if self.pip[near].sum() < self.prob or self.coverage(list(near)) < self.prob:
                    break
                starts = near[~tried[near]][:STARTS]
                grown = {start: self._grow(start) for start in starts}
                tried[[start for start, each in grown.items() if not each]] = True
                if sets := [each for each in grown.values() if each]:
                    found.append(min(sets, key=lambda each: (len(each), -self.coverage(each))))
                    self.free[found[-1]] = False
            tried[term] = True
        return found

    def _neighbours(self, term: int) -> np.ndarray:
        """The terms in no set yet that could share one with this term, the most probable first."""
        free = self.order[self.free[self.order]]
        return free[self.correlations.between(term, free) >= self.purity]

    def _grow(self, start: int) -> list[int]:
        """Grow a set by the term that covers most of what is left, then prune. Empty on failure."""
        chosen, candidates = [start], self._neighbours(start)
        left = np.flatnonzero(~self.included[start])
        while self.coverage(chosen) < self.prob:
            candidates = candidates[candidates != chosen[-1]]
            gains = self.included[np.ix_(candidates, left)] @ self.weights[left]
            if not gains.any():
                return []
            chosen.append(best := candidates[gains.argmax()])
            left, candidates = left[~self.included[best, left]], candidates[gains > 0]
            candidates = candidates[self.correlations.between(best, candidates) >= self.purity]
        for term in sorted(chosen, key=self.pip.__getitem__):
            if self.coverage(rest := [each for each in chosen if each != term]) >= self.prob:
                chosen = rest
        return sorted(chosen, key=lambda term: -self.pip[term])


class _Correlations:
    """Absolute correlations between terms. Terms of different variables count as uncorrelated."""

    def __init__(self, variables: list[TermSelection], X: object) -> None:
        if X is not None and len(variables) > 1:
            raise ValueError("`X` belongs to one selectable variable. Name it in `var_names`.")
        blocks = [_orthonormal_bases(each, _centred_columns(each, X)) for each in variables]
        self.bases = blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
        """For each term in turn, orthonormal rows that span its centred columns."""
        self.width = np.concatenate([each.space.width for each in variables])
        self.start = np.cumsum(self.width) - self.width

    def _basis(self, term: int) -> np.ndarray:
        return self.bases[self.start[term] : self.start[term] + self.width[term]]

    def between(self, term: int, others: np.ndarray) -> np.ndarray:
        """The first canonical correlation of one term with each of some others."""
        own, first = self._basis(term).T, self.start[others]
        many = 4 * len(others) > len(self.bases)  # Copying their rows would cost more.
        products = (self.bases @ own)[first] if many else self.bases[first] @ own
        found = np.linalg.norm(products, axis=1)
        for at in np.flatnonzero(self.width[others] > 1):
            found[at] = np.linalg.norm(self._basis(others[at]) @ own, 2)
        return np.where(others == term, 1.0, np.minimum(found, 1.0))

    def purity(self, terms: list[int]) -> float:
        """The least correlation between two of the terms."""
        return float(min(self.between(term, np.array(terms)).min() for term in terms))


def _centred_columns(variable: TermSelection, X: object) -> np.ndarray:
    """For each coefficient, a row with the inner products of its centred column."""
    count = len(variable.elements)
    if X is None:
        for name in (f"{variable.name}_columns", f"{variable.name}_design"):
            if name in variable.constants and len(variable.constants[name]) >= count:
                return variable.constants[name].values[:count]
        X = _stored_predictors(variable)
    frame = as_frame(X, "X")
    if isinstance(X, pd.DataFrame) and not set(frame.columns).isdisjoint(variable.elements):
        require_columns(frame, variable.elements, "`X` lacks")
        frame = frame[variable.elements]
    if frame.shape[1] != count:
        raise ValueError(
            f"`X` has {frame.shape[1]} columns, but {variable.name!r} has {count} coefficients. "
            "Give one column for each."
        )
    complete_rows([frame], None)
    matrix = read_matrix(frame)
    return compress(np.where(np.ptp(matrix, axis=0) > 0, matrix - matrix.mean(axis=0), 0.0).T)


def _stored_predictors(variable: TermSelection) -> np.ndarray:
    """The one matrix among the fit's data whose columns run along the variable's dimension."""
    dims = [dim for dim, length in zip(variable.dims, variable.shape) if length > 1]
    dims = dims or variable.dims[-1:]
    matrices = [
        each.transpose(..., *dims).values
        for each in variable.constants.data_vars.values()
        if len(dims) == 1 and each.ndim == 2 and dims[0] in each.dims
    ]
    if len(matrices) != 1:
        raise ValueError(
            f"The fit does not say which predictors {variable.name!r} multiplies, so their "
            "correlations are unknown. Pass them as `X`."
        )
    return matrices[0]


def _orthonormal_bases(variable: TermSelection, columns: np.ndarray) -> np.ndarray:
    """The columns sorted by term, with those of each term made orthonormal."""
    space, length = variable.space, np.linalg.norm(columns, axis=1, keepdims=True)
    bases = (columns / np.where(length > 0, length, 1.0))[np.argsort(space.term, kind="stable")]
    for end, width in zip(np.cumsum(space.width), space.width):
        if width > 1:
            rows = bases[end - width : end]
            basis = scipy.linalg.orth(rows.T, rcond=1e-10).T
            rows[: len(basis)], rows[len(basis) :] = basis, 0.0
    return bases
