"""Figures about whole models."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from pymc_moms.fit.groups import Fit
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import Axes
from pymc_moms.results.posterior import Posterior
from pymc_moms.results.tables.models import model_size, rank_models


def plot_top_models(
    fit: Fit, n: int = 15, var_names: Any = None, *, max_terms: int = 30, ax: Axes = None
) -> Axes:
    """The `n` best models as a matrix: a column for each, filled where a term is in.

    Each subspace of a `Subspaces` has a row too. Beyond `max_terms`, the terms that are in most of
    these models are shown.
    """
    posterior = Posterior(fit, var_names, subspaces=True)
    models, probability, _ = rank_models(posterior, n)
    shown = style.leading(models.sum(axis=0) + posterior.table["pip"].to_numpy(), max_terms)
    ax = style.axes(ax, height=0.4 + style.height_for(len(shown)))
    edges = np.arange(len(models) + 1) - 0.5, np.arange(len(shown) + 1) - 0.5
    colours = ListedColormap(["#EEEEEE", style.BLUE])
    ax.pcolormesh(
        *edges, models[:, shown].T, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1.5
    )
    style.label_rows(ax, [posterior.terms[t] for t in shown])
    ax.set_xticks(
        np.arange(len(models)),
        [f"{each:.2g}" for each in probability],
        rotation=90,
        fontsize="small",
    )
    ax.set_xlabel("Posterior probability of each model (filled: the term is in)")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.say_if_cut(ax, len(shown), len(posterior.terms), "most used")
    return ax


def plot_model_size(fit: Fit, var_names: Any = None, *, ax: Axes = None) -> Axes:
    """The prior and posterior of the number of terms, over the sizes that either makes likely."""
    table = model_size(fit, var_names)
    likely = np.flatnonzero((table / table.max()).max(axis=1) > 0.003)
    table = table.iloc[max(likely[0] - 1, 0) : likely[-1] + 2]
    ax = style.axes(ax, height=3.4)
    ax.bar(table.index, table["posterior"], 0.8, color=style.SKY, label="Posterior")
    ax.plot(
        table.index,
        table["prior"],
        "D-" if len(table) < 60 else "-",
        color=style.VERMILION,
        markersize=4,
        linewidth=1,
        label="Prior",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Number of terms", ylabel="Probability")
    style.legend_above(ax)
    return ax
