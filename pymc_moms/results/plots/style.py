"""What the figures share: colours that colour-blind readers can tell apart, and safe labels."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_moms.common.checks import check_count
from pymc_moms.results.tables import display

Axes = Any
"""A `matplotlib.axes.Axes`. Its own type would refuse options that are passed as a dict."""

# The palette of Okabe and Ito.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#8C8C8C"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, "black", GREY)
MARKERS = "os^Dv<>P"
LONGEST_LABEL = 36
LINEAR_UP_TO = 6.0
"""The size of a log Bayes factor beyond which its axis is compressed."""
LITERAL: dict[str, Any] = {"parse_math": False}
"""For text that holds a user's names, in which a dollar sign must stay a dollar sign."""


def axes(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    """The given axes, or those of a new figure of this size, without the top and right frame."""
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(rows: int) -> float:
    return 1.4 + 0.26 * rows


def colour(k: int) -> str:
    return PALETTE[k % len(PALETTE)]


def marker(k: int) -> str:
    return MARKERS[k % len(MARKERS)]


def shorten(label: str) -> str:
    return display.shorten(label, LONGEST_LABEL)


def highest(score: np.ndarray, most: int) -> np.ndarray:
    """The positions of the `most` highest scores, in their original order."""
    return np.sort(np.argsort(-np.asarray(score), kind="stable")[: check_count("max_terms", most)])


def say_if_cut(ax: Axes, shown: int, total: int, which: str, pad: float | None = None) -> None:
    """Add a title such as "The 15 most probable of 200", if some terms are left out."""
    if shown < total:
        title = f"The {shown} {which} of {total:,}"
        ax.set_title(title, loc="right", fontsize="small", color="dimgrey", pad=pad)


def legend_above(ax: Axes, columns: int = 4) -> None:
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(ncols=columns, frameon=False, fontsize="small", **place)


def legend_beside(ax: Axes, *entries: Any, **options: Any) -> Any:
    return ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Name the rows at heights 0, 1, ..., with the first on top."""
    ax.set_yticks(np.arange(len(labels)), list(map(shorten, labels)), **LITERAL)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def label_ends(ax: Axes, heights: Sequence[float], labels: Sequence[str]) -> None:
    """Name lines at their right ends, on a scale from 0 to 1, pushed apart so as not to collide."""
    order, gap = np.argsort(heights), min(0.05, 1 / max(len(heights), 1))
    placed = np.maximum.accumulate(np.asarray(heights)[order] - gap * np.arange(len(order)))
    placed = np.minimum(placed, 1 - gap * (len(order) - 1)) + gap * np.arange(len(order))
    line = {"arrowstyle": "-", "linewidth": 0.8, "relpos": (0, 0.5), "shrinkB": 0}
    text = {"xycoords": ax.get_yaxis_transform(), "va": "center", "fontsize": "small", **LITERAL}
    for k, y in zip(order, placed):
        pointer = line | {"color": colour(k)}
        ax.annotate(shorten(labels[k]), (1, heights[k]), (1.05, y), arrowprops=pointer, **text)


def evidence_bands(span: Callable[..., Any], low: float, high: float) -> None:
    """Shade the log Bayes factors beyond each threshold, with `ax.axvspan` or `ax.axhspan`."""
    for edge in np.log(display.THRESHOLDS):
        span(min(edge, high), high, color=BLUE, alpha=0.08, linewidth=0)
        span(low, max(-edge, low), color=VERMILION, alpha=0.08, linewidth=0)


def evidence_axis(ax: Axes, low: float, high: float) -> None:
    """Set up the axis of log Bayes factors: linear across the thresholds, and compressed beyond."""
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
    ticks = [tick for tick in sorted({*ticks, *(-each for each in ticks)}) if low <= tick <= high]
    ax.set_xticks(ticks, [f"{tick:,}".replace("-", "−") for tick in ticks])
    ax.set_xlim(low, high)
    evidence_bands(ax.axvspan, low, high)
    ax.axvline(0, color=GREY, linewidth=0.8)
    names = [*(f"1/{each}" for each in display.THRESHOLDS), *map(str, display.THRESHOLDS), "BF"]
    above = ax.get_xaxis_transform()
    for x, name in zip(np.r_[-np.log(display.THRESHOLDS), np.log(display.THRESHOLDS), 0], names):
        if x <= high:
            ax.text(x, 1.01, name, transform=above, ha="center", va="bottom", fontsize="x-small")
