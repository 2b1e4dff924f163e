"""The quick calibration. `make calibrate` runs the full one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pymc_moms import calibration
from pymc_moms.calibration import error_bars

ERROR_BARS = [name for name in calibration.SCENARIOS if name.startswith("bayes-factors")]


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


@pytest.mark.long
@pytest.mark.parametrize("scenario", ERROR_BARS)
def test_the_error_bars_of_bayes_factors(scenario):
    table = calibration.run(scenario, 50, progressbar=False).table
    assert table["passed"].all(), table


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [s for s in calibration.SCENARIOS if s not in ERROR_BARS])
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
