"""Model-averaged predictions from a linear fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_moms._checks import check_share, listing
from pymc_moms._compat import Fit, get_group
from pymc_moms._record import read_records
from pymc_moms.tables.columns import read_matrix, read_numbers
from pymc_moms.tables.formula import Design
from pymc_moms.tables.frames import as_column, as_frame, complete_rows, require_columns


def predict(fit: Fit, X_new: Any, *, prob: float = 0.95, weights: Any = None) -> pd.DataFrame:
    """Means and predictive intervals for new rows, averaged over all models.

    Parameters
    ----------
    fit
        From `sample` or `enumerate_models`, also after saving and loading.
    X_new : table
        The predictors, or the variables of the fit's formula. Columns are matched by name and
        others are ignored. An array without names is matched by position.
    prob : float
        The probability of the equal-tailed intervals.
    weights : column, optional
        The new rows' weights; 1 by default.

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
    record = read_records(fit).get("beta", {})
    if "method" not in record:
        raise ValueError(
            "`fit` is not from linear.sample or linear.enumerate_models. For models.regression use "
            "models.predict, and for a PyMC model pm.sample_posterior_predictive."
        )
    posterior, exact = get_group(fit, "posterior"), get_group(fit, "enumeration")
    one_row = (
        isinstance(X_new, np.ndarray | list) and np.ndim(X_new) == 1 and posterior.sizes["term"] > 1
    )
    frame = as_frame([list(X_new)] if one_row else X_new, "X_new")
    if "design" in record:
        table = get_group(fit, "constant_data")["beta_table"].values
        matrix = Design.from_record(record["design"], table).evaluate(frame).matrix
    else:
        matrix = _match(frame, [str(label) for label in posterior["term"].values], X_new)
    share = np.ones(len(frame))
    if weights is not None:
        share = read_numbers(as_column(weights, "weights", frame, isinstance(X_new, pd.DataFrame)))
        if not (share > 0).all():
            raise ValueError("`weights` must be positive numbers.")

    beta = posterior["beta"].values.reshape(-1, matrix.shape[1])
    intercept, sigma = (posterior[name].values.ravel() for name in ("intercept", "sigma"))
    pieces = []
    for rows in np.array_split(np.arange(len(frame)), len(frame) * len(beta) // 2_000_000 + 1):
        means, sds = matrix[rows] @ beta.T + intercept, sigma / np.sqrt(share[rows, None])
        spread = np.sqrt(means.var(axis=1) + (sds**2).mean(axis=1))
        ends = [_mixture_quantile(means, sds, spread, q) for q in (tail, 1 - tail)]
        pieces.append(
            np.column_stack(
                [means.mean(axis=1), spread, *ends, *np.quantile(means, [tail, 1 - tail], axis=1)]
            )
        )
    names = ["mean", "sd", "lower", "upper", "mean_lower", "mean_upper"]
    result = pd.DataFrame(np.vstack(pieces), index=frame.index, columns=names)
    if exact is not None:
        result["mean"] = matrix @ exact["mean"].values + float(exact["intercept"])
    return result


def _match(frame: pd.DataFrame, labels: list[str], given: Any) -> np.ndarray:
    if isinstance(given, np.ndarray | list | tuple):
        if frame.shape[1] != len(labels):
            raise ValueError(
                f"`X_new` has {frame.shape[1]} columns without names, but the fit has "
                f"{len(labels)} predictors: {listing(labels)}."
            )
        frame = frame.set_axis(labels, axis=1)
    require_columns(frame, labels, "`X_new` lacks")
    complete_rows([frame[labels]], None)
    return read_matrix(frame[labels])


def _mixture_quantile(
    means: np.ndarray, sds: np.ndarray, spread: np.ndarray, share: float
) -> np.ndarray:
    """For each row's mixture of Normals, by Newton's method within a shrinking bracket."""
    each = means + ndtri(share) * sds
    low, high = each.min(axis=1), each.max(axis=1)
    value = np.clip(means.mean(axis=1) + ndtri(share) * spread, low, high)
    for _ in range(60):
        z = (value[:, None] - means) / sds
        excess = ndtr(z).mean(axis=1) - share
        if np.abs(excess).max() < 1e-7:
            break
        low, high = np.where(excess < 0, value, low), np.where(excess < 0, high, value)
        value = value - excess / (np.exp(-0.5 * z**2) / sds).mean(axis=1) * np.sqrt(2 * np.pi)
        value = np.where((low <= value) & (value <= high), value, 0.5 * (low + high))
    return value
