"""Fits saved by each format version keep opening. Never replace a file in `saved`: add a folder.

Each fit stands beside the summary that it gave when it was saved.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_moms as moms
from pymc_moms._record import FORMAT_VERSION, decode, encode
from tests.checks import load, quiet_summary

SAVED = Path(__file__).parent / "saved"
NEW_ROW = pd.DataFrame({"BMI": [25.0], "BP": [90.0], "SEX": ["two"], "clinic": ["c1"]})


def test_this_version_has_its_fixtures():
    kinds = {file.stem for file in (SAVED / f"v{FORMAT_VERSION}").glob("*.nc")}
    assert kinds == {"step", "indicators", "regression", "enumeration", "collapsed", "rjmcmc"}


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
@pytest.mark.filterwarnings("ignore:The weights")
def test_a_saved_fit_opens_whole(path):
    fit, columns = load(str(path)), ["prior", "pip", "bf", "mean", "sd"]
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    pd.testing.assert_frame_equal(
        quiet_summary(fit)[columns], expected[columns], check_index_type=False
    )
    assert moms.top_models(fit, 1)["probability"].item() > 0.05
    assert moms.sensitivity(fit, inclusion=[0.4], width=[1.2])["pip"].between(0, 1 + 1e-9).all()
    if path.stem not in ("step", "indicators"):
        predict = moms.models.predict if path.stem == "regression" else moms.linear.predict
        assert 100 < predict(fit, NEW_ROW)["mean"].item() < 160


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade pymc-moms"):
        decode(np.array(encode({"format": FORMAT_VERSION + 1})))
