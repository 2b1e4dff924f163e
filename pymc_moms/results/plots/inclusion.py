"""Figures of which terms are in: their probabilities and Bayes factors, and whole models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import expit

from pymc_moms.common.checks import check_choice
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Names
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, LINEAR_UP_TO, VERMILION, Axes
from pymc_moms.results.plots.widths import plot_widths
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.models import model_size, rank_models
from pymc_moms.results.tables.sensitivity import default_widths, sensitivity
from pymc_moms.results.tables.summary import summary
from pymc_moms.space.model_space import BetaBinomial

_SETTINGS = {
    "inclusion": "Prior inclusion probability",
    "width": "Width of the prior, relative to the fit",
}


def plot_inclusion(
    fit: Fit, var_names: Names = None, *, max_terms: int = 40, ax: Axes | None = None
) -> Axes:
    """Plot each term's inclusion probability, with its prior and two Monte Carlo errors.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them.
    max_terms : int, default 40
        With more terms than this, they run along the horizontal axis and only the best are named.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_inclusion(fit)
    """
    table = summary(fit, var_names, by="term")
    pip, prior, at = table["pip"].to_numpy(), table["prior"], np.arange(len(table))
    error = np.minimum(2 * table["mcse"].to_numpy(), [pip, 1 - pip])
    bars = {"color": "black", "elinewidth": 1, "label": "± 2 MCSE"}
    if len(table) <= max_terms:
        ax = style.axes(ax, height=style.height_for(len(table)))
        ax.barh(at, pip, 0.65, color=style.SKY, label="Posterior")
        if error.any():
            ax.errorbar(pip, at, xerr=error, fmt="none", capsize=2, **bars)
        ax.plot(prior, at, "D", color=VERMILION, mec="white", ms=6, label="Prior", clip_on=False)
        style.label_rows(ax, list(table.index))
        ax.set(xlim=(0, 1), xlabel="Inclusion probability")
        style.legend_above(ax)
        return ax

    ax, named = style.axes(ax, width=9, height=4.5), style.highest(pip, 20)
    ax.vlines(at, 0, pip, color=BLUE, linewidth=0.8, label="Posterior")
    ax.errorbar(named, pip[named], error[:, named], fmt="o", markersize=3, **bars)
    ax.plot(at, prior, "--", color=VERMILION, linewidth=1, label="Prior")
    line = {"arrowstyle": "-", "color": "lightgrey", "linewidth": 0.6, "relpos": (0.5, 0)}
    text = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "small", **style.LITERAL}
    for x, j in zip(np.linspace(0.02, 0.98, len(named)), named):
        label = style.shorten(table.index[j])
        ax.annotate(label, (j, pip[j]), (x, 1.06), "data", "axes fraction", line, **text)
    ax.set_xlabel(f"Position among {len(table):,} terms")
    ax.set(ylim=(0, 1.03), ylabel="Inclusion probability")
    style.legend_beside(ax, fontsize="small")
    return ax


def plot_evidence(
    fit: Fit, var_names: Names = None, *, max_terms: int = 40, ax: Axes | None = None
) -> Axes:
    """Plot each term's log inclusion Bayes factor, with two Monte Carlo errors.

    The bands begin at Bayes factors of 3, 10 and 100, for and against. Beyond them the axis is
    compressed. An arrowhead marks a value that is only a bound, and a ring one whose error is
    unknown.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them.
    max_terms : int, default 40
        The most terms to show. Those with the most evidence for them are kept.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_evidence(fit)
    """
    table = summary(fit, var_names, by="term").dropna(subset="log_bf")
    if table.empty:
        raise ValueError("The prior fixes every term in or out, so there is no Bayes factor.")
    total, table = len(table), table.iloc[style.highest(table["log_bf"].to_numpy(), max_terms)]
    log_bf, error = table["log_bf"].to_numpy(), 2 * table["log_bf_mcse"].to_numpy()
    at, known = np.arange(len(table)), ~np.isnan(error)
    ax = style.axes(ax, height=0.6 + style.height_for(len(table)))
    low, high = min(1.5 * log_bf.min(), -LINEAR_UP_TO), max(1.5 * log_bf.max(), LINEAR_UP_TO)
    style.evidence_axis(ax, low, high)
    ax.set_xlabel("Log Bayes factor for inclusion")
    ax.hlines(at, 0, log_bf, color=GREY, linewidth=0.8)
    if known.any():
        caps = {"capsize": 3, "label": "± 2 MCSE"} if error[known].any() else {"label": "Exact"}
        points = {"fmt": "o", "markersize": 4.5, "color": "black", "capsize": 0} | caps
        ax.errorbar(log_bf[known], at[known], xerr=error[known], **points)
    for word, marker, label in (
        ("lower bound", ">", "At least"),
        ("upper bound", "<", "At most"),
        ("rough", "o", "Rough"),
    ):
        if (shown := ~known & table["note"].str.contains(word).to_numpy(bool)).any():
            ax.plot(log_bf[shown], at[shown], marker, color="black", mfc="white", label=label)
    style.label_rows(ax, list(table.index))
    style.legend_beside(ax, fontsize="small")
    style.say_if_cut(ax, len(table), total, "best supported", pad=18)
    return ax


def plot_running_inclusion(
    fit: Fit, var_names: Names = None, *, max_terms: int = 6, ax: Axes | None = None
) -> Axes:
    """Plot each chain's running estimate of the inclusion probabilities, to check convergence.

    Each term has a colour, and a line for each chain. A term's lines should come together.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them but `Subspaces`.
    max_terms : int, default 6
        The most terms to show. Those whose probability is nearest to one half are kept.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.sample(*moms.datasets.diabetes(), random_seed=1, progressbar=False)
    >>> ax = moms.plot_running_inclusion(fit)
    """
    posterior = ModelPosterior(fit, var_names)
    shown = style.highest((posterior.table["pip"] * posterior.table["out"]).to_numpy(), max_terms)
    owners = [(each, own) for each in posterior.selections for own in range(len(each.terms))]
    ax, ends = style.axes(ax), []
    for k, (variable, own) in enumerate(owners[t] for t in shown):
        series = variable.included[..., own]
        if (log_odds := variable.log_odds) is not None:
            series = expit(log_odds[..., own].astype(float))
        draws = np.arange(1, series.shape[1] + 1)
        running = series.cumsum(axis=1) / draws
        ax.plot(draws, running.T, color=style.colour(k), linewidth=0.9)
        ends.append(running[:, -1].mean())
    ax.set(xlim=(0, draws[-1]), xlabel="Draw")
    ax.set(ylim=(-0.02, 1.02), ylabel="Running inclusion probability, by chain")
    style.label_ends(ax, ends, [posterior.terms[t] for t in shown])
    style.say_if_cut(ax, len(shown), len(posterior.terms), "least certain")
    return ax


def plot_sensitivity(
    fit: Fit,
    setting: str = "inclusion",
    values: Sequence[float | BetaBinomial] | None = None,
    *,
    max_terms: int = 8,
    ax: Axes | None = None,
) -> Axes:
    """Plot the inclusion probabilities against the inclusion prior or the width of the slab.

    An open marker is a value at which the importance weights cannot be trusted.

    A table from `prior_sensitivity` of several fits is drawn as their log Bayes factors, with bars
    of two Monte Carlo errors, over bands that begin at Bayes factors of 3, 10 and 100. So is the
    width of the prior in a test of `stats`.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        The result of sampling or enumeration, or a table from `sensitivity` or `prior_sensitivity`.
    setting : {"inclusion", "width"}, default "inclusion"
        The part of the prior to vary.
    values : list of float or BetaBinomial, optional
        The inclusion priors to try, or the factors by which to stretch the slab. By default, five
        around the fitted prior. A table brings its own.
    max_terms : int, default 8
        The most terms to show. Those that change most are kept; or, of models, the best.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_sensitivity(fit, "width")
    """
    check_choice("setting", setting, _SETTINGS)
    if isinstance(fit, pd.DataFrame) and "against" in fit:
        return plot_widths(fit, max_terms, ax)
    if values is None and setting == "width" and not isinstance(fit, pd.DataFrame):
        values = default_widths(fit)
    tried: dict = {setting: values}
    table = fit if isinstance(fit, pd.DataFrame) else sensitivity(fit, **tried)
    table = table[table["setting"] == setting].drop_duplicates(["value", "term"])
    if table.empty:
        raise ValueError(f"The table has no rows for `setting` {setting!r}.")
    if setting == "width" and "log_bf" in table:  # Of a test.
        table = table.rename(columns={"value": "width", "term": "model"})
        return plot_widths(table.assign(against="the null", log_bf_mcse=0.0), max_terms, ax)
    terms, steps = list(dict.fromkeys(table["term"])), list(dict.fromkeys(table["value"]))
    shape = len(steps), len(terms)
    pip, reliable = (table[name].to_numpy().reshape(shape) for name in ("pip", "reliable"))
    numeric = all(np.isscalar(step) for step in steps)
    at = np.array(steps, float) if numeric else np.arange(len(steps))
    order, shown = np.argsort(at), style.highest(np.ptp(pip, axis=0), max_terms)
    ax = style.axes(ax)
    for k, t in enumerate(shown):
        colour = style.colour(k)
        look = {"marker": style.marker(k), "edgecolors": colour}
        ax.plot(at[order], pip[order, t], color=colour, linewidth=1.2)
        faces = [colour if trusted else "white" for trusted in reliable[:, t]]
        ax.scatter(at, pip[:, t], 24, faces, zorder=3, clip_on=False, **look)
    ax.axhline(0.5, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_xscale("log" if numeric else "linear")
    ax.xaxis.set_minor_locator(NullLocator())
    ticks = [f"BB({s.a:g}, {s.b:g})" if isinstance(s, BetaBinomial) else f"{s:g}" for s in steps]
    ax.set_xticks(at, ticks)
    ax.margins(x=0)
    ax.set(ylim=(-0.02, 1.02), xlabel=_SETTINGS[setting], ylabel="Inclusion probability")
    style.label_ends(ax, pip[order[-1], shown], [terms[t] for t in shown])
    style.say_if_cut(ax, len(shown), len(terms), "most sensitive")
    return ax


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
