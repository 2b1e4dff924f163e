"""Each cure that is offered for a table works."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.models import network
from tests.cures.following import (
    TABLE,
    X,
    Y,
    anova,
    case,
    declared,
    follow,
    linear,
    message,
    model,
    read,
    succeeds,
)

NUMBERS = TABLE[["x", "z", "y"]]
CSV = NUMBERS.to_csv(index=False)
UNITS = CSV.replace("\n", "\nkg,cm,s\n", 1)
COMMAS = TABLE["z"].astype(str).str.replace(".", ",")
DATES = pd.Series(pd.date_range("2020-01-01", periods=48, freq="3D"))
ENDS = pd.Series(np.resize(np.arange(1.0, 6), 48))
TOTALS = pd.concat([NUMBERS + 5, (NUMBERS + 5).sum().to_frame().T], ignore_index=True)
SHIFTED = Y.set_axis(range(5, 53))
WIDE = xr.Dataset({"y": (("i", "j"), Y.values.reshape(8, 6)), "x": ("i", X["x"].values[:8])})


def z(values):
    return {"data": TABLE.assign(z=values)}


def first(value, column=TABLE["z"], count=1):
    return column.astype(object).mask(column.index < count, value).infer_objects()


def from_table(X=X, y=Y, **options):
    return linear(X, y, **options)


def spaced(values):
    return {"formula": "y ~ `my z`", "data": TABLE.assign(**{"my z": values})}


CASES = [
    case(
        linear,
        z(first(np.nan)),
        {"Fill them in": z(TABLE["z"]), 'pass missing="drop"': {"missing": "drop"}},
    ),
    case(
        linear,
        z(COMMAS),
        {
            ".str.replace()": z(pd.to_numeric(COMMAS.str.replace(",", "."))),
        },
    ),
    case(
        linear,
        z(TABLE["w"].astype(str)),
        {
            "Convert it with pd.to_numeric.": z(pd.to_numeric(TABLE["w"].astype(str))),
            '.astype("category")': z(TABLE["w"].astype(str).astype("category")),
        },
    ),
    case(
        linear,
        spaced(np.resize(np.arange(22), 48).astype(str)),
        {"write factor(`my z`)": {"formula": "y ~ factor(`my z`)"}},
    ),
    case(
        linear,
        spaced(pd.Categorical(np.resize(np.arange(22), 48))),
        {
            ".astype(float)": spaced(pd.Categorical(np.resize(np.arange(22), 48)).astype(float)),
            "factor(`my z`) if": {"formula": "y ~ factor(`my z`)"},
        },
    ),
    case(
        linear,
        z(pd.Categorical(ENDS.replace({1: "never", 5: "always"}))),
        {"their numbers back": z(ENDS), "factor(z)": {"formula": "y ~ factor(z)"}},
    ),
    case(
        linear,
        z([f"person {k % 30}" for k in range(48)]),
        {"Leave it out": {"formula": "y ~ x"}, "factor(z)": {"formula": "y ~ x + factor(z)"}},
    ),
    *(
        case(
            linear,
            z(first(mark, TABLE["a"], 3)),
            {
                "Replace them with NaN": z(first(np.nan, TABLE["a"], 3)) | {"missing": "drop"},
                "a label of their own": z(first("unknown", TABLE["a"], 3)),
            },
        )
        for mark in ("n/a", "#REF!")
    ),
    case(
        linear,
        z(first("P ", TABLE["a"])),
        {
            ".str.strip().str.lower()": z(first("P ", TABLE["a"]).str.strip().str.lower()),
            ".replace()": z(first("P ", TABLE["a"]).replace("P ", "big")),
        },
    ),
    case(
        linear,
        z(DATES),
        {"days since": z((DATES - DATES[0]).dt.days), "month's name": z(DATES.dt.month_name())},
    ),
    case(linear, z(first(np.inf)), {"Correct those rows": z(first(0.0))}),
    case(
        linear,
        z(first(-999.0)),
        {
            '.replace([-999], np.nan) and missing="drop"': z(first(-999.0).replace([-999], np.nan))
            | {"missing": "drop"}
        },
    ),
    case(linear, z(1.0), {"can be removed": {"formula": "y ~ x"}}),
    case(linear, z("same"), {"Remove it": {"formula": "y ~ x"}}),
    case(linear, {"data": TOTALS}, {".iloc[:-1]": {"data": TOTALS.iloc[:-1]}}),
    case(
        linear,
        {"data": TOTALS.reindex(range(51)), "missing": "drop"},
        {".iloc[:-3]": {"data": TOTALS.reindex(range(51)).iloc[:-3]}},
    ),
    case(
        linear,
        {"formula": "y ~ .", "data": NUMBERS.reset_index(names="row id")},
        {
            "'. - `row id`'": {"formula": "y ~ . - `row id`"},
            "name it in the formula": {"formula": "y ~ . + `row id`"},
        },
    ),
    case(
        from_table,
        {"X": X.reset_index()},
        {"Drop it from `X`": {"X": X}, "rename it": {"X": X.reset_index(names="time")}},
    ),
    case(
        from_table,
        {"X": TABLE[["x", "b"]]},
        {
            "pd.get_dummies(X, drop_first=True)": {
                "X": pd.get_dummies(TABLE[["x", "b"]], drop_first=True)
            },
            "In a formula": {"X": "y ~ x + b", "y": TABLE},
        },
    ),
    case(
        from_table,
        {"y": Y[::-1]},
        {
            "`y.to_numpy()`": {"y": Y[::-1].to_numpy()},
            "`y.loc[X.index]`": {"y": Y[::-1].loc[X.index]},
            ".sel()": {"y": Y[::-1].to_xarray().sel(index=X.index)},
        },
    ),
    case(
        from_table,
        {"y": SHIFTED},
        {
            'X.align(y, join="inner", axis=0)': dict(
                zip("Xy", X.align(SHIFTED, join="inner", axis=0))
            ),
            "`y.to_numpy()`": {"y": SHIFTED.to_numpy()},
        },
    ),
    case(
        linear,
        {"data": {"y": Y, "x": X["x"][::-1], "z": X["z"].values}},
        {
            "a Series": {"data": {"y": Y, "x": X["x"][::-1], "z": X["z"]}},
            ".to_numpy()": {"data": {name: NUMBERS[name].to_numpy() for name in NUMBERS}},
        },
    ),
    case(
        linear,
        {"formula": "y ~ x", "data": WIDE},
        {".to_dataframe()": {"data": WIDE.to_dataframe()}},
    ),
    case(
        linear,
        {"data": NUMBERS.set_axis(list("xxy"), axis=1)},
        {"a name of its own": {"data": NUMBERS}},
    ),
    case(
        linear,
        spaced(X["z"]) | {"formula": "y ~ my"},
        {"backticks: `my z`": {"formula": "y ~ `my z`"}},
    ),
    *(
        case(
            linear,
            {"data": read(text := NUMBERS.to_csv(index=False, **written))},
            {phrase: {"data": read(text, **options)}},
        )
        for written, phrase, options in [
            (
                {"sep": ";", "decimal": ","},
                "sep=';' (and decimal=','",
                {"sep": ";", "decimal": ","},
            ),
            ({"sep": "\t"}, r"sep='\t'", {"sep": "\t"}),
            ({"sep": " "}, r"sep=r'\s+'", {"sep": r"\s+"}),
            ({"header": False}, "header=None and names=", {"header": None, "names": list("xzy")}),
        ]
    ),
    case(
        linear,
        {"data": read("Study,,\n" + CSV)},
        {"`skiprows=`": {"data": read("Study,,\n" + CSV, skiprows=1)}},
    ),
    *(
        case(call, {"data": read(UNITS)}, {"skiprows=[1]": {"data": read(UNITS, skiprows=[1])}})
        for call in (linear, network)
    ),
]


@pytest.mark.parametrize(("call", "mistake", "cures"), CASES)
def test_a_cure_works(call, mistake, cures):
    follow(call, mistake, cures)


def with_dot(call):
    return lambda data, **options: call("y ~ .", data, **options)


def g_prior(data):
    return declared(moms.GPrior, X=data.drop(columns="y"), sigma=1, g=48)


@pytest.mark.parametrize("kept", [0, 2])
@pytest.mark.parametrize(
    "call",
    [
        *map(with_dot, (linear, model, anova)),
        lambda data: from_table(data.drop(columns="y")),
        network,
        g_prior,
    ],
)
def test_an_empty_column_is_left_out_and_not_its_rows(call, kept):
    data = NUMBERS.assign(z=first(np.nan, count=48 - kept))
    said = message(call, data=data)
    assert "leave out the column 'z'" in said and 'missing="drop"' not in said
    assert ("'z' is empty" in said) == (kept == 0) and "48 of 48" not in said
    succeeds(call, data=data.drop(columns="z"))


def test_columns_that_share_no_row():
    data = TABLE.assign(x=X["x"][:30], z=X["z"][30:])
    assert "leave out the column 'z':" in message(linear, data=data, missing="drop")
    succeeds(linear, formula="y ~ x", data=data, missing="drop")


@pytest.mark.parametrize("name", ["y", "x"])
def test_an_empty_column_that_the_model_needs_can_only_be_filled_in(name):
    said = message(model, formula="y ~ x + (1 | g)", data=TABLE.assign(**{name: np.nan}))
    assert said.endswith(f"Column {name!r} is empty. Fill them in.")


@pytest.mark.parametrize("names", [["z"], ["x", "z", "y"]])
@pytest.mark.parametrize("mark", ["#DIV/0!", "#VALUE!", "n.d.", "missing", "-", "?"])
def test_a_mark_in_the_first_row_is_no_header(mark, names):
    data = TABLE.assign(**{name: first(mark, TABLE[name]) for name in names})
    said = message(linear, data=data)
    assert "header" not in said and repr(mark) in said and 'errors="coerce"' in said
    data[names] = data[names].apply(pd.to_numeric, errors="coerce")
    assert succeeds(linear, data=data, missing="drop").observed_data["y"].size == 47


@pytest.mark.parametrize("value", ["broken", "<0.1", "1,5", "3 kg"])
def test_one_odd_value_beside_numbers_is_no_header(value):
    said = message(linear, **z(first(value)))
    assert "header" not in said and ("coerce" in said) == (value == "broken")


def test_errors_of_a_spreadsheet_do_not_make_a_factor_of_a_flag():
    flags = first("#DIV/0!", first("#VALUE!", TABLE["s"], 2))
    assert "numbers as text" in message(linear, **z(flags))


def test_repeated_labels_can_only_be_matched_by_position():
    rows = np.repeat(range(24), 2)
    said = message(from_table, X=X.set_axis(rows), y=Y.set_axis(rows[::-1]))
    assert "to_numpy" in said and "by label" not in said
