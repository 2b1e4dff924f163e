"""`regression(missing="impute")`: its design, assumptions and errors. The data are simulated."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.formula.design import Design
from pymc_moms.models import families, imputed_terms, regression
from pymc_moms.models.imputation import add_imputation
from pymc_moms.priors.graphs import interpret

ROWS = 60
slow = pytest.mark.slow


def complete_table():
    rng = np.random.default_rng(0)
    z, subject = rng.normal(size=ROWS), np.arange(ROWS) // 5
    table = {
        "z": z,
        "x": 50 + 7 * (z + rng.normal(size=ROWS)),
        "w": rng.lognormal(z / 2, 0.5),
        "count": rng.poisson(1.5, ROWS).astype(float),
        "yes": (z + rng.normal(size=ROWS) > 0).astype(object),
        "sex": rng.integers(1, 3, ROWS).astype(float),
        "dose": rng.choice([0.5, 1, 2], ROWS),
        "g": rng.choice(["a", "b", "c"], ROWS),
        "age": rng.uniform(20, 70, ROWS)[subject],
        "subject": subject,
        "y": rng.integers(1, 4, ROWS),
        "event": rng.random(ROWS) < 0.7,
    }
    return pd.DataFrame(table, [f"r{k}" for k in range(ROWS)])


COMPLETE = complete_table()
INCOMPLETE = ["x", "w", "count", "yes", "sex", "dose", "g", "age"]
DATA = COMPLETE.copy()
DATA[INCOMPLETE] = DATA[INCOMPLETE].mask(np.random.default_rng(1).random((ROWS, 8)) < 0.2)
DATA.loc[DATA["subject"] == 3, "age"] = np.nan


def impute(formula, data=DATA, **options):
    return regression(formula, data, missing="impute", **options)


def at_random_point(model, graphs, seed=0):
    """Evaluate graphs of the random variables, with arbitrary values for these."""
    rng, values = np.random.default_rng(seed), []
    for rv in model.free_RVs:
        shape = tuple(interpret([], [rv.shape])()[0]) if None in rv.type.shape else rv.type.shape
        levels = 3 if rv.owner.op.name == "categorical" else 2
        whole = rv.dtype.startswith("int")
        values.append(rng.integers(levels, size=shape) if whole else rng.uniform(0.1, 1, shape))
    return interpret(model.free_RVs, [pt.as_tensor(each) for each in graphs])(*values)


def filled_in(data, model, values):
    """The table with the values that the model reports as imputed, by name."""
    data = data.copy()
    for name, value in values.items():
        if (levels := model.coords.get(f"{name}_level")) is not None:
            value = np.array(levels)[value.argmax(axis=1)]
            value = value.astype(float) if data[name].dtype == float else value
        data.loc[list(model.coords[f"{name}_row"]), name] = value
    return data


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("z * x + g * yes + x:g + sex", {}),
        ("log(w) + I(x^2) + I(w / x^2) + log1p(count) + scale(x):z + poly(w, 2)", {}),
        ("I(g == 'a') + factor(dose) * C(g, Sum) + ifelse(yes, z, sex) + I(sex * -x)", {}),
        ("I(x - mean(x)):g + log(w + 2, base=2) + pmax(x, 50) + sqrt(w * x)", {"heredity": False}),
        ("age + (1 + x + g | subject)", {}),
        ("x * g + (1 + g | subject)", {"contrasts": "orthonormal"}),
    ],
)
def test_the_design_is_that_of_the_table_with_the_imputed_values(right, options):
    design = Design(f"y ~ {right}", DATA, missing="drop", fill=True, **options)
    with pm.Model() as model:
        imputed, _ = add_imputation(design, 0.0)
    means, identity = design.matrix.mean(axis=0), pt.eye(len(design.labels))
    graphs = [model[f"{name}_imputed"] for name in imputed]
    graphs += [term.matrix for term in imputed_terms.random_terms(design, imputed)]
    graphs += [imputed_terms.fixed_effects(design, imputed, means, identity)]
    *values, matrix = at_random_point(model, graphs)
    expected = design.evaluate(filled_in(DATA, model, dict(zip(imputed, values))))
    np.testing.assert_allclose(matrix + means, expected.matrix, 1e-9, 1e-9)
    for found, term in zip(values[len(imputed) :], expected.random, strict=True):
        np.testing.assert_allclose(found, term.matrix, 1e-9, 1e-9)


@slow
@pytest.mark.parametrize(
    ("family", "slab"), [*((each.name, None) for each in families.FAMILIES), ("t", "anova")]
)
def test_every_family_has_the_likelihood_of_the_completed_table(family, slab):
    """With the provisional values as the imputed ones, the two models have the same centres."""
    left = {"bernoulli": "event", "binomial": "y | trials(most)", "weibull": "Surv(y, event)"}
    formula = f"{left.get(family, 'y')} ~ x * g + (1 + g | subject)"
    table = Design("y ~ x * g", DATA, missing="drop", fill=True).table.set_axis(DATA.index)
    data, x, g = DATA.assign(most=4), DATA["x"], DATA["g"]
    plain = regression(formula, data.assign(**table), family, slab=slab)
    model = impute(formula, data, family=family, slab=slab)
    rng = np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.01, v.shape) for k, v in model.initial_point().items()}
    point["x_model_missing"] = (table["x"][x.isna()].values - x.mean()) / x.std(ddof=0)
    point["g_model_missing"] = table["g"].cat.codes[g.isna()].to_numpy(np.int64)
    found, expected = (
        interpret(m.value_vars, m.logp([m["y"]], sum=False))(*(point[v.name] for v in m.value_vars))
        for m in (model, plain)
    )
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, 1e-9)


@settings(max_examples=20)
@given(st.floats(-6, 6), st.floats(-100, 100), st.randoms(use_true_random=False))
def test_the_completion_follows_the_units_and_ignores_the_order(power, shift, random):
    unit, labels = 10**power, random.sample(list(DATA.index), ROWS)
    changed = DATA.assign(x=(DATA["x"] + shift) * unit, y=DATA["y"].values[::-1]).loc[labels]
    one, other = (
        Design(formula, data, missing="drop", fill=True).table.set_axis(data.index)
        for formula, data in (("y ~ x + g + z + yes", DATA), ("y ~ yes + z + g + x", changed))
    )
    other = other.assign(x=other["x"] / unit - shift).loc[one.index, one.columns]
    pd.testing.assert_frame_equal(one, other)
    assert one["x"].isin(DATA["x"].dropna()).all()


def test_the_assumptions_are_logged(caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        model = impute("y ~ x + log(w + 1) + yes + sex + g + age + (1 | subject)")
    gaps = DATA.isna().sum()
    for words in [
        "missing at random",
        f"x ({gaps['x']} missing; Normal)",
        f"w ({gaps['w']} missing; log-normal above -1)",
        f"yes ({gaps['yes']} missing; logistic)",
        f"sex ({gaps['sex']} missing; logistic)",
        f"g ({gaps['g']} missing; multinomial logistic)",
        f"age ({gaps['age']} missing; Normal, with one value for each level of subject)",
    ]:
        assert words in caplog.text
    (ages,) = at_random_point(model, [model["age_imputed"]])
    filled = filled_in(DATA, model, {"age": ages})
    assert (filled.groupby("subject")["age"].std() < 1e-9).all()
    assert model["age_model_missing"].type.shape == (1,)


def test_a_complete_table_gives_the_usual_model():
    usual, imputing = (regression("y ~ x * g", COMPLETE, missing=m) for m in ("raise", "impute"))
    assert list(usual.named_vars) == list(imputing.named_vars)
    np.testing.assert_array_equal(usual["beta_moms"].get_value(), imputing["beta_moms"].get_value())


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.astype({"g": "category", "yes": "category"}),
        lambda data: data.set_axis([0] * ROWS),
        lambda data: data.set_axis(pd.date_range("2020", periods=ROWS)),
        lambda data: data.set_index("subject", append=True),
        lambda data: {name: data[name].where(data[name].notna(), None).tolist() for name in data},
    ],
)
def test_other_tables(convert):
    data = convert(DATA.copy())
    model = impute("y ~ x + yes + g", data)
    assert len(model.coords["x_row"]) == DATA["x"].isna().sum()
    assert {type(label) for label in model.coords["g_row"]} <= {int, str}
    assert pd.DataFrame(data)["x"].isna().sum() == DATA["x"].isna().sum()


def test_the_anova_prior_reads_incomplete_truth_values_as_a_factor():
    assert impute("y ~ yes", slab="anova").coords["term"] == ("yes[contrast 1]",)


def test_rows_without_a_response_are_dropped_with_a_warning():
    data = DATA.assign(y=DATA["y"].mask(DATA["subject"] == 0), z=DATA["z"].shift())
    with pytest.warns(UserWarning, match="5 of 60 rows were dropped .* 5 in 'y'"):
        model = impute("y ~ x + offset(z)", data)
    assert model.coords["x_row"] == tuple(data.index[data["x"].isna() & data["y"].notna()])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z + (1 | g)", {}, r"in the grouping: \d+ in 'g'.*remove their rows"),
        ("y ~ w + offset(log(w))", {}, r"in the offset: \d+ in 'w'"),
        ("y ~ z", {"offset": "x"}, r"in the offset: \d+ in 'x'"),
        ("y | trials(count) ~ x", {"family": "binomial"}, r"in the trials: \d+ in 'count'"),
        ("Surv(y, yes) ~ x", {"family": "weibull"}, r"in the event: \d+ in 'yes'"),
        ("empty ~ x", {}, "Column 'empty' is empty"),
        ("y ~ x + empty", {}, "Column 'empty' is empty"),
        ("y ~ x + ticked", {}, "'ticked' has only the value.*blank means"),
        ("y ~ z + factor(almost)", {}, "'almost' has 59 levels"),
        ("y ~ z + x + total", {}, "'x' is a linear function of other predictors"),
        ("y ~ bs(x, df=4)", {}, r"missing values of 'x': bs\(\) cannot.*Compute it as a column"),
        ("y ~ I(x > 50)", {}, "'x > 50' cannot be applied"),
        ("y ~ factor(round(x / 10))", {}, r"factor\(\) cannot be applied"),
        ("y ~ sqrt(count)", {}, "may not keep count above 0"),
        ("y ~ log(100 - x)", {}, "may not keep 100 - x above 0"),
        ("y ~ I(z / (x - 50))", {}, "may not keep"),
    ],
)
def test_what_cannot_be_imputed(formula, options, message):
    data = DATA.assign(empty=np.nan, ticked=DATA["sex"].where(DATA["sex"] == 1))
    with pytest.raises(ValueError, match=message):
        impute(
            formula, data.assign(almost=DATA["z"].shift(), total=DATA["x"] - DATA["z"]), **options
        )


def test_only_regression_imputes():
    with pytest.raises(ValueError, match="'raise', 'drop'.* 'impute'"):
        regression("y ~ x", DATA, missing="mean")
    with pytest.raises(ValueError, match="`missing` must be"):
        moms.linear.enumerate_models("y ~ x", DATA, missing="impute")
