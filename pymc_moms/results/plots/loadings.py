"""The paper's figures for a matrix of loadings: items in rows, factors in columns."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.variables import read_selections
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, ORANGE, Axes
from pymc_moms.results.tables.summary import summary


class _Loadings(NamedTuple):
    items: list[str]
    factors: list[str]
    mean: np.ndarray
    pip: np.ndarray
    prior: np.ndarray
    bf: np.ndarray

    @property
    def median_model(self) -> np.ndarray:
        """The mean given inclusion where that is more likely than not, and 0 elsewhere."""
        return np.where(self.pip > 0.5, self.mean / np.maximum(self.pip, 0.5), 0.0)


def _read(fit: Fit, var_name: str) -> _Loadings:
    variable = read_selections(fit, var_name)[0]
    if len(variable.shape) != 2:
        raise ValueError(
            f"{var_name!r} has shape {variable.shape}, and loadings are a matrix of items "
            "by factors."
        )
    table = summary(fit, var_name)
    columns = [table[name].to_numpy().reshape(variable.shape) for name in _Loadings._fields[2:]]
    return _Loadings._make([*variable.ticks, *columns])


def plot_shrinkage(
    fit: Fit, full: Fit, var_name: str = "loadings", *, norm: bool = False, ax: Axes = None
) -> Axes:
    """Model-averaged loadings beside those of `full`, a fit without selection.

    There is a band for each factor. With `norm`, the length of each item's loadings is shown.
    """
    loadings, posterior = _read(fit, var_name), get_group(full, "posterior")
    if var_name not in posterior or posterior[var_name].shape[2:] != loadings.mean.shape:
        raise ValueError(
            f"`full` must hold {var_name!r} with shape {loadings.mean.shape}: fit the "
            "same items with select=False."
        )
    pair, bands = [posterior[var_name].values.mean(axis=(0, 1)), loadings.mean], loadings.factors
    if norm:
        pair, bands = (
            [np.linalg.norm(each, axis=1, keepdims=True) for each in pair],
            ["Length of the loadings"],
        )
    low, high = min(np.min(pair), 0), max(np.max(pair), 0)
    step, rows = 1.25 * (high - low), np.arange(len(loadings.items))
    ax = style.axes(ax, width=max(6, 2.8 * len(bands)), height=0.4 + style.height_for(len(rows)))
    marks = [
        tick
        for tick in MaxNLocator(4, steps=[1, 2, 5]).tick_values(low, high)
        if low <= tick <= high
    ]
    for d, name in enumerate(bands):
        before, after = (each[:, d] + d * step for each in pair)
        ax.axvline(d * step, color=GREY, linewidth=0.6)
        ax.hlines(rows, before, after, color=GREY, linewidth=1)
        ax.plot(
            before,
            rows,
            "o",
            color=BLUE,
            markerfacecolor="white",
            label="Full model" if d == 0 else None,
        )
        ax.plot(
            after, rows, "s", color=ORANGE, markersize=4, label="Model-averaged" if d == 0 else None
        )
        ax.annotate(
            style.shorten(name),
            (d * step + (low + high) / 2, 0),
            (0, -24),
            ("data", "axes fraction"),
            "offset points",
            ha="center",
            va="top",
            parse_math=False,
        )
    ax.set_xticks(
        [d * step + tick for d in range(len(bands)) for tick in marks],
        [f"{tick:g}" for tick in marks] * len(bands),
    )
    style.label_rows(ax, loadings.items)
    style.legend_above(ax)
    return ax


def plot_median_loadings(fit: Fit, var_name: str = "loadings", *, ax: Axes = None) -> Axes:
    """Loadings under the median model: a shape for each factor, coloured by the Bayes factor.

    Grey loadings are fixed in or out by the identification.
    """
    loadings = _read(fit, var_name)
    ax = style.axes(ax, height=1.4 + 0.36 * len(loadings.items))
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    for row in range(0, len(loadings.items), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F4F4F4", zorder=-1)
    for d, name in enumerate(loadings.factors):
        rows = np.arange(len(loadings.items)) + 0.7 * ((d + 0.5) / len(loadings.factors) - 0.5)
        values, free = loadings.median_model[:, d], ~np.isnan(loadings.bf[:, d])
        look = {
            "s": 42,
            "marker": style.MARKERS[d % len(style.MARKERS)],
            "edgecolors": "black",
            "linewidths": 0.5,
        }
        points = ax.scatter(
            values[free],
            rows[free],
            c=np.log10(loadings.bf[free, d]),
            cmap="viridis",
            norm=Normalize(-2, 2),
            **look,
        )
        ax.scatter(
            values[~free],
            rows[~free],
            color="lightgrey",
            label=style.shorten(name).replace("$", r"\$"),
            **look,
        )
    bar = ax.figure.colorbar(
        points, ax=ax, extend="both", shrink=0.7, label="Inclusion Bayes factor"
    )
    bar.set_ticks([-2, -1, 0, 1, 2], labels=["1/100", "1/10", "1", "10", "100"])
    style.label_rows(ax, loadings.items)
    ax.set_xlabel("Loading in the median model (grey: fixed by identification)")
    style.legend_above(ax, 6)
    return ax


def plot_factor_structure(fit: Fit, var_name: str = "loadings", *, ax: Axes = None) -> Axes:
    """Which items load on which factors in the median model. Wider lines are larger loadings."""
    loadings = _read(fit, var_name)
    values, count = loadings.median_model, len(loadings.items)
    order = np.lexsort((-np.abs(values).max(axis=1), np.abs(values).argmax(axis=1)))
    heights = (np.arange(len(loadings.factors)) + 0.5) * count / len(loadings.factors) - 0.5
    ax = style.axes(ax, width=6, height=style.height_for(count))
    for row, d in zip(*np.nonzero(values[order])):
        value = values[order][row, d]
        look = (
            {"color": BLUE, "linestyle": "-"}
            if value > 0
            else {"color": style.VERMILION, "linestyle": "--"}
        )
        ax.plot(
            [0, 1],
            [row, heights[d]],
            linewidth=0.5 + 3.5 * abs(value) / np.abs(values).max(),
            alpha=0.85,
            **look,
        )
    for name, height in zip(loadings.factors, heights):
        box = {"boxstyle": "round,pad=0.6", "facecolor": "white"}
        ax.text(1, height, style.shorten(name), ha="left", va="center", bbox=box, parse_math=False)
    ax.plot([], [], color=BLUE, label="Positive loading")
    ax.plot([], [], "--", color=style.VERMILION, label="Negative loading")
    style.label_rows(ax, [loadings.items[i] for i in order])
    ax.set(xlim=(-0.01, 1.15), xticks=[])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.legend_above(ax)
    return ax
