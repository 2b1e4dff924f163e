"""Predictions from a linear fit, averaged over all models or from one of them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from pymc_moms.common.checks import check_choice, check_share, listing, warn
from pymc_moms.data.columns import read_matrix, read_numbers
from pymc_moms.data.frames import as_new_rows, complete_rows, new_column, require_columns
from pymc_moms.evidence.closed_form import Mixing, mean_shrinkage, new_grid
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SelectionRecord, read_records
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.design import Design
from pymc_moms.linear.draws import OFFSET, SIGMA, UNEXPLAINED, draw_within
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.models import rank_models

SINGLE_MODEL_DRAWS = 10_000


class Parameters(NamedTuple):
    """Posterior draws of the parameters that a prediction needs, in the user's units."""

    columns: np.ndarray
    """The predictors that the slopes belong to."""
    beta: np.ndarray
    intercept: np.ndarray
    sigma: np.ndarray
    exact: tuple[np.ndarray, float] | None
    """The slopes' and the intercept's means, where they are known."""


def predict(
    fit: Fit, X_new: Any, *, prob: float = 0.95, weights: Any = None, estimator: str = "average"
) -> pd.DataFrame:
    """Means and predictive intervals for new rows, averaged over all models or from one.

    Parameters
    ----------
    fit : DataTree or InferenceData
        From `sample` or `enumerate_models`, also after saving and loading.
    X_new : DataFrame, array, dict or Series
        The predictors, or the variables of the fit's formula. Columns are matched by name and
        others are ignored. An array without names is matched by position. One row may be a dict
        or a Series.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    weights : array, str or float, optional
        The new rows' weights, or the name of their column in `X_new`. By default, the column that
        the fit took its weights from, or 1.
    estimator : {"average", "median", "best"}, default "average"
        All models, weighted by their probability; the `median_model`; or the first of
        `top_models`. One model's intervals leave out the uncertainty about the model.

    Returns
    -------
    DataFrame
        With the index of `X_new`: ``mean``; ``sd``, ``lower`` and ``upper`` of a new observation;
        and ``mean_lower`` and ``mean_upper``, the interval of the mean.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.enumerate_models(X, y)
    >>> moms.linear.predict(fit, X.head(2))["mean"].round().tolist()
    [207.0, 72.0]
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    check_choice("estimator", estimator, ("average", "median", "best"))
    record = read_records(fit).get("beta")
    if not isinstance(record, SelectionRecord) or record.method is None:
        raise ValueError(
            "`fit` is not from linear.sample or linear.enumerate_models. For models.regression use "
            "models.predict, and for a PyMC model pm.sample_posterior_predictive."
        )
    if isinstance(record.slab, AnovaSlab):
        raise ValueError('An ANOVA\'s predictions are in fit.posterior["cell_mean"].')
    labels = [str(label) for label in get_group(fit, "posterior")["term"].values]
    if record.design is not None:
        design = read_design(fit, record.design)
        frame = as_new_rows(X_new, "X_new", design.needs())
        matrix = design.evaluate(frame).matrix
    else:
        frame = _match(X_new, labels)
        matrix = read_matrix(frame[labels])
    weights = _weights(weights, record.weights or False, frame, X_new)

    draws = _averaged(fit) if estimator == "average" else _within_one_model(fit, estimator)
    columns, beta, intercept, sigma, exact = draws
    matrix, pieces = matrix[:, columns], []
    for rows in np.array_split(np.arange(len(frame)), len(frame) * len(beta) // 2_000_000 + 1):
        means, sds = matrix[rows] @ beta.T + intercept, sigma / np.sqrt(weights[rows, None])
        spread = np.sqrt(means.var(axis=1) + (sds**2).mean(axis=1))
        ends = [_mixture_quantile(means, sds, spread, q) for q in (tail, 1 - tail)]
        mean_ends = np.quantile(means, [tail, 1 - tail], axis=1)
        pieces.append(np.column_stack([means.mean(axis=1), spread, *ends, *mean_ends]))
    names = ["mean", "sd", "lower", "upper", "mean_lower", "mean_upper"]
    result = pd.DataFrame(np.vstack(pieces), index=frame.index, columns=names)
    if exact is not None:
        result["mean"] = matrix @ exact[0] + exact[1]
    return result


def read_design(fit: Fit, saved: dict[str, Any]) -> Design:
    """The design of a linear fit, from the ``design`` of its record."""
    table = get_group(fit, "constant_data")["beta_table"].values
    return Design.from_record(saved, table, partial(_misfit, fit))


def _within_one_model(fit: Fit, estimator: str) -> Parameters:
    """Exact draws, always the same, from the median or the best model, visited or not."""
    posterior = ModelPosterior(fit)
    [variable] = posterior.selections
    if "beta_length" not in variable.constants:
        raise ValueError(
            f'estimator="{estimator}" needs the predictors\' units, which this fit is too old to '
            'hold. Fit it again, or use "average".'
        )
    if estimator == "best":
        model = rank_models(posterior, 1)[0][0]
    elif variable.space.log_weight(model := (posterior.table["pip"] > 0.5).to_numpy()) == -np.inf:
        raise ValueError(
            f"The median model, {posterior.label(model)}, is too large or has dependent columns, "
            'so the prior rules it out. Use estimator="best" or "average".'
        )
    chosen = np.flatnonzero(model[variable.space.term])
    vectors, centre, length = (
        variable.constants[f"beta_{name}"].values[np.r_[chosen, -1]]
        for name in ("columns", "centre", "length")
    )
    mixing, included = Mixing(*variable.mixing), np.ones((SINGLE_MODEL_DRAWS, len(chosen)), np.int8)
    batch = draw_within(vectors, included, mixing, np.random.default_rng(0))

    unit, scalars = length[-1] / length[:-1], batch.scalars
    beta, sigma = batch.beta * unit, scalars[:, SIGMA] * length[-1]
    error = scalars[:, OFFSET] * sigma / np.sqrt(float(variable.constants["beta_weight"]))
    slopes = np.linalg.lstsq(vectors[:-1].T, vectors[-1], rcond=0)[0] * unit
    slopes *= mean_shrinkage(mixing, len(chosen), scalars[0, UNEXPLAINED], new_grid())
    exact = slopes, centre[-1] - slopes @ centre[:-1]
    return Parameters(chosen, beta, centre[-1] + error - beta @ centre[:-1], sigma, exact)


def _averaged(fit: Fit) -> Parameters:
    """The fit's own draws, which average over all models."""
    posterior, exact = get_group(fit, "posterior"), get_group(fit, "enumeration")
    intercept, sigma = (posterior[name].values.ravel() for name in ("intercept", "sigma"))
    beta = posterior["beta"].values.reshape(len(sigma), -1)
    means = None if exact is None else (exact["mean"].values, float(exact["intercept"]))
    return Parameters(np.arange(beta.shape[1]), beta, intercept, sigma, means)


