"""Formulas, and data as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_moms as moms
from pymc_moms.linear import enumerate_models, predict
from tests import oracles
from tests.checks import assert_pips, round_trip

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "a": RNG.integers(0, 40, 60) / 4,
        "n": RNG.integers(0, 9, 60) * 1.0,
        "flag": RNG.integers(0, 2, 60) * 1.0,
    }
)
DATA["g"] = np.array(["lo", "mid", "top"])[np.arange(60) % 3]
DATA["y"] = 0.15 * DATA["a"] * (DATA["g"] == "top") + 0.4 * DATA["flag"] + RNG.normal(size=60)
FORMULA = "y ~ a * g + n + flag"


def table(formula=FORMULA, data=DATA, by="coefficient", **options):
    return moms.summary(enumerate_models(formula, data, **options), by=by)


def test_a_factor_is_one_term_under_strong_heredity():
    dummies = pd.get_dummies(DATA["g"], drop_first=True, dtype=float).to_numpy()
    X = np.c_[DATA["a"], dummies, DATA[["a"]].to_numpy() * dummies]
    models, prior = oracles.brute_prior(3, requires={2: [0, 1]})
    truth = oracles.linear_posterior(X, DATA["y"], models=models[:, [0, 1, 1, 2, 2]], prior=prior)[
        0
    ]
    found = table("y ~ a * g")
    assert list(found.index) == ["a", "g[mid]", "g[top]", "a:g[mid]", "a:g[top]"]
    np.testing.assert_allclose(found[list(truth)], truth, atol=1e-8)
    assert table("y ~ a * g", by="term")["prior"].round(9).to_dict() == {
        "a": 0.6,
        "g": 0.6,
        "a:g": 0.2,
    }
    assert_pips(
        moms.linear.sample("y ~ a * g", DATA, random_seed=1, progressbar=False), truth["pip"]
    )


def test_heredity_off_and_terms_that_stay():
    assert (table("y ~ a * g", heredity=False)["prior"] == 0.5).all()
    assert table(by="term", always="g:a")["prior"].tolist() == pytest.approx([1, 1, 1, 0.5, 0.5])


@pytest.mark.parametrize(
    "formula", [FORMULA, "y ~ g * C(flag) + a", "y ~ g:C(flag) + a:g", "y ~ a:g + a:C(flag)"]
)
@pytest.mark.parametrize("heredity", [True, False])
def test_reference_levels_and_units_do_not_matter(formula, heredity):
    other = DATA.assign(
        g=pd.Categorical(DATA["g"], ["top", "lo", "mid"]),
        a=DATA["a"] * 1e4,
        n=DATA["n"] + 273,
        flag=1 - DATA["flag"],
    )
    np.testing.assert_allclose(
        *(table(formula, each, "term", heredity=heredity)["pip"] for each in (DATA, other)),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "data",
    [
        DATA.convert_dtypes(),
        DATA.astype(object),
        DATA.astype({"a": "float32", "n": "uint8", "flag": bool}),
        DATA.assign(g=pd.Categorical(DATA["g"], ["unused", "lo", "mid", "top"])),
        DATA.set_axis(["same"] * 60),
        DATA.set_axis(pd.MultiIndex.from_arrays([DATA["g"], DATA["n"]])),
        DATA.assign(notes=None, when=pd.Timestamp("2020-01-01")),
        DATA.to_dict("list"),
        pl.DataFrame(DATA.to_dict("list")),
        pl.DataFrame(DATA.to_dict("list")).cast(
            {"g": pl.Categorical, "flag": pl.Boolean, "n": pl.Int32}
        ),
    ],
)
def test_tables_in_other_forms(data):
    pd.testing.assert_frame_equal(table(data=data), table())


@pytest.mark.parametrize(
    "form",
    [
        lambda X, y: (X.to_numpy().tolist(), y.tolist()),
        lambda X, y: (X.convert_dtypes(), y.to_frame()),
        lambda X, y: (X.astype({"flag": "category", "n": object}), y.to_numpy()),
        lambda X, y: (pl.DataFrame(X.to_dict("list")), pl.Series(y.tolist())),
        lambda X, y: (X[::-1], y[::-1]),
    ],
)
def test_predictors_in_other_forms(form):
    clean = DATA[["a", "n", "flag"]], DATA["y"]
    np.testing.assert_allclose(
        *(moms.summary(enumerate_models(*each))["pip"] for each in (clean, form(*clean)))
    )


def test_awkward_names_stay_as_they_are(tmp_path):
    names = {"a": "dose [mg]: <b>$1$", "g": "région", "n": "n (kids)"}
    data = DATA.rename(columns=names)
    fit = round_trip(
        enumerate_models("y ~ `dose [mg]: <b>$1$` * région + `n (kids)` + flag", data), tmp_path
    )
    found = moms.summary(fit)
    np.testing.assert_allclose(found["pip"], table()["pip"])
    assert found.index[3] == "dose [mg]: <b>$1$:région[mid]" and "<b>" not in found.to_html()
    np.testing.assert_allclose(
        predict(fit, data[:3])["mean"], predict(enumerate_models(FORMULA, DATA), DATA[:3])["mean"]
    )
    assert list(table("y ~ .", data, "term").index) == [names["a"], names["n"], "flag", "région"]


def test_new_rows_use_the_fitted_transforms(tmp_path):
    fit = round_trip(
        enumerate_models("log(y + 9) ~ scale(a) * g + poly(n, 2) + C(flag)", DATA), tmp_path
    )
    pd.testing.assert_frame_equal(
        predict(fit, DATA.drop(columns="y").iloc[[5]]), predict(fit, DATA).iloc[[5]], atol=1e-5
    )
    assert predict(fit, DATA)["mean"].mean() == pytest.approx(np.log(DATA["y"] + 9).mean())
    with pytest.raises(ValueError, match="'g' has the level 'new', unseen"):
        predict(fit, DATA.assign(g="new"))


def test_dropping_missing_rows_is_explicit():
    holes = DATA.assign(a=DATA["a"].mask(DATA.index < 2), g=DATA["g"].mask(DATA.index == 9))
    with pytest.raises(ValueError, match="2 in 'a', 1 in 'g'.*missing=\"drop\".*3 of 60"):
        table(data=holes)
    with pytest.warns(UserWarning, match="3 of 60 rows were dropped"):
        dropped = table(data=holes, missing="drop")
    pd.testing.assert_frame_equal(dropped, table(data=holes.dropna()))


@pytest.mark.filterwarnings("error")
def test_terms_that_share_an_absent_margin_can_be_in_together():
    found = table("y ~ a:g + a:C(flag)")
    assert list(found.index) == ["a:g[lo]", "a:g[mid]", "a:g[top]", "a:C(flag)[1]"]
    assert (found["prior"] == 0.5).all()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DATA["a"].map(lambda v: str(v).replace(".", ",")), "numbers as text"),
        (DATA["a"].astype(object).mask(DATA.index == 4, "n/a"), "numbers as text, such as 'n/a'"),
        (DATA["n"].map("{:.0f} %".format), "numbers as text"),
        (DATA["y"].map("{:.2f} kg".format), "numbers as text"),
        (DATA["y"].astype(str).astype("category"), "numbers as text"),
        (DATA["g"].mask(DATA.index == 4, "Top "), "only in case or spaces"),
        (DATA["g"].mask(DATA.index == 4, " "), "missing values written as text"),
        (pd.date_range("2020-01-01", periods=60), "dates"),
        (pd.date_range("2020-01-01", periods=60).strftime("%d/%m/%Y"), "dates"),
        ([f"person {k}" for k in range(60)], "60 different values"),
        ("same", "constant"),
    ],
)
def test_a_doubtful_column_is_named(column, message):
    with pytest.raises(ValueError, match=f"'n'.*{message}"):
        table(data=DATA.assign(n=column))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ a + flgg", DATA, "'flgg'. Did you mean 'flag'"),
        ("y ~ a", DATA.rename(columns={"n": "a"}), "duplicate column names: 'a'"),
        ("a + n", DATA, "no response"),
        ("y ~ 0 + a", DATA, "intercept"),
        ("y ~ a +* n", DATA, "cannot be read"),
        ("y ~ log(n)", DATA, r"'log\(n\)' is NaN or infinite"),
        ("y ~ mine(n)", DATA, "cannot be evaluated"),
        ("y ~ a + (1 | g)", DATA, "models.regression"),
        ("g ~ a", DATA, "'g' is categorical"),
    ],
)
def test_bad_formulas(formula, data, message):
    with pytest.raises(ValueError, match=message):
        table(formula, data)
