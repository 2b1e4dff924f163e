"""The figure of a comparison of models."""

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_count
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import GREY, LINEAR_UP_TO, Axes
from pymc_moms.results.tables.comparison import read_comparison


def plot_comparison(
    comparison: pd.DataFrame, ax: Axes | None = None, *, max_models: int = 40
) -> Axes:
    """Plot each model's log Bayes factor against the best, beside its probability.

    The bars are two Monte Carlo errors. The bands begin at Bayes factors of 3, 10 and 100, and
    beyond them the axis is compressed.

    Parameters
    ----------
    comparison : DataFrame
        The result of `compare`, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    max_models : int, default 40
        The most models to show. The most probable are kept.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fits = {name: moms.linear.enumerate_models(X[[name]], y) for name in ("BMI", "S5")}
    >>> ax = moms.plot_comparison(moms.compare(fits))
    """
    whole = read_comparison(comparison, "comparison")
    table = whole.head(check_count("max_models", max_models))
    log_bf, error = table["log_bf"].to_numpy(), 2 * table["log_bf_mcse"].to_numpy()
    at, ax = np.arange(len(table)), style.axes(ax, height=style.height_for(len(table)))
    low, high = min(1.5 * (log_bf - error).min(), -LINEAR_UP_TO), 1.5 * (log_bf + error).max()
    style.evidence_axis(ax, low, max(high, 0.5))
    ax.hlines(at, 0, log_bf, color=GREY, linewidth=0.8)
    bars = {"xerr": error, "capsize": 3} if error.any() else {}
    ax.errorbar(log_bf, at, fmt="o", markersize=4.5, color="black", **bars)
    names = list(map(str, table.index))
    style.label_rows(ax, names)
    label = f"Log Bayes factor against {style.shorten(names[0])}"
    ax.set_xlabel(label + ", ± 2 MCSE" * bool(bars), **style.LITERAL)
    _add_column(ax, "Prior", table["prior"], 42)
    _add_column(ax, "Posterior", table["probability"], 92)
    style.say_if_cut(ax, len(table), len(whole), "most probable", pad=18)
    return ax


def _add_column(ax: Axes, title: str, probabilities: pd.Series, offset: float) -> None:
    """Write probabilities beside the rows, ending `offset` points to the right of the axes."""
    text = {"textcoords": "offset points", "ha": "right", "fontsize": "small"}
    ax.annotate(title, (1, 1), (offset, 2), xycoords="axes fraction", va="bottom", **text)
    beside = {"xycoords": ax.get_yaxis_transform(), "va": "center", **text}
    for row, value in enumerate(probabilities):
        cell = "<0.001" if value < 0.0005 else ">0.999" if value > 0.9995 else f"{value:.3f}"
        ax.annotate(cell, (1, row), (offset, 0), **beside)