def _misfit(fit: Fit, matrix: np.ndarray) -> float:
    """How far these columns' correlations are from those that the fit holds."""
    columns = get_group(fit, "constant_data")["beta_columns"].values
    found = np.corrcoef(matrix.T, get_group(fit, "observed_data")["y"].values)
    return float(np.linalg.norm(found - columns @ columns.T))


def _match(given: Any, labels: list[str]) -> pd.DataFrame:
    """New rows that have these columns: by name, or else by position."""
    frame = as_new_rows(given, "X_new", labels)
    names = list(frame.columns)
    is_array = isinstance(given, np.ndarray | list | tuple | xr.DataArray)
    if getattr(given, "ndim", 0) == 1 and names == [str(j) for j in range(len(labels))]:
        frame = frame if set(labels) <= set(names) else frame.set_axis(labels, axis=1)
    elif is_array and names == [f"x{j}" for j in range(len(names))]:
        if np.ndim(given) == 1 and len(labels) > 1:
            frame = frame.T.reset_index(drop=True)
        if frame.shape[1] != len(labels):
            raise ValueError(
                f"`X_new` has {frame.shape[1]} columns without names, but the fit has "
                f"{len(labels)} predictors: {listing(labels)}."
            )
        frame = frame.set_axis(labels, axis=1)
    require_columns(frame, labels, "`X_new` lacks")
    complete_rows([frame[labels]], None)
    return frame


def _weights(given: Any, fitted: str | bool, frame: pd.DataFrame, data: Any) -> np.ndarray:
    """The new rows' weights. `fitted` names the fit's column of them, or says if it had any."""
    if given is None and isinstance(fitted, str) and fitted in frame.columns:
        given = fitted
    elif given is None and fitted:
        warn(
            "The fit has weights and the new rows have none, so `sd`, `lower` and `upper` are for "
            "a weight of 1. Pass `weights`."
        )
    values = read_numbers(new_column(1.0 if given is None else given, "weights", frame, data))
    if not (values > 0).all():
        raise ValueError("`weights` must be positive numbers.")
    return values


def _mixture_quantile(
    means: np.ndarray, sds: np.ndarray, spread: np.ndarray, level: float
) -> np.ndarray:
    """A quantile of each row's mixture of Normals, by Newton's method in a shrinking bracket."""
    each = means + ndtri(level) * sds
    low, high = each.min(axis=1), each.max(axis=1)
    value = np.clip(means.mean(axis=1) + ndtri(level) * spread, low, high)
    for _ in range(60):
        z = (value[:, None] - means) / sds
        excess = ndtr(z).mean(axis=1) - level
        if np.abs(excess).max() < 1e-7:
            break
        low, high = np.where(excess < 0, value, low), np.where(excess < 0, high, value)
        value = value - excess / (np.exp(-0.5 * z**2) / sds).mean(axis=1) * np.sqrt(2 * np.pi)
        value = np.where((low <= value) & (value <= high), value, 0.5 * (low + high))
    return value
