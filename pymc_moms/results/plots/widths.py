"""The figure of Bayes factors between models against the width of a prior."""

import numpy as np
import pandas as pd
from matplotlib.ticker import NullLocator

from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import GREY, Axes


def plot_widths(table: pd.DataFrame, max_models: int, ax: Axes | None) -> Axes:
    """Draw a table from `prior_sensitivity`, with a line for each rival of the best model."""
    rivals = table[table["model"] != table["against"]].sort_values("width", kind="stable")
    if rivals.empty:
        raise ValueError("The table has no Bayes factor to draw. Compare two models or more.")
    lines = [rows for _, rows in rivals.groupby("model", sort=False)]
    shown = style.highest(np.array([rows["log_bf"].max() for rows in lines]), max_models)
    ax = style.axes(ax)
    for k, rows in enumerate(lines[each] for each in shown):
        look = {"color": style.colour(k), "marker": style.marker(k), "markersize": 4.5}
        error = 2 * rows["log_bf_mcse"].where(rows["log_bf"].notna(), 0.0)
        ax.errorbar(rows["width"], rows["log_bf"], error, linewidth=1.2, **look)
    ax.axhline(0, color=GREY, linewidth=0.8)
    low, high = ax.set_ylim(min(ax.get_ylim()[0], -1.5), max(ax.get_ylim()[1], 0.5))
    style.evidence_bands(ax.axhspan, low, high)
    ax.set_xscale("log")
    ax.xaxis.set_minor_locator(NullLocator())
    widths = rivals["width"].unique()
    ax.set_xticks(widths, [f"{each:g}" for each in widths])
    ax.set_xlabel("Width of the prior, relative to the fit")
    best = style.shorten(str(rivals["against"].iloc[0]))
    ax.set_ylabel(f"Log Bayes factor against {best}", **style.LITERAL)
    labels = [style.shorten(str(lines[each]["model"].iloc[0])) for each in shown]
    legend = style.legend_beside(ax, ax.containers[-len(shown) :], labels, fontsize="small")
    for text in legend.get_texts():
        text.set(**style.LITERAL)
    style.say_if_cut(ax, len(shown), len(lines), "closest rivals")
    return ax
