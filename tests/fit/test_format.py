"""Fits saved by each format version keep opening. Never replace a file in `saved`: add a folder.

Each fit stands beside the summary that it gave when it was saved.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from pymc_moms.fit.record import FORMAT_VERSION, decode, encode
from pymc_moms.formula.design import Design
from tests.checks import load, quiet_summary

SAVED = Path(__file__).parent / "saved"
NEW_ROW = pd.DataFrame({"BMI": [25.0], "BP": [90.0], "SEX": ["two"], "clinic": ["c1"], "w": [1]})
RELEASE = json.loads((SAVED / "v1/formulas/designs.json").read_text())
RELEASE_DATA = pd.DataFrame(RELEASE["data"])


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


@pytest.mark.parametrize("saved", RELEASE["designs"], ids=lambda saved: saved["written"])
@pytest.mark.filterwarnings("error")
def test_a_formula_of_format_1_keeps_its_columns(saved):
    """Many of these are now read differently, or refused."""
    if saved["written"].startswith(("y ~ cr(", "y ~ tp(")):
        pytest.importorskip("formulae", "0.9")
    design = Design.from_record(saved["record"], np.array(saved["table"]))
    rows = design.evaluate(RELEASE_DATA.iloc[RELEASE["rows"]])
    np.testing.assert_allclose(rows.matrix, saved["matrix"], atol=1e-8)
    assert (rows.offset is None) == (saved["offset"] is None)
    if rows.offset is not None:
        np.testing.assert_allclose(rows.offset, saved["offset"], atol=1e-8)
    for term, expected in zip(rows.random, saved["random"], strict=True):
        assert (term.name, term.codes.tolist()) == (expected["name"], expected["codes"])
        np.testing.assert_allclose(term.matrix, expected["matrix"], atol=1e-8)


@pytest.mark.parametrize("path", sorted(SAVED.glob("v1/formulas/*.nc")), ids=lambda path: path.stem)
def test_a_fit_of_format_1_predicts_as_it_did(path):
    """Formulas that the release misread, and splines from each version of formulae."""
    predict = moms.linear.predict if path.stem.startswith("linear") else moms.models.predict
    found = predict(load(str(path)), RELEASE_DATA.head(4))
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    pd.testing.assert_frame_equal(found, expected, check_index_type=False, check_dtype=False)


def with_design(path, change):
    """A saved linear fit whose record has been edited."""
    fit = load(str(path))
    groups = {name: get_group(fit, name) for name in ("posterior", "constant_data")}
    record = decode(groups["constant_data"]["beta_moms"].values)
    change(record["design"])
    edited = groups["constant_data"].drop_vars("beta_moms").assign(beta_moms=("c", encode(record)))
    return make_fit(groups | {"constant_data": edited})


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize(
    "call",
    [
        "np.save('written', BMI)",
        "I(BMI + np.savetxt('written', BMI))",
        "np.ndarray.tofile(np.array(BMI), 'written')",
        "np.add(BMI, BMI, out=BP)",
    ],
)
def test_a_saved_formula_runs_no_code(version, call, tmp_path, monkeypatch):
    def change(design):
        design["formula"] += f" + {call}"
        design.get("terms", []).append([call])

    fit = with_design(SAVED / version / "enumeration.nc", change)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="cannot be evaluated"):
        moms.linear.predict(fit, NEW_ROW)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("right", ["`BMI", f"({' + '.join(f'x{j}' for j in range(40))}) ** 40"])
def test_a_saved_formula_that_would_never_end_is_refused(right):
    fit = with_design(SAVED / "v1/enumeration.nc", lambda d: d.update(formula=f"y ~ {right}"))
    with pytest.raises(ValueError, match="cannot be read"):
        moms.linear.predict(fit, NEW_ROW)


def test_a_basis_that_has_changed_since_the_fit_is_refused():
    def change(design):
        design["checksums"]["poly(BP, 2)"][0] += 0.01

    with pytest.raises(ValueError, match="no longer has the columns"):
        moms.linear.predict(with_design(SAVED / "v2/enumeration.nc", change), NEW_ROW)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade pymc-moms"):
        decode(np.array(encode({"format": FORMAT_VERSION + 1})))
