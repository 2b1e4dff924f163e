"""The Bayes factors, against the usual thresholds."""

from typing import Any

import numpy as np

from pymc_moms.fit.groups import Fit
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, VERMILION, Axes
from pymc_moms.results.tables.summary import summary

THRESHOLDS = (3, 10, 100)
"""Where evidence is usually called moderate, strong and extreme."""
LINEAR_UP_TO = 6.0


def plot_evidence(fit: Fit, var_names: Any = None, *, max_terms: int = 40, ax: Axes = None) -> Axes:
    """Each term's or subspace's log Bayes factor, with two Monte Carlo errors.

    The bands begin at Bayes factors of 3, 10 and 100, for and against. Beyond them the axis is
    compressed. An arrowhead marks a value that is only a bound, and a ring one whose error is
    unknown. Beyond `max_terms`, the terms with the most evidence for them are shown.
    """
    table = summary(fit, var_names, by="term").dropna(subset="log_bf")
    if table.empty:
        raise ValueError("The prior fixes every term in or out, so there is no Bayes factor.")
    total, table = len(table), table.iloc[style.leading(table["log_bf"].to_numpy(), max_terms)]
    log_bf, error = table["log_bf"].to_numpy(), 2 * table["log_bf_mcse"].to_numpy()
    at, known = np.arange(len(table)), ~np.isnan(error)
    ax = style.axes(ax, height=0.6 + style.height_for(len(table)))
    _scale(ax, min(1.5 * log_bf.min(), -LINEAR_UP_TO), max(1.5 * log_bf.max(), LINEAR_UP_TO))
    ax.hlines(at, 0, log_bf, color=GREY, linewidth=0.8)
    if known.any():
        ax.errorbar(
            log_bf[known],
            at[known],
            xerr=error[known],
            fmt="o",
            markersize=4.5,
            color="black",
            capsize=3 * error[known].any(),
            label="± 2 MCSE" if error[known].any() else "Exact",
        )
    for word, marker, label in (
        ("lower bound", ">", "At least"),
        ("upper bound", "<", "At most"),
        ("rough", "o", "Rough"),
    ):
        if (shown := ~known & table["note"].str.contains(word).to_numpy(bool)).any():
            ax.plot(log_bf[shown], at[shown], marker, color="black", mfc="white", label=label)
    style.label_rows(ax, list(table.index))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    style.say_if_cut(ax, len(table), total, "best supported", pad=18)
    return ax


def _scale(ax: Axes, low: float, high: float) -> None:
    """Linear across the thresholds, and logarithmic beyond, in a third as much room again."""
    reach = max(-low, high) / LINEAR_UP_TO
    squeeze = min(1.0, 1.3 / max(np.log(reach), 1e-9))

    def forward(x: np.ndarray) -> np.ndarray:
        size = np.abs(x) / LINEAR_UP_TO
        return np.sign(x) * (np.minimum(size, 1) + squeeze * np.log(np.maximum(size, 1)))

    def inverse(y: np.ndarray) -> np.ndarray:
        beyond = np.clip(np.abs(y) - 1, 0, 50 * squeeze) / squeeze
        return LINEAR_UP_TO * np.clip(y, -1, 1) * np.exp(beyond)

    ax.set_xscale("function", functions=(forward, inverse))
    far = [each * 10**k for k in range(1, 9) for each in ((1, 2, 5) if reach < 20 else (1,))]
    ticks = [0, 2, 4, 6, *(each for each in far if each > 10 or reach < 20)]
    ticks = sorted(
        {sign * tick for tick in ticks for sign in (1, -1) if low <= sign * tick <= high}
    )
    ax.set_xticks(ticks, [f"{tick:,}".replace("-", "−") for tick in ticks])
    ax.set(xlim=(low, high), xlabel="Log Bayes factor for inclusion")
    for edge in np.log(THRESHOLDS):
        ax.axvspan(edge, high, color=BLUE, alpha=0.08, linewidth=0)
        ax.axvspan(low, -edge, color=VERMILION, alpha=0.08, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    names = [*(f"1/{each}" for each in THRESHOLDS), *map(str, THRESHOLDS)]
    above = ax.get_xaxis_transform()
    for x, name in zip(np.r_[-np.log(THRESHOLDS), np.log(THRESHOLDS)], names):
        ax.text(x, 1.01, name, transform=above, ha="center", va="bottom", fontsize="x-small")
    ax.text(0, 1.01, "BF", transform=above, ha="center", va="bottom", fontsize="x-small")
