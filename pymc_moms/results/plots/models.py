"""Figures about whole models: the most probable ones, and their size."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Names
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import Axes
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.models import model_size, rank_models


def plot_top_models(
    fit: Fit, n: int = 15, var_names: Names = None, *, max_terms: int = 30, ax: Axes | None = None
) -> Axes:
    """Plot the most probable models as a matrix, with a column for each, filled where a term is in.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    n : int, default 15
        How many models to show.
    var_names : str or list of str, optional
        The selectable variables that define a model; any others are summed over. By default, all.
    max_terms : int, default 30
        The most terms and subspaces to show. Those that are in most of these models are kept.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_top_models(fit, 10)
    """
    posterior = ModelPosterior(fit, var_names, subspaces=True)
    models, probability, _ = rank_models(posterior, n)
    shown = style.highest(models.sum(axis=0) + posterior.table["pip"].to_numpy(), max_terms)
    ax = style.axes(ax, height=0.4 + style.height_for(len(shown)))
    edges = np.arange(len(models) + 1) - 0.5, np.arange(len(shown) + 1) - 0.5
    colours = {"cmap": ListedColormap(["#EEEEEE", style.BLUE]), "vmin": 0, "vmax": 1}
    ax.pcolormesh(*edges, models[:, shown].T, edgecolors="white", linewidth=1.5, **colours)
    style.label_rows(ax, [posterior.terms[t] for t in shown])
    labels = [f"{each:.2g}" for each in probability]
    ax.set_xticks(np.arange(len(models)), labels, rotation=90, fontsize="small")
    ax.set_xlabel("Posterior probability of each model (filled: the term is in)")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.say_if_cut(ax, len(shown), len(posterior.terms), "most used")
    return ax


def plot_model_size(fit: Fit, var_names: Names = None, *, ax: Axes | None = None) -> Axes:
    """Plot the prior and posterior of the number of terms, over the sizes that either makes likely.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables whose terms are counted. By default, all of them but `Subspaces`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_model_size(fit)
    """
    table = model_size(fit, var_names)
    likely = np.flatnonzero((table / table.max()).max(axis=1) > 0.003)
    table = table.iloc[max(likely[0] - 1, 0) : likely[-1] + 2]
    ax, line = style.axes(ax, height=3.4), "D-" if len(table) < 60 else "-"
    ax.bar(table.index, table["posterior"], 0.8, color=style.SKY, label="Posterior")
    ax.plot(table.index, table["prior"], line, color=style.VERMILION, ms=4, lw=1, label="Prior")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Number of terms", ylabel="Probability")
    style.legend_above(ax)
    return ax
