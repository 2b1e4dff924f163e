"""Calibrate the samplers from the command line. The exit status is 1 if a scenario fails."""

import argparse
import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pymc_moms.calibration.runner import BINS, SCENARIOS, run
from pymc_moms.common.tasks import usable_cores
from pymc_moms.results.plots import style


def save_figure(coefficients: pd.DataFrame, path: str) -> None:
    """Plot each scenario's inclusion against the truth, and its ranks against uniformity."""
    grid = np.linspace(0, 1, 51)
    if "rank" not in coefficients:
        raise ValueError("The figure shows ranks, and the scenarios of error bars have none.")
    coefficients = coefficients.dropna(subset="rank").astype({"truly_in": bool})
    sizes = coefficients["scenario"].value_counts()
    height = max(4, 0.23 * len(sizes))
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, height), layout="constrained")
    for k, (name, rows) in enumerate(coefficients.groupby("scenario", sort=False)):
        look = {"color": style.PALETTE[k % 6], "linestyle": "-" if k < 6 else "--", "linewidth": 1}
        binned = rows.groupby(np.digitize(rows["pip"], BINS[1:-1]))[["pip", "truly_in"]].mean()
        marker = {"marker": style.MARKERS[k % 8], "markersize": 4}
        left.plot(binned["pip"], binned["truly_in"], label=name, **marker, **look)
        right.plot(grid, np.searchsorted(np.sort(rows["rank"]), grid) / len(rows) - grid, **look)
    band = 2 * np.sqrt(grid * (1 - grid) / sizes.min())
    right.fill_between(grid, -band, band, color="lightgrey", zorder=0)
    left.plot([0, 1], [0, 1], color="lightgrey", linewidth=5, zorder=0)
    style.axes(left).set(xlabel="Inclusion probability", ylabel="Share truly in")
    style.axes(right).set_xlabel("Rank of the true value (grey: two standard errors)")
    right.set_ylabel("Empirical minus uniform distribution")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser("python -m pymc_moms.calibration", description=__doc__)
    add = parser.add_argument
    add("scenarios", nargs="*", help=f"any of {', '.join(SCENARIOS)}; all by default")
    add("--replications", type=int, default=200)
    add("--seed", type=int, default=0)
    add("--planted-error", type=float, default=0.0, help="added to log acceptance ratios")
    add("--workers", type=int, default=usable_cores(), help="local processes")
    add("--scheduler", help="the address of a Dask scheduler, in place of local processes")
    add("--figure", help="where to save a figure")
    options = parser.parse_args()

    executor: Any = contextlib.nullcontext()
    if options.scheduler:
        from distributed import Client

        executor = Client(options.scheduler)
    elif options.workers > 1:
        executor = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    settings = {"random_seed": options.seed, "planted_error": options.planted_error}
    with executor as pool:
        report = run(options.scenarios, options.replications, executor=pool, **settings)
    print(report.table.to_string(float_format="{:.3g}".format))
    if options.figure:
        save_figure(report.coefficients, options.figure)
    return int(not report.table["passed"].all())


if __name__ == "__main__":
    raise SystemExit(main())
