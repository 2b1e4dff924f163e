"""Figures with a row or a line for each term."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullLocator
from scipy.special import expit

from pymc_moms.common.checks import check_choice
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import read_selections
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, ORANGE, Axes
from pymc_moms.results.posterior import Posterior
from pymc_moms.results.tables.sensitivity import WIDTHS, sensitivity
from pymc_moms.results.tables.summary import summary
from pymc_moms.space.beta_binomial import BetaBinomial


def plot_inclusion(
    fit: Fit, var_names: Any = None, *, max_terms: int = 40, ax: Axes = None
) -> Axes:
    """Each term's or subspace's posterior probability, with its prior and two Monte Carlo errors.

    Beyond `max_terms`, the terms run along the horizontal axis and the most probable are named.
    """
    table = summary(fit, var_names, by="term")
    pip, at = table["pip"].to_numpy(), np.arange(len(table))
    error = np.minimum(2 * table["mcse"].to_numpy(), [pip, 1 - pip])
    if len(table) <= max_terms:
        ax = style.axes(ax, height=style.height_for(len(table)))
        ax.barh(at, pip, 0.65, color=style.SKY, label="Posterior")
        if error.any():
            ax.errorbar(
                pip,
                at,
                xerr=error,
                fmt="none",
                ecolor="black",
                elinewidth=1,
                capsize=2,
                label="± 2 MCSE",
            )
        ax.plot(
            table["prior"],
            at,
            "D",
            color=style.VERMILION,
            markeredgecolor="white",
            markersize=6,
            label="Prior",
            clip_on=False,
        )
        style.label_rows(ax, list(table.index))
        ax.set(xlim=(0, 1), xlabel="Inclusion probability")
    else:
        ax = style.axes(ax, width=9, height=4.5)
        ax.vlines(at, 0, pip, color=BLUE, linewidth=0.8, label="Posterior")
        named = style.leading(pip, 20)
        ax.errorbar(
            named,
            pip[named],
            error[:, named],
            fmt="o",
            markersize=3,
            color="black",
            elinewidth=1,
            label="± 2 MCSE",
        )
        ax.plot(at, table["prior"], "--", color=style.VERMILION, linewidth=1, label="Prior")
        for x, j in zip(np.linspace(0.02, 0.98, len(named)), named):
            line = {"arrowstyle": "-", "color": "lightgrey", "linewidth": 0.6, "relpos": (0.5, 0)}
            text = style.shorten(table.index[j])
            ax.annotate(
                text,
                (j, pip[j]),
                (x, 1.06),
                "data",
                "axes fraction",
                line,
                rotation=90,
                ha="center",
                va="bottom",
                fontsize="small",
                parse_math=False,
            )
        ax.set(
            ylim=(0, 1.03),
            xlabel=f"Position among {len(table):,} terms",
            ylabel="Inclusion probability",
        )
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        return ax
    style.legend_above(ax)
    return ax


def plot_coefficients(
    fit: Fit, var_names: Any = None, *, max_terms: int = 15, ax: Axes = None
) -> Axes:
    """The spike and slab of each coefficient's posterior, each row on a scale of its own.

    The spike's height is the probability of exactly 0. The slab's peak is the probability of the
    rest, and the numbers are the ends of its 95% interval. Beyond `max_terms`, the most probable
    coefficients are shown.
    """
    variables = read_selections(fit, var_names)
    table = Posterior(fit, var_names).table
    pip = np.concatenate(
        [table.loc[each.terms, "pip"].to_numpy()[each.space.term] for each in variables]
    )
    sources = [(each, j) for each in variables for j in range(len(each.elements))]
    shown = style.leading(pip, max_terms)
    ax = style.axes(ax, height=1.2 + 0.5 * len(shown))
    for row, k in enumerate(shown):
        variable, j = sources[k]
        values, base = variable.values[..., j].ravel(), row + 0.3
        values = values[values != 0]
        ax.axhline(base, color="lightgrey", linewidth=0.6, zorder=0)
        ax.vlines(
            0,
            base,
            base - 0.75 * (1 - pip[k]),
            color=ORANGE,
            linewidth=3,
            label="Spike: exactly 0" if row == 0 else None,
        )
        if len(values) >= 10:
            reach = 1.1 * np.quantile(np.abs(values), 0.998)
            grid = np.linspace(max(values.min() / reach, -1), min(values.max() / reach, 1), 200)
            sample = values[:: len(values) // 2000 + 1] / reach
            density = np.exp(
                -0.5 * ((grid[:, None] - sample) / (sample.std() * len(sample) ** -0.2)) ** 2
            ).sum(axis=1)
            top = base - 0.75 * pip[k] * density / density.max()
            ax.fill_between(
                grid,
                base,
                top,
                color=BLUE,
                alpha=0.75,
                linewidth=0,
                label="Slab" if row == 0 else None,
            )
            for end, side in zip(np.quantile(values, [0.025, 0.975]), ("right", "left")):
                ax.text(
                    end / reach,
                    base + 0.03,
                    f"{end:.3g}",
                    ha=side,
                    va="top",
                    fontsize="x-small",
                    color="dimgrey",
                )
    style.label_rows(
        ax, [sources[k][0].label(sources[k][0].elements[sources[k][1]]) for k in shown]
    )
    ax.set(
        xlim=(-1.15, 1.15),
        ylim=(len(shown) - 0.35, -0.55),
        xlabel="Coefficient (each row on its own scale)",
    )
    ax.set_xticks([-0.7, 0, 0.7], ["negative", "0", "positive"])
    style.legend_above(ax)
    style.say_if_cut(ax, len(shown), len(pip), "most probable")
    return ax


def plot_running_inclusion(
    fit: Fit, var_names: Any = None, *, max_terms: int = 6, ax: Axes = None
) -> Axes:
    """The running estimate of inclusion in each chain, for the least certain terms.

    A term's lines should come together.
    """
    posterior = Posterior(fit, var_names)
    shown = style.leading((posterior.table["pip"] * posterior.table["out"]).to_numpy(), max_terms)
    ax, colours = style.axes(ax), [style.PALETTE[k % len(style.PALETTE)] for k in range(len(shown))]
    ends = []
    for t, colour in zip(shown, colours):
        k = np.searchsorted(posterior.edges, t, "right") - 1
        variable, own = posterior.variables[k], t - posterior.edges[k]
        series = (
            variable.included[..., own]
            if variable.log_odds is None
            else expit(variable.log_odds[..., own].astype(float))
        )
        draws = np.arange(1, series.shape[1] + 1)
        running = series.cumsum(axis=1) / draws
        ax.plot(draws, running.T, color=colour, linewidth=0.9)
        ends.append(running[:, -1].mean())
    ax.set(
        xlim=(0, draws[-1]),
        ylim=(-0.02, 1.02),
        xlabel="Draw",
        ylabel="Running inclusion probability, by chain",
    )
    style.label_ends(ax, ends, [posterior.terms[t] for t in shown], colours)
    style.say_if_cut(ax, len(shown), len(posterior.terms), "least certain")
    return ax


def plot_sensitivity(
    fit: Fit, setting: str = "inclusion", values: Any = None, *, max_terms: int = 8, ax: Axes = None
) -> Axes:
    """Inclusion probabilities against the ``"inclusion"`` prior or the slab's ``"width"``.

    `fit` may also be a table from `sensitivity`. Open markers are values whose weights cannot be
    trusted. Beyond `max_terms`, the terms that change most are shown.
    """
    check_choice("setting", setting, ("inclusion", "width"))
    if values is None and setting == "width":
        values = WIDTHS
    table = fit if isinstance(fit, pd.DataFrame) else sensitivity(fit, **{setting: values})
    table = table[table["setting"] == setting]
    if table.empty:
        raise ValueError(f"The table has no rows for `setting` {setting!r}.")
    terms, steps = list(dict.fromkeys(table["term"])), list(dict.fromkeys(table["value"]))
    table = table.drop_duplicates(["value", "term"])
    pip, reliable = (
        table[name].to_numpy().reshape(len(steps), len(terms)) for name in ("pip", "reliable")
    )
    numeric = all(np.isscalar(step) for step in steps)
    at = np.array(steps, float) if numeric else np.arange(len(steps))
    order, shown = np.argsort(at), style.leading(np.ptp(pip, axis=0), max_terms)
    ax, colours = style.axes(ax), [style.PALETTE[k % len(style.PALETTE)] for k in range(len(shown))]
    for k, t in enumerate(shown):
        ax.plot(at[order], pip[order, t], color=colours[k], linewidth=1.2)
        faces = [colours[k] if trusted else "white" for trusted in reliable[:, t]]
        ax.scatter(
            at,
            pip[:, t],
            24,
            faces,
            marker=style.MARKERS[k % len(style.MARKERS)],
            edgecolors=colours[k],
            zorder=3,
            clip_on=False,
        )
    ax.axhline(0.5, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_xscale("log" if numeric else "linear")
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xticks(
        at,
        [
            f"{step:g}" if not isinstance(step, BetaBinomial) else f"BB({step.a:g}, {step.b:g})"
            for step in steps
        ],
    )
    ax.margins(x=0)
    title = (
        "Prior inclusion probability"
        if setting == "inclusion"
        else "Width of the slab, relative to the fit"
    )
    ax.set(ylim=(-0.02, 1.02), xlabel=title, ylabel="Inclusion probability")
    style.label_ends(ax, pip[order[-1], shown], [terms[t] for t in shown], colours)
    style.say_if_cut(ax, len(shown), len(terms), "most sensitive")
    return ax
