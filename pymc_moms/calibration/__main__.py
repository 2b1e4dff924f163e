"""Calibrate the samplers from the command line. The exit status is 1 if a scenario fails."""

import argparse
import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from pymc_moms.calibration import SCENARIOS, run
from pymc_moms.calibration.figure import save_figure
from pymc_moms.common.tasks import usable_cores


def main() -> int:
    parser = argparse.ArgumentParser("python -m pymc_moms.calibration", description=__doc__)
    parser.add_argument(
        "scenarios", nargs="*", help=f"any of {', '.join(SCENARIOS)}; all by default"
    )
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--planted-error", type=float, default=0.0, help="added to log acceptance ratios"
    )
    parser.add_argument("--workers", type=int, default=usable_cores(), help="local processes")
    parser.add_argument(
        "--scheduler", help="the address of a Dask scheduler, in place of local processes"
    )
    parser.add_argument("--figure", help="where to save a figure")
    options = parser.parse_args()

    executor: Any = contextlib.nullcontext()
    if options.scheduler:
        from distributed import Client

        executor = Client(options.scheduler)
    elif options.workers > 1:
        executor = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    with executor as pool:
        report = run(
            options.scenarios,
            options.replications,
            executor=pool,
            random_seed=options.seed,
            planted_error=options.planted_error,
        )
    print(report.table.to_string(float_format="{:.3g}".format))
    if options.figure:
        save_figure(report.coefficients, options.figure)
    return int(not report.table["passed"].all())


if __name__ == "__main__":
    raise SystemExit(main())
