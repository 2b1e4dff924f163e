"""The quick calibration. `make calibrate` runs the full one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pymc_moms import calibration
from pymc_moms.calibration import error_bars, marginal_error_bars

ERROR_BARS = [name for name in calibration.SCENARIOS if name.startswith("bayes-factors")]
ALL_ERROR_BARS = [*ERROR_BARS, *marginal_error_bars.CASES]


@pytest.mark.slow
def test_the_error_bars_of_bayes_factors_from_few_seeds():
    """Together the scenarios have seeds enough for the usual bounds.

    For each alone, the bounds on the ratio's logarithm grow with its Monte Carlo error.
    """
    seeds = 20
    report = calibration.run(ERROR_BARS, seeds, progressbar=False)
    assert error_bars.judge(report.coefficients)["passed"], report.table
    bounds = np.power([error_bars.LOWEST, error_bars.HIGHEST], np.sqrt(error_bars.SEEDS / seeds))
    assert report.table["error_ratio"].between(*bounds).all(), report.table


@pytest.mark.slow
def test_the_error_bars_of_marginal_likelihoods_from_few_seeds():
    """The scenarios are pooled, and the bounds grow with the Monte Carlo error as above."""
    rng, names = np.random.default_rng(0), marginal_error_bars.CASES
    replicators = [marginal_error_bars.replicator(name, 0.0) for name in names]
    rows = pd.concat(pd.DataFrame(each(own)) for each in replicators for own in rng.spawn(3))
    verdict, widening = error_bars.judge(rows), np.sqrt(error_bars.SEEDS / len(rows))
    lowest, highest = np.power([error_bars.LOWEST, error_bars.HIGHEST], widening)
    assert lowest < verdict["error_ratio"] < highest, rows
    assert abs(verdict["mean_z"]) < 4 / np.sqrt(len(rows)), rows


@pytest.mark.long
@pytest.mark.parametrize("scenario", ALL_ERROR_BARS)
def test_the_error_bars(scenario):
    table = calibration.run(scenario, 50, progressbar=False).table
    assert table["passed"].all(), table


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [s for s in calibration.SCENARIOS if s not in ALL_ERROR_BARS])
def test_calibrated(scenario):
    report = calibration.run(scenario, 100 if "sample" in scenario else 20, progressbar=False)
    assert report.table["passed"].all(), report.table


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["linear.sample/moms", "logistic/informed"])
def test_a_planted_error_is_caught(scenario):
    table = calibration.run(scenario, 40, planted_error=1.5, progressbar=False).table
    assert not table["passed"].any() and table["pip"].item() > table["truly_in"].item()


def test_the_executor_does_not_change_the_result(monkeypatch):
    options = {"scenarios": "linear.sample/collapsed", "replications": 20, "progressbar": False}
    alone = calibration.run(**options).coefficients
    monkeypatch.setattr("pymc_moms.calibration.runner.BATCH", 7)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            calibration.run(executor=executor, **options).coefficients, alone
        )
