"""Predictions for new rows from a fit of `regression`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_share
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_new_rows, new_column
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import RegressionRecord
from pymc_moms.formula.design import Design
from pymc_moms.models.families import Family, with_link
from pymc_moms.models.random_effects import variable_name
from pymc_moms.models.responses import read_trials

_COLUMNS = ["mean", "lower", "upper", "mean_lower", "mean_upper"]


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
    """Model-averaged predictions for new rows, on the scale of the response.

    Parameters
    ----------
    fit
        A fit of a `regression` model, also after saving and loading.
    data : table
        The variables on the right side of the formula. One row may be a dict or a Series.
    prob : float
        The probability of the equal-tailed intervals.
    random_effects : bool
        False predicts for a level whose random effects are 0, and needs no grouping columns.
    offset, trials : column, its name in `data`, or a number, optional
        Needed if the model was given these as arrays, and not by name or in its formula.
    times : number or list, optional
        For the Weibull family: the times at which to give the probability of no event so far.
    random_seed : int or Generator
        For the simulated observations behind ``lower`` and ``upper``.

    Returns
    -------
    DataFrame
        ``mean`` with its interval ``mean_lower`` to ``mean_upper``, and ``lower`` and ``upper``
        for a new observation. For the ordinal and categorical families, each level's probability
        instead; with `times`, the probability of surviving each.
    """
    tail, constants = 0.5 * (1 - check_share("prob", prob)), get_group(fit, "constant_data")
    if constants is None or "regression_record" not in constants:
        raise ValueError(
            "`fit` is not of a models.regression model. For a linear fit use linear.predict."
        )
    record = RegressionRecord.from_codes(constants["regression_record"].values)
    table = constants["regression_table"].values
    counted = constants["regression_trials"].values if "regression_trials" in constants else None
    design = Design.from_record(record.design, table, partial(_misfit, fit), counted)
    family = with_link(record.family, record.link)
    frame, times = as_new_rows(data, "data", design.needs()), _read_times(times, record.family)
    new = design.evaluate(frame, random_effects)
    shift = np.zeros(len(frame)) if new.offset is None else new.offset
    if (column := _column("offset", offset, record, frame, data)) is not None:
        shift = shift + read_numbers(column)
    if trials is None and "trials" in design.formula.additions:
        column = design.evaluate_addition("trials", frame)
    else:
        column = _column("trials", trials, record, frame, data)
    counts = np.ones(len(frame), int) if column is None else read_trials(column)

    draws = partial(_draws, fit)
    beta, rng, pieces = draws("beta"), np.random.default_rng(random_seed), []
    given = {name: draws(name) for name in family.parameters}
    # Every family has one predictor, but the categorical has one for each level after the first.
    width = len(record.levels) - 1 if record.family == "categorical" else 1
    beta = beta.reshape(len(beta), new.matrix.shape[1], -1)
    beta = beta[..., 1:] - beta[..., :1] if beta.shape[2] > width else beta
    slopes = np.moveaxis(beta, 1, 0).reshape(new.matrix.shape[1], -1)
    intercept = np.reshape(given.get("intercept", 0.0), (-1, width))
    for rows in np.array_split(
        np.arange(len(frame)), len(frame) * slopes.shape[1] // 2_000_000 + 1
    ):
        predictor = (new.matrix[rows] @ slopes).reshape(len(rows), len(beta), width)
        predictor += shift[rows, None, None] + intercept
        for term in new.random:
            effects = draws(variable_name(term)).reshape(len(beta), len(term.levels), -1, width)
            predictor += np.einsum("drek,re->rdk", effects[:, term.codes[rows]], term.matrix[rows])
        predictor = predictor if record.family == "categorical" else predictor[..., 0]
        if times is None:
            known = given | {"trials": counts[rows, None]}
            pieces.append(_summarize(family, predictor, known, tail, rng))
        else:
            pieces.append(np.column_stack([_survival(t, predictor, given["shape"]) for t in times]))
    names = record.levels if family.draw is None else _COLUMNS
    return pd.DataFrame(np.vstack(pieces), frame.index, names if times is None else times)


def _summarize(
    family: Family, predictor: np.ndarray, given: Any, tail: float, rng: np.random.Generator
) -> np.ndarray:
    means, tails = family.mean(predictor, given), [tail, 1 - tail]
    if family.draw is None:
        return means.mean(axis=1)
    ends = np.quantile(family.draw(rng, means, given), tails, axis=1, method="inverted_cdf")
    return np.column_stack([means.mean(axis=1), *ends, *np.quantile(means, tails, axis=1)])


def _survival(time: float, predictor: np.ndarray, shape: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-((time * np.exp(-predictor)) ** shape)).mean(axis=1)


def _read_times(times: Any, family: str) -> np.ndarray | None:
    if times is None:
        return None
    if family != "weibull":
        raise ValueError(f"`times` is for the weibull family, and this fit's is {family}.")
    found = np.atleast_1d(times)
    if found.ndim > 1 or not found.size or found.dtype.kind not in "iuf" or not (found >= 0).all():
        raise ValueError(f"`times` must be a number or a list of them, from 0 up, not {times!r}.")
    return found


def _draws(fit: Fit, name: str) -> np.ndarray:
    values = get_group(fit, "posterior")[name].values
    return values.reshape(-1, *values.shape[2:])


def _misfit(fit: Fit, matrix: np.ndarray) -> float:
    """How far these columns' means are from turning the centred intercept into the plain one."""
    posterior, shift = get_group(fit, "posterior"), _draws(fit, "beta") @ matrix.mean(axis=0)
    if "cutpoints_centred" in posterior:
        plain, centred = (_draws(fit, name)[:, 0] for name in ("cutpoints", "cutpoints_centred"))
        return float(np.std(plain - shift - centred))
    name = "intercept_centred" if "intercept_centred" in posterior else "intercept_standardized"
    if name not in posterior:
        return 0.0
    level, centred = _draws(fit, "intercept") + shift, _draws(fit, name)
    return float(np.std(level - np.polyval(np.polyfit(centred, level, 1), centred)))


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
