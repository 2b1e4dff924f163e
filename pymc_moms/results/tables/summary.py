"""The tables with a row for each coefficient: its inclusion, its estimates, and its mixing."""

import itertools
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_moms.common.checks import as_list, check_choice, check_share, listing, suggestion
from pymc_moms.common.process import filtering_warnings
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import Variable, chunks
from pymc_moms.fit.record import read_records, refuse_test, stored_records
from pymc_moms.fit.variables import Names, read_selections, read_test, read_variables
from pymc_moms.numerics import ess
from pymc_moms.results import inclusion
from pymc_moms.results.tables.display import COLUMNS, Summary
from pymc_moms.results.tables.ratios import ratios_in

Describe = Callable[[np.ndarray], dict[str, Any]]
"""From draws with a column for each row of `estimates` to the first four columns of that table."""


def summary(fit: Fit, var_names: Names = None, *, by: str | None = None) -> pd.DataFrame:
    """Tabulate the inclusion probability and Bayes factor of each selectable coefficient.

    It warns, and names the coefficient, where the chains disagree, an indicator changed too
    seldom, the draws contradict a Bayes factor, or a mode may have been missed.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration, which may have been saved and loaded.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them.
    by : {"coefficient", "term"}, optional
        Whether a row is one coefficient, or one term such as all the columns of a factor. The
        default is "term" in an ANOVA, and otherwise "coefficient". A `Subspaces` variable has a
        row for each subspace either way.

    Returns
    -------
    DataFrame
        Printing rounds each number to what its error supports. The values are not rounded.

        - ``prior``, ``pip``: the prior and posterior probability of inclusion.
        - ``bf``: the inclusion Bayes factor, which is the posterior odds over the prior odds.
        - ``mean``, ``sd``: the posterior mean and SD over all models, counting the zeros. For a
          subspace they are conditional on it.
        - ``ess``, ``mcse``, ``r_hat``: the effective sample size, Monte Carlo standard error and
          R-hat of ``pip``.
        - ``note``: whether the Bayes factor is rough, or only a bound, which has no error.
        - ``log_bf``, ``log_bf_mcse``: the natural log of ``bf``, and its Monte Carlo error.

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
    table = pd.concat([summary_rows(each, by == "term") for each in variables])
    for complaint in inclusion.complaints(table):
        warnings.warn(complaint, stacklevel=2)
    return Summary(table[COLUMNS])


def summary_rows(variable: Variable, by_term: bool) -> pd.DataFrame:
    """One variable's rows of the summary, with the diagnostic columns that users do not see."""
    table = inclusion.of_terms(variable)
    if variable.exact is None:
        # An indicator that never left cannot show that chains are stuck, but its coefficient can.
        stayed, draws = variable.terms_never_dropped()
        r_hat = ess.r_hat(draws)
        table.loc[stayed, "r_hat"], table.loc[stayed, "gap"] = r_hat, 1.0 * (r_hat > 1.1)
    term, (mean, sd) = variable.term_of_estimand, variable.moments()
    if not by_term:
        return table.iloc[term].assign(mean=mean, sd=sd).set_axis(variable.estimands)
    _, first, width = np.unique(term, return_index=True, return_counts=True)
    mean, sd = (np.where(width == 1, each[first], np.nan) for each in (mean, sd))
    return table.assign(mean=mean, sd=sd).set_axis(variable.terms)


