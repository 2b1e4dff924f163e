"""Predictions for new rows from a fit of `regression`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_share
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_new_rows, new_column
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import RegressionRecord
from pymc_moms.models.base_family import Family, Given
from pymc_moms.models.cox_prediction import CoxFit
from pymc_moms.models.families import families_taking
from pymc_moms.models.fitted import FittedRegression
from pymc_moms.models.responses import read_trials

_COLUMNS = ["mean", "lower", "upper", "mean_lower", "mean_upper"]
_BATCH = 2_000_000
"""About the most values of the linear predictor that are held in memory at once."""


def predict(
    fit: Fit,
    data: Any,
    *,
    prob: float = 0.95,
    random_effects: bool = True,
    offset: Any = None,
    trials: Any = None,
    times: Any = None,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Predict the response in new rows from a fit of `regression`, averaging over models.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A fit of a `regression` model, also after saving and loading.
    data : DataFrame, dict of columns or other table
        The variables on the right side of the formula, without missing values. One row may be a
        dict or a Series.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    random_effects : bool, default True
        False predicts for a level whose random effects are 0, and needs no grouping columns.
    offset : float, array or str, optional
        The offset of the new rows: one number, a column, or its name in `data`. It is needed if
        the model was given its `offset` as an array.
    trials : int, array or str, optional
        The number of trials of the new rows: one number, a column, or its name in `data`. It is
        needed if the model was given its `trials` as an array.
    times : float or list of float, optional
        For a survival model: the times at which to give the probability of no event so far.
    random_seed : int or Generator, default 0
        The seed of the simulated observations behind ``lower`` and ``upper``.

    Returns
    -------
    DataFrame
        ``mean`` with its interval ``mean_lower`` to ``mean_upper``, and ``lower`` and ``upper``
        for a new observation. For the ordinal and categorical families, each level's probability
        instead; with `times`, the probability of surviving each. A Cox model gives the hazard
        relative to that at the predictors' means, without ``lower`` and ``upper``. After `se`,
        those two are for the true effect in a new study.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with moms.models.regression("y ~ BMI + BP", X.assign(y=y)):
    ...     fit = moms.sample(200, tune=200, bayes_factors=False, progressbar=False, random_seed=1)
    >>> list(moms.models.predict(fit, {"BMI": 30, "BP": 100}))
    ['mean', 'lower', 'upper', 'mean_lower', 'mean_upper']
    """
    tail, fitted = 0.5 * (1 - check_share("prob", prob)), FittedRegression(fit)
    record, family, design = fitted.record, fitted.family, fitted.design
    frame, times = as_new_rows(data, "data", design.needs()), _read_times(times, family)
    new = design.evaluate(frame, random_effects)
    offsets = np.zeros(len(frame)) if new.offset is None else new.offset
    if (column := _column("offset", offset, record, frame, data)) is not None:
        offsets = offsets + read_numbers(column)
    if trials is None and "trials" in design.formula.additions:
        column = design.evaluate_addition("trials", frame)
    else:
        column = _column("trials", trials, record, frame, data)
    counts = np.ones(len(frame), int) if column is None else read_trials(column)

    given, beta, linear = fitted.parameters, fitted.slopes, fitted.effects
    if family.name == "cox":
        return CoxFit(fit, record, design, linear).predict(new, offsets, frame, times, tail)
    size = len(frame) * len(beta) * math.prod(beta.shape[2:])
    offsets = offsets.reshape(-1, *[1] * (beta.ndim - 1))
    rng, pieces = np.random.default_rng(random_seed), []
    for rows in np.array_split(np.arange(len(frame)), size // _BATCH + 1):
        predictor = linear(new, rows, slice(None)) + family.with_location(offsets[rows], given)
        if times is None:
            known = given | {"trials": counts[rows, None]}
            pieces.append(_summarize(family, predictor, known, tail, rng))
        else:
            curve = [family.survival(time, predictor, given).mean(axis=1) for time in times]
            pieces.append(np.column_stack(curve))
    names = record.levels if family.predicts_levels else _COLUMNS
    return pd.DataFrame(np.vstack(pieces), frame.index, names if times is None else times)


def _summarize(
    family: Family, predictor: np.ndarray, given: Given, tail: float, rng: np.random.Generator
) -> np.ndarray:
    """For each row, the values of `_COLUMNS` or the probability of each level."""
    means, tails = family.mean(predictor, given), [tail, 1 - tail]
    if family.predicts_levels:
        return means.mean(axis=1)
    ends = np.quantile(family.draw(rng, means, given), tails, axis=1, method="inverted_cdf")
    return np.column_stack([means.mean(axis=1), *ends, *np.quantile(means, tails, axis=1)])


def _read_times(times: Any, family: Family) -> np.ndarray | None:
    if times is None:
        return None
    if "event" not in family.additions:
        others = " or the ".join(f"{name} family" for name in families_taking("event"))
        raise ValueError(f"`times` is for the {others}, and this fit's is {family.name}.")
    found = np.atleast_1d(times)
    if found.ndim > 1 or not found.size or found.dtype.kind not in "iuf" or not (found >= 0).all():
        raise ValueError(f"`times` must be a number or a list of them, from 0 up, not {times!r}.")
    return found


def _column(
    name: str, given: Any, record: RegressionRecord, frame: pd.DataFrame, data: Any
) -> pd.Series | None:
    """The offset or trials of the new rows: as given, or else from where the model took them."""
    source = getattr(record, name) if given is None else given
    if source is False:
        return None
    if source is True:
        raise ValueError(
            f"The model was given `{name}` as an array, so pass `{name}` for the new rows too."
        )
    return new_column(source, name, frame, data)
