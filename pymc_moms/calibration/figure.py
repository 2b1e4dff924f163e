"""The figure of a calibration."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pymc_moms.calibration.runner import BINS
from pymc_moms.results.plots import style


def save_figure(coefficients: pd.DataFrame, path: str) -> None:
    """A line for each scenario: inclusion against the truth, and the ranks against uniformity."""
    grid = np.linspace(0, 1, 51)
    if "rank" not in coefficients:
        raise ValueError("The figure shows ranks, and the `bayes-factors` scenarios have none.")
    coefficients = coefficients.dropna(subset="rank").astype({"truly_in": bool})
    sizes = coefficients["scenario"].value_counts()
    height = max(4, 0.23 * len(sizes))
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, height), layout="constrained")
    for k, (name, rows) in enumerate(coefficients.groupby("scenario", sort=False)):
        look = {"color": style.PALETTE[k % 6], "linestyle": "-" if k < 6 else "--", "linewidth": 1}
        binned = rows.groupby(np.digitize(rows["pip"], BINS[1:-1]))[["pip", "truly_in"]].mean()
        left.plot(
            binned["pip"],
            binned["truly_in"],
            marker=style.MARKERS[k % 8],
            markersize=4,
            label=name,
            **look,
        )
        right.plot(grid, np.searchsorted(np.sort(rows["rank"]), grid) / len(rows) - grid, **look)
    band = 2 * np.sqrt(grid * (1 - grid) / sizes.min())
    right.fill_between(grid, -band, band, color="lightgrey", zorder=0)
    left.plot([0, 1], [0, 1], color="lightgrey", linewidth=5, zorder=0)
    style.axes(left).set(xlabel="Inclusion probability", ylabel="Share truly in")
    style.axes(right).set(
        xlabel="Rank of the true value (grey: two standard errors)",
        ylabel="Empirical minus uniform distribution",
    )
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)
