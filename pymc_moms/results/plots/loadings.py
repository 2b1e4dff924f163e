"""Figures for a matrix of loadings, as in van den Bergh, Clyde, Raftery and Marsman's paper."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.variables import read_selections
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, ORANGE, VERMILION, Axes
from pymc_moms.results.tables.summary import summary


class _Loadings:
    """The summary of a fit's loadings, as matrices of items by factors."""

    def __init__(self, fit: Fit, var_name: str) -> None:
        variable = read_selections(fit, var_name)[0]
        if len(shape := variable.shape) != 2:
            raise ValueError(
                f"{var_name!r} has shape {shape}, and loadings are a matrix of items by factors."
            )
        self.items, self.factors = variable.coords
        table = summary(fit, var_name)
        self.mean, pip, self.bf = table[["mean", "pip", "bf"]].to_numpy().T.reshape(3, *shape)
        self.median_model = np.where(pip > 0.5, self.mean / np.maximum(pip, 0.5), 0.0)
        """The mean given inclusion where that is more likely than not, and 0 elsewhere."""


def plot_shrinkage(
    fit: Fit, full: Fit, var_name: str = "loadings", *, norm: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot the model-averaged loadings beside those of a fit without selection, factor by factor.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model with selectable loadings, such as `models.partial_credit`.
    full : InferenceData or DataTree
        The result of sampling the same items with every loading in, by `pm.sample` or `sample`.
    var_name : str, default "loadings"
        The selectable variable, which must be a matrix of items by factors.
    norm : bool, default False
        Whether to show the Euclidean length of each item's loadings, in place of the loadings.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> answers = moms.datasets.diabetes()[0][["BMI", "BP", "S5"]].head(60).rank() // 31
    >>> model = moms.models.partial_credit(answers)
    >>> fit = moms.sample(500, tune=300, model=model, random_seed=1, progressbar=False)
    >>> model = moms.models.partial_credit(answers, inclusion=1.0)
    >>> full = moms.sample(500, tune=300, model=model, random_seed=1, progressbar=False)
    >>> ax = moms.plot_shrinkage(fit, full)
    """
    loadings, posterior = _Loadings(fit, var_name), get_group(full, "posterior")
    if var_name not in posterior or posterior[var_name].shape[2:] != loadings.mean.shape:
        raise ValueError(
            f"`full` must hold {var_name!r} with shape {loadings.mean.shape}: fit the "
            "same items with select=False."
        )
    pair, bands = [posterior[var_name].values.mean(axis=(0, 1)), loadings.mean], loadings.factors
    if norm:
        pair = [np.linalg.norm(each, axis=1, keepdims=True) for each in pair]
        bands = ["Length of the loadings"]
    low, high = min(np.min(pair), 0), max(np.max(pair), 0)
    # The factors share one axis, on which each has a band with its own zero.
    zeros, rows = 1.25 * (high - low) * np.arange(len(bands)), np.arange(len(loadings.items))
    ax = style.axes(ax, width=max(6, 2.8 * len(bands)), height=0.4 + style.height_for(len(rows)))
    below = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
    below |= {"ha": "center", "va": "top", **style.LITERAL}
    for d, (name, zero) in enumerate(zip(bands, zeros)):
        before, after = (each[:, d] + zero for each in pair)
        labels = ("Full model", "Model-averaged") if d == 0 else (None, None)
        ax.axvline(zero, color=GREY, linewidth=0.6)
        ax.hlines(rows, before, after, color=GREY, linewidth=1)
        ax.plot(before, rows, "o", color=BLUE, markerfacecolor="white", label=labels[0])
        ax.plot(after, rows, "s", color=ORANGE, markersize=4, label=labels[1])
        ax.annotate(style.shorten(name), (zero + (low + high) / 2, 0), (0, -24), **below)
    ticks = MaxNLocator(4, steps=[1, 2, 5]).tick_values(low, high)
    ticks = [tick for tick in ticks if low <= tick <= high]
    ax.set_xticks(np.add.outer(zeros, ticks).ravel(), [f"{tick:g}" for tick in ticks] * len(bands))
    style.label_rows(ax, loadings.items)
    style.legend_above(ax)
    return ax


def plot_median_loadings(fit: Fit, var_name: str = "loadings", *, ax: Axes | None = None) -> Axes:
    """Plot the loadings of the median probability model, coloured by their Bayes factors.

    Each factor has its own marker. Grey loadings are fixed in or out to identify the model.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model with selectable loadings, such as `models.partial_credit`.
    var_name : str, default "loadings"
        The selectable variable, which must be a matrix of items by factors.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> answers = moms.datasets.diabetes()[0][["BMI", "BP", "S5"]].head(60).rank() // 31
    >>> model = moms.models.partial_credit(answers)
    >>> fit = moms.sample(500, tune=300, model=model, random_seed=1, progressbar=False)
    >>> ax = moms.plot_median_loadings(fit)
    """
    loadings = _Loadings(fit, var_name)
    ax = style.axes(ax, height=1.4 + 0.36 * len(loadings.items))
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    for row in range(0, len(loadings.items), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F4F4F4", zorder=-1)
    for d, name in enumerate(loadings.factors):
        rows = np.arange(len(loadings.items)) + 0.7 * ((d + 0.5) / len(loadings.factors) - 0.5)
        values, free = loadings.median_model[:, d], ~np.isnan(loadings.bf[:, d])
        look = {"s": 42, "marker": style.marker(d), "edgecolors": "black", "linewidths": 0.5}
        shades = {"c": np.log10(loadings.bf[free, d]), "cmap": "viridis", "norm": Normalize(-2, 2)}
        points = ax.scatter(values[free], rows[free], **shades, **look)
        label = style.shorten(name).replace("$", r"\$")
        ax.scatter(values[~free], rows[~free], color="lightgrey", label=label, **look)
    bar = ax.figure.colorbar(points, ax=ax, extend="both", shrink=0.7)
    bar.set_label("Inclusion Bayes factor")
    bar.set_ticks([-2, -1, 0, 1, 2], labels=["1/100", "1/10", "1", "10", "100"])
    style.label_rows(ax, loadings.items)
    ax.set_xlabel("Loading in the median model (grey: fixed by identification)")
    style.legend_above(ax, 6)
    return ax


def plot_factor_structure(fit: Fit, var_name: str = "loadings", *, ax: Axes | None = None) -> Axes:
    """Draw a line from each item to the factors on which it loads in the median probability model.

    Wider lines are larger loadings, and dashed lines are negative ones.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model with selectable loadings, such as `models.partial_credit`.
    var_name : str, default "loadings"
        The selectable variable, which must be a matrix of items by factors.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> answers = moms.datasets.diabetes()[0][["BMI", "BP", "S5"]].head(60).rank() // 31
    >>> model = moms.models.partial_credit(answers)
    >>> fit = moms.sample(500, tune=300, model=model, random_seed=1, progressbar=False)
    >>> ax = moms.plot_factor_structure(fit)
    """
    loadings = _Loadings(fit, var_name)
    values, count = loadings.median_model, len(loadings.items)
    order = np.lexsort((-np.abs(values).max(axis=1), np.abs(values).argmax(axis=1)))
    heights = (np.arange(len(loadings.factors)) + 0.5) * count / len(loadings.factors) - 0.5
    ax = style.axes(ax, width=6, height=style.height_for(count))
    positive, negative = {"color": BLUE, "ls": "-"}, {"color": VERMILION, "ls": "--"}
    for row, d in zip(*np.nonzero(values[order])):
        value = values[order[row], d]
        width = 0.5 + 3.5 * abs(value) / np.abs(values).max()
        look = positive if value > 0 else negative
        ax.plot([0, 1], [row, heights[d]], linewidth=width, alpha=0.85, **look)
    for name, height in zip(loadings.factors, heights):
        box = {"boxstyle": "round,pad=0.6", "facecolor": "white"}
        ax.text(1, height, style.shorten(name), ha="left", va="center", bbox=box, parse_math=False)
    ax.plot([], [], label="Positive loading", **positive)
    ax.plot([], [], label="Negative loading", **negative)
    style.label_rows(ax, [loadings.items[i] for i in order])
    ax.set(xlim=(-0.01, 1.15), xticks=[])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.legend_above(ax)
    return ax
