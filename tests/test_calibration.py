"""The quick calibration. `make calibrate` runs the full one."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from pymc_moms import calibration

ERROR_BARS = [name for name in calibration.SCENARIOS if name.startswith("bayes-factors")]


def is_quick(scenario):
    """PyMC's loop makes the step's scenarios slow, so one for each proposal stands for the rest."""
    compiled = "whole-chain" in scenario or "linear.sample" in scenario
    return compiled or scenario in ("logistic/informed", "grouped/random-walk")


@pytest.mark.long
@pytest.mark.parametrize("scenario", ERROR_BARS)
def test_the_error_bars_of_bayes_factors(scenario):
    table = calibration.run(scenario, 50, progressbar=False).table
    assert table["passed"].all(), table


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param(each, marks=[pytest.mark.long] * (not is_quick(each)))
        for each in calibration.SCENARIOS
        if each not in ERROR_BARS
    ],
)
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
