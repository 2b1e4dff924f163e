"""`predict` takes rows in any usual form, with their weights and offsets."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from pymc_moms.linear import enumerate_models, predict
from tests.checks import round_trip
from tests.formula.test_formulas import DATA

TABLE = DATA.assign(w=np.resize([1.0, 4.0], 60))


def arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


ONE_ROW = {
    "dict": lambda row: row.iloc[0].to_dict(),
    "dict of lists": lambda row: row.to_dict("list"),
    "Series": lambda row: row.iloc[0],
    "list of dicts": lambda row: row.to_dict("records"),
    "list of Series": lambda row: [row.iloc[0]],
    "named tuple": lambda row: next(row.itertuples()),
    "record": lambda row: row.to_records()[0],
    "records": lambda row: row.to_records(),
    "Polars": lambda row: pl.DataFrame(row.to_dict("list")),
    "Arrow": arrow,
    "Dataset": lambda row: row.to_xarray(),
    "one point of a Dataset": lambda row: row.to_xarray().isel(index=0),
    "DataArray": lambda row: row.iloc[0].to_xarray(),
}


@pytest.fixture(scope="module")
def fits():
    return [
        enumerate_models(*each, draws=50)
        for each in [
            ("y ~ I(a - np.mean(a)) * g + C(flag)", TABLE),
            ("y ~ a", TABLE),
            (TABLE[["n", "a"]], TABLE["y"]),
            (TABLE[["a"]], TABLE["y"]),
        ]
    ]


@pytest.mark.parametrize("form", ONE_ROW)
def test_one_row_in_any_form(form, fits):
    for fit in fits:
        found = predict(fit, ONE_ROW[form](TABLE.iloc[[7]]))
        np.testing.assert_allclose(found, predict(fit, TABLE).iloc[[7]], atol=1e-5)


def test_rows_by_position_or_by_label(fits):
    expected, rows = predict(fits[2], TABLE[:2])["mean"], TABLE[["n", "a"]][:2]
    for row in (
        rows.values[0],
        list(rows.values[0]),
        tuple(rows.values[0]),
        pd.Series(rows.values[0]),
    ):
        assert predict(fits[2], row)["mean"].item() == pytest.approx(expected[0])
    swapped = xr.DataArray(rows[["a", "n"]])
    for table in (swapped, swapped.T, rows.values, xr.DataArray(rows.values)):
        np.testing.assert_allclose(predict(fits[2], table)["mean"], expected)
    for fit in (fits[1], fits[3]):
        pd.testing.assert_frame_equal(predict(fit, TABLE["a"]), predict(fit, TABLE))
    assert len(predict(fits[2], {"a": [1, 2, 3], "n": 0})) == 3
    with pytest.raises(ValueError, match="lacks the column 'n'"):
        predict(fits[2], pd.Series({"a": 1.0, "m": 2.0}))


def test_weights_of_new_rows(tmp_path):
    fit = round_trip(enumerate_models("y ~ a", TABLE, weights="w", draws=500), tmp_path)
    rows = pd.DataFrame({"a": 5.0, "w": [1.0, 4.0]})
    found, sigma = predict(fit, rows), fit.posterior["sigma"].values
    assert -np.diff(found["sd"] ** 2).item() == pytest.approx(0.75 * np.mean(sigma**2))
    pd.testing.assert_frame_equal(predict(fit, rows[["a"]], weights=[1, 4]), found)
    pd.testing.assert_frame_equal(predict(fit, rows.rename(columns={"w": "v"}), weights="v"), found)
    np.testing.assert_allclose(predict(fit, {"a": 5.0}, weights=4), found[1:], atol=1e-5)
    with pytest.warns(UserWarning, match="for a weight of 1"):
        predict(fit, rows[["a"]])


@pytest.mark.parametrize(
    ("formula", "options", "row", "more"),
    [
        ("n ~ a + offset(log(w))", {}, {"w": 3}, {}),
        ("n ~ a + offset(log(w) / 2) + offset(log(sqrt(w)))", {}, {"w": 3}, {}),
        ("n ~ a", {"offset": "w"}, {"w": np.log(3)}, {}),
        ("n ~ a", {"offset": np.zeros(60)}, {}, {"offset": np.log(3)}),
        ("cbind(n, w) ~ a", {"family": "binomial"}, {"n": 2, "w": 4}, {}),
        ("cbind(n, w) ~ a", {"family": "binomial"}, {}, {"trials": 6}),
        ("flag | trials(6) ~ a", {"family": "binomial"}, {}, {}),
        ("flag ~ a", {"family": "binomial", "trials": np.int64(6)}, {}, {}),
    ],
)
def test_offsets_and_trials_of_new_rows(formula, options, row, more):
    """With all coefficients at 0, the mean is the exposure, or half the trials."""
    model = moms.models.regression(formula, TABLE, **{"family": "poisson"} | options)
    posterior = {"beta": (("chain", "draw", "term"), np.zeros((1, 5, 1)))}
    posterior["intercept"] = (("chain", "draw"), np.zeros((1, 5)))
    constants = {
        "regression_record": ("code", model["regression_record"].get_value()),
        "regression_table": (("row", "column"), model["regression_table"].get_value()),
    }
    fit = make_fit({"posterior": xr.Dataset(posterior), "constant_data": xr.Dataset(constants)})
    for new in ({"a": 1.0} | row, pd.Series({"a": 1.0} | row)):
        assert moms.models.predict(fit, new, **more)["mean"].item() == pytest.approx(3)
