"""Estimates and intervals of the coefficients."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_share
from pymc_moms.common.process import filtering_warnings
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import read_records
from pymc_moms.fit.variables import Selection, read_selections
from pymc_moms.results.inclusion import chunks
from pymc_moms.results.tables.summary import moments


def estimates(
    fit: Fit, var_names: Any = None, *, prob: float = 0.95, intercept: bool = False
) -> pd.DataFrame:
    """Each coefficient's mean, SD and equal-tailed interval: over all models, and given inclusion.

    Parameters
    ----------
    fit, var_names
        As for `summary`.
    prob : float
    intercept : bool
        Whether to end with the fit's ``intercept`` or ``Intercept``, if it has one. In the fits of
        `linear`, `models` and `select`, that is the value where all the predictors are 0.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper`` count the draws at 0. The same with ``_if_in``
        count only the ``draws_in`` others, and are NaN if there are none. An enumeration's means
        and SDs are exact, except in an ANOVA; its intervals, and the intercept's SD, come from its
        independent draws.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> moms.estimates(fit).loc["S3", ["mean", "mean_if_in"]].round(2).tolist()
    [-0.48, -0.94]
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    variables = read_selections(fit, var_names)
    table = pd.concat([_estimates(each, [tail, 1 - tail]) for each in variables])
    for name in ("intercept", "Intercept") if intercept else ():
        if name in variables[0].posterior and name not in read_records(fit):
            label = f"({name})" if name in table.index else name
            table = pd.concat([table, _intercept(variables[0], name, label, [tail, 1 - tail])])
    return table


def _intercept(beside: Selection, name: str, label: str, tails: list[float]) -> pd.DataFrame:
    array = beside.array(name)
    ticks = itertools.product(*(map(str, array[dim].values) for dim in array.dims[2:]))
    labels = [f"{label}[{', '.join(each)}]" if each else label for each in ticks]
    draws = array.values.reshape(-1, len(labels))
    exact = beside.exact is not None and name in beside.exact
    found = {
        "mean": float(beside.exact[name]) if exact else draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
    } | dict(zip(("lower", "upper"), np.quantile(draws, tails, axis=0)))
    found |= {f"{key}_if_in": value for key, value in found.items()}
    return pd.DataFrame(found | {"draws_in": len(draws)}, labels)


def _estimates(variable: Selection, tails: list[float]) -> pd.DataFrame:
    pieces = []
    for part in chunks(variable.values):
        values = variable.values[..., part].reshape(math.prod(variable.values.shape[:2]), -1)
        nonzero = np.where(values == 0, np.nan, values)
        with filtering_warnings("ignore", "", RuntimeWarning):  # Coefficients that never entered.
            given = [
                np.nanmean(nonzero, axis=0),
                np.nanstd(nonzero, axis=0, ddof=1),
                *np.nanquantile(nonzero, tails, axis=0),
            ]
        pieces.append(
            np.column_stack(
                [*np.quantile(values, tails, axis=0), *given, (values != 0).sum(axis=0)]
            )
        )
    names = ["lower", "upper", "mean_if_in", "sd_if_in", "lower_if_in", "upper_if_in", "draws_in"]
    table = pd.DataFrame(np.vstack(pieces), variable.labels, names).astype({"draws_in": int})
    mean, sd = moments(variable)
    if variable.exact is not None and not variable.is_anova:
        pip, out = (
            variable.exact[name].values[variable.space.term] for name in ("inside", "outside")
        )
        pip = np.where(pip > 1e-12, pip, np.nan)
        table["mean_if_in"] = mean / pip
        table["sd_if_in"] = np.sqrt(np.maximum(sd**2 / pip - out * (mean / pip) ** 2, 0.0))
    table.insert(0, "mean", mean)
    table.insert(1, "sd", sd)
    return table
