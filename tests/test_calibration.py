"""The quick calibration. `make calibrate` runs the full one."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from pymc_moms import calibration


@pytest.mark.parametrize("scenario", calibration.SCENARIOS)
def test_calibrated(scenario):
    report = calibration.run(scenario, 100 if "sample" in scenario else 20, progressbar=False)
    assert report.table["passed"].all(), report.table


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
