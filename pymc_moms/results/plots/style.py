"""What the figures share: colours that colour-blind readers can tell apart, and safe labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_moms.common.checks import check_count
from pymc_moms.results.text import screen

Axes = Any

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
)
GREY = "#8C8C8C"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, "black", GREY)
MARKERS = "os^Dv<>P"
LONGEST_LABEL = 36


def axes(ax: Axes, width: float = 7.0, height: float = 4.0) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shorten(label: str) -> str:
    return screen.shorten(label, LONGEST_LABEL)


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """The first row on top. A dollar sign in a name stays a dollar sign."""
    ax.set_yticks(np.arange(len(labels)), list(map(shorten, labels)), parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def height_for(rows: int) -> float:
    return 1.4 + 0.26 * rows


def leading(score: np.ndarray, most: int) -> np.ndarray:
    """The positions of the highest scores, in their original order."""
    return np.sort(np.argsort(-np.asarray(score), kind="stable")[: check_count("max_terms", most)])


def say_if_cut(ax: Axes, shown: int, total: int, which: str, pad: float | None = None) -> None:
    if shown < total:
        ax.set_title(
            f"The {shown} {which} of {total:,}",
            loc="right",
            fontsize="small",
            color="dimgrey",
            pad=pad,
        )


def legend_above(ax: Axes, columns: int = 4) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )


def label_ends(
    ax: Axes, heights: Sequence[float], labels: Sequence[str], colours: Sequence[str]
) -> None:
    """Name lines at their right ends, on a scale from 0 to 1, pushed apart so as not to collide."""
    order, gap = np.argsort(heights), min(0.05, 1 / max(len(heights), 1))
    placed = np.maximum.accumulate(np.asarray(heights)[order] - gap * np.arange(len(order)))
    placed = np.minimum(placed, 1 - gap * (len(order) - 1)) + gap * np.arange(len(order))
    for k, y in zip(order, placed):
        line = {
            "arrowstyle": "-",
            "color": colours[k],
            "linewidth": 0.8,
            "relpos": (0, 0.5),
            "shrinkB": 0,
        }
        where = ax.get_yaxis_transform()
        ax.annotate(
            shorten(labels[k]),
            (1, heights[k]),
            (1.05, y),
            where,
            where,
            line,
            va="center",
            fontsize="small",
            parse_math=False,
        )
