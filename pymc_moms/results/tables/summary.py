"""The main table, and the effective sample sizes behind it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Selection, Variable, read_variables
from pymc_moms.numerics import ess
from pymc_moms.results import doubts, inclusion
from pymc_moms.results.text.screen import COLUMNS, Summary


def summary(fit: Fit, var_names: Any = None, *, by: str | None = None) -> pd.DataFrame:
    """The inclusion probability and Bayes factor of each selectable coefficient.

    Warns, naming the coefficient, where chains disagree, an indicator changed too seldom, the draws
    contradict a Bayes factor, or a mode may have been missed.

    Parameters
    ----------
    fit
        From any sampler or enumeration, also after saving.
    var_names : str or list of str, optional
        The selectable variables to show; all by default.
    by : {"coefficient", "term"}, optional
        A row for each coefficient, or one for each group: by default the first, and in an ANOVA
        the second. A `Subspaces` variable has a row for each subspace either way.

    Returns
    -------
    DataFrame
        ``prior`` and ``pip`` are the prior and posterior probability of being in, and ``bf`` the
        ratio of their odds. ``mean`` and ``sd`` average over models, zeros included; for a
        subspace they are conditional on it. ``ess``, ``mcse`` and ``r_hat`` describe ``pip``.
        ``log_bf`` is the natural log of ``bf``, and ``log_bf_mcse`` its Monte Carlo error.
        ``note`` says where they are rough, or only a bound, which has no error. Printing rounds
        each number to what its error supports; the values themselves are not rounded.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.summary(fit).loc[["AGE", "SEX"], ["prior", "pip", "bf"]].round(3)
         prior    pip      bf
    AGE    0.5  0.079   0.085
    SEX    0.5  0.987  76.806
    """
    variables = read_variables(fit, var_names)
    if by is None:
        by = "term" if any(each.is_anova for each in variables) else "coefficient"
    check_choice("by", by, ("coefficient", "term"))
    table = pd.concat([rows_of(each, by == "term") for each in variables])
    for complaint in inclusion.complaints(table):
        warnings.warn(complaint, stacklevel=2)
    return Summary(table[COLUMNS])


def rows_of(variable: Variable, by_term: bool) -> pd.DataFrame:
    """One variable's part of the summary, with the diagnostics that it does not show."""
    return (
        _selection(variable, by_term) if isinstance(variable, Selection) else _subspaces(variable)
    )


def moments(variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's model-averaged mean and SD."""
    if variable.exact is not None:
        return variable.exact["mean"].values, variable.exact["sd"].values
    values = variable.values
    sds = [values[..., part].std(axis=(0, 1), ddof=1) for part in inclusion.chunks(values)]
    return values.mean(axis=(0, 1)), np.concatenate(sds)


def _selection(variable: Selection, by_term: bool) -> pd.DataFrame:
    space, (mean, sd) = variable.space, moments(variable)
    table = inclusion.of_terms(variable)
    if variable.exact is None:
        # An indicator that never left cannot show that chains are stuck, but its coefficient can.
        stayed = np.flatnonzero(variable.included.all(axis=(0, 1)) & (variable.prior < 1))
        r_hat = ess.r_hat(variable.values[..., space.first[stayed]])
        table.loc[stayed, "r_hat"], table.loc[stayed, "gap"] = r_hat, 1.0 * (r_hat > 1.1)
    if by_term:
        mean, sd = (np.where(space.width == 1, each[space.first], np.nan) for each in (mean, sd))
        return table.assign(mean=mean, sd=sd).set_axis(variable.terms)
    return table.iloc[space.term].assign(mean=mean, sd=sd).set_axis(variable.labels)


def _subspaces(variable: Variable) -> pd.DataFrame:
    inside, labels, prior = variable.included, variable.terms, variable.prior
    values = np.ma.array(
        np.repeat(variable.values, variable.terms_per_choice, axis=2), mask=~inside
    )
    mean, sd = (each.filled(np.nan) for each in (values.mean(axis=(0, 1)), values.std(axis=(0, 1))))
    where = variable.fit, variable.name, len(prior)
    table = inclusion.estimate(inside)
    table = inclusion.with_bayes_factors(table, prior, *bayes_factors.read_terms(*where))
    return (
        doubts.mark(table, bayes_factors.read_doubts(*where))
        .assign(mean=mean, sd=sd)
        .set_axis(labels)
    )


def indicator_ess(fit: Fit, var_names: Any = None, *, method: str = "autocorrelation") -> pd.Series:
    """The effective sample size of each coefficient's sampled indicator; NaN if it never changed.

    Parameters
    ----------
    fit, var_names
        As for `summary`.
    method : {"autocorrelation", "two-state"}
        ``"two-state"`` is the paper's Appendix E. It takes an indicator for a Markov chain by
        itself, which it is not, and can overstate the effective sample size fivefold.

    Examples
    --------
    >>> fit = moms.linear.sample(*moms.datasets.diabetes(), method="moms", progressbar=False)
    >>> ess = moms.indicator_ess(fit, method="two-state")
    """
    check_choice("method", method, ("autocorrelation", "two-state"))
    measure = ess.two_state_ess if method == "two-state" else ess.ess
    pieces = []
    for each in read_variables(fit, var_names):
        flags, labels = each.included, each.terms
        if isinstance(each, Selection):
            flags, labels = flags[..., each.space.term], each.labels
        values = [measure(flags[..., part].astype(float)) for part in inclusion.chunks(flags)]
        pieces.append(pd.Series(np.concatenate(values), labels, name="ess"))
    return pd.concat(pieces)