def estimates(
    fit: Fit,
    var_names: Names = None,
    *,
    prob: float = 0.95,
    intercept: bool = False,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Tabulate each coefficient's mean, SD and interval, over all models and given inclusion.

    An enumeration's means and SDs are exact, except in an ANOVA. Its intervals, and the SD of its
    intercept, come from its independent draws.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them but `Subspaces`. In a fit with
        nothing to select, such as one of `average`, any variables, and by default all.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    intercept : bool, default False
        Whether to end with the fit's ``intercept`` or ``Intercept``, if it has one. In the fits of
        `linear`, `models` and `select`, that is the value where all the predictors are 0.
    exponentiate : bool, default False
        Whether to describe exp(coefficient): an odds, rate or hazard ratio, which is 1 where the
        term is out. The table's corner says which. Of a regression it shows only the fixed terms,
        and it is refused where they are no log ratios, as with the identity or probit link.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper`` average over all models, so they count the draws
        at 0. The same four with the ending ``_if_in`` count only the draws that include the
        coefficient. ``draws_in`` is the number of those, and with none the four are NaN. A fit
        with nothing to select has only the first four columns.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.estimates(fit).loc["S3", ["mean", "mean_if_in"]].round(2).tolist()
    [-0.48, -0.94]
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    ratio, names = None, as_list(var_names)
    if exponentiate:
        refuse_test(fit, "ratios to give")
        ratio, names = ratios_in(fit, names)
    describe = partial(_describe_ratios if exponentiate else describe_draws, tail=tail)
    if not stored_records(fit) and (posterior := get_group(fit, "posterior")):
        return _parameter_rows(posterior, names, describe).rename_axis(columns=ratio)
    if test := read_test(fit, var_names):
        return pd.DataFrame(test.estimates(tail), [test.name])
    variables, rows = read_selections(fit, names), _ratio_rows if ratio else _coefficient_rows
    table = pd.concat([rows(each, tail) for each in variables])
    for name in ("intercept", "Intercept") if intercept else ():
        if name in variables[0].posterior and name not in read_records(fit):
            label = f"({name})" if name in table.index else name
            exact = None if exponentiate else variables[0].exact
            table = pd.concat([table, _intercept_rows(variables[0], name, label, describe, exact)])
    return table.rename_axis(columns=ratio)


def _coefficient_rows(variable: Variable, tail: float) -> pd.DataFrame:
    """One variable's rows of `estimates`."""
    pieces = []
    for part in chunks(variable.values):
        values = variable.values[..., part].reshape(math.prod(variable.values.shape[:2]), -1)
        nonzero = np.where(values == 0, np.nan, values)
        with filtering_warnings("ignore", "", RuntimeWarning):  # Coefficients that never entered.
            moments = np.nanmean(nonzero, axis=0), np.nanstd(nonzero, axis=0, ddof=1)
            pieces.append([*moments, *np.nanquantile(nonzero, [tail, 1 - tail], axis=0)])
    averaged = variable.intervals(tail)
    columns = averaged._asdict()
    columns |= {f"{name}_if_in": each for name, each in zip(averaged._fields, np.hstack(pieces))}
    if variable.exact is not None and not variable.is_anova:
        term, mean, sd = variable.term_of_estimand, averaged.mean, averaged.sd
        pip, out = (variable.exact[name].values[term] for name in ("inside", "outside"))
        pip = np.where(pip > 1e-12, pip, np.nan)
        columns["mean_if_in"] = mean / pip
        # By the law of total variance, for a mixture of the slab and a point at 0.
        columns["sd_if_in"] = np.sqrt(np.maximum(sd**2 / pip - out * (mean / pip) ** 2, 0.0))
    columns["draws_in"] = np.count_nonzero(variable.values, axis=(0, 1))
    return pd.DataFrame(columns, variable.labels)


def _ratio_rows(variable: Variable, tail: float) -> pd.DataFrame:
    """The same for the exponentials of the coefficients, all from the draws."""
    pieces = []
    for part in chunks(variable.values):
        values = variable.values[..., part].reshape(math.prod(variable.values.shape[:2]), -1)
        included = _describe_ratios(np.where(values == 0, np.nan, values), tail)
        columns = _describe_ratios(values, tail) | {f"{k}_if_in": v for k, v in included.items()}
        pieces.append(pd.DataFrame(columns | {"draws_in": np.count_nonzero(values, axis=0)}))
    return pd.concat(pieces).set_axis(variable.labels)


def _describe_ratios(draws: np.ndarray, tail: float) -> dict[str, Any]:
    """As `describe_draws` for the exponentials, without the draws that are NaN."""
    with filtering_warnings("ignore", "", RuntimeWarning):
        ratios = np.exp(draws, dtype=float)
        lower, upper = np.exp(np.nanquantile(draws, [tail, 1 - tail], axis=0))
        mean, sd = np.nanmean(ratios, axis=0), np.nanstd(ratios, axis=0, ddof=1)
    return dict(mean=mean, sd=sd, lower=lower, upper=upper)


def _intercept_rows(
    variable: Variable, name: str, label: str, describe: Describe, exact: xr.Dataset | None
) -> pd.DataFrame:
    """The rows of `estimates` for the intercept `name` of the fit that `variable` is from."""
    labels, draws = _by_element(variable.array(name), label)
    columns = describe(draws)
    if exact is not None and name in exact:
        columns["mean"] = float(exact[name])
    columns |= {f"{key}_if_in": value for key, value in columns.items()}
    return pd.DataFrame(columns | {"draws_in": len(draws)}, labels)


def _parameter_rows(posterior: xr.Dataset, names: list[str], describe: Describe) -> pd.DataFrame:
    """The rows of `estimates` for a fit with nothing to select."""
    known = list(map(str, posterior.data_vars))
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which the posterior lacks. "
            f"{suggestion(unknown[0], known)}"
        )
    found = (_by_element(posterior[name], name) for name in names or known)
    return pd.concat(pd.DataFrame(describe(draws), labels) for labels, draws in found)


def _by_element(array: xr.DataArray, label: str) -> tuple[list[str], np.ndarray]:
    """A label for each element of a variable, and its draws with a column for each."""
    array = array.transpose("chain", "draw", ...)
    coords = itertools.product(*(map(str, array[dim].values) for dim in array.dims[2:]))
    labels = [f"{label}[{', '.join(each)}]" if each else label for each in coords]
    return labels, array.values.reshape(math.prod(array.shape[:2]), len(labels)).astype(float)


def describe_draws(draws: np.ndarray, tail: float) -> dict[str, Any]:
    """The mean, SD and equal-tailed interval of each column."""
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    return dict(mean=draws.mean(axis=0), sd=draws.std(axis=0, ddof=1), lower=lower, upper=upper)


def indicator_ess(
    fit: Fit, var_names: Names = None, *, method: str = "autocorrelation"
) -> pd.Series:
    """Compute the effective sample size of each coefficient's sampled inclusion indicator.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them.
    method : {"autocorrelation", "two-state"}, default "autocorrelation"
        "two-state" is the formula in Appendix E of the MoMS paper. It takes an indicator for a
        Markov chain by itself, which it is not, and can overstate the result fivefold.

    Returns
    -------
    Series
        A value for each coefficient or subspace, which is NaN if its indicator never changed.

    Examples
    --------
    >>> fit = moms.linear.sample(*moms.datasets.diabetes(), method="moms", progressbar=False)
    >>> ess = moms.indicator_ess(fit, method="two-state")
    """
    check_choice("method", method, ("autocorrelation", "two-state"))
    refuse_test(fit, "chains")
    measure = ess.two_state_ess if method == "two-state" else ess.ess
    pieces = []
    for each in read_variables(fit, var_names):
        flags = each.included[..., each.term_of_estimand]
        values = [measure(flags[..., part].astype(float)) for part in chunks(flags)]
        pieces.append(pd.Series(np.concatenate(values), each.estimands, name="ess"))
    return pd.concat(pieces)
