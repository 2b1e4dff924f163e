"""Each cure that is offered for a model, or for its new rows, works."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.linear.factorial import enumeration, reduction
from pymc_moms.models import network, partial_credit
from tests.checks import round_trip
from tests.cures.following import (
    RNG,
    TABLE,
    X,
    Y,
    anova,
    case,
    follow,
    linear,
    message,
    model,
    sampled,
    succeeds,
)
from tests.models.test_families import one_draw

NORMAL = pm.Normal.dist()
GRADES = TABLE["b"].map({"u": "low", "v": "medium", "w": "high"})
IN_ORDER = pd.Categorical(GRADES, categories=["low", "medium", "high"], ordered=True)
STATUS = TABLE.assign(**{"at end": TABLE["s"].map({0: "alive", 1: "dead"})})
WIDE = pd.DataFrame(RNG.normal(size=(8, 7))).add_prefix("v")
ANSWERS = pd.DataFrame(RNG.integers(1, 4, (48, 3)), columns=list("ijk"))
FAR = TABLE.assign(x=TABLE["x"] + 1e6)
PEOPLE = TABLE.assign(person=np.repeat(range(12), 4))
ARMS = TABLE.assign(arm=np.repeat(["old", "new"], 24))
SLIP = ARMS.assign(arm=ARMS["arm"].mask(ARMS.index == 0, "new"))


def columns(table=TABLE, **values):
    return {"data": table.assign(**values)}


def formula(text, **options):
    return {"formula": text, **options}


def items(**values):
    return {"responses": ANSWERS.assign(**values)}


REGRESSIONS = [
    (
        formula("s ~ x", family="probit"),
        {'family="bernoulli", link="probit"': {"family": "bernoulli", "link": "probit"}},
    ),
    (formula("w ~ x", family="poison"), {"mean 'poisson'": {"family": "poisson"}}),
    (
        formula("s ~ x", family="binomial"),
        {
            "pass `trials`": {"trials": "w"},
            "cbind(successes, failures)": formula("cbind(s, w) ~ x"),
            "successes | trials(n)": formula("s | trials(w) ~ x"),
            'family="bernoulli"': {"family": "bernoulli"},
        },
    ),
    (
        formula("s ~ x", family="poisson", trials="w"),
        {'family="binomial"': {"family": "binomial"}, "leave `trials` out": {"trials": None}},
    ),
    (formula("s | trials(w) ~ x", family="binomial", trials="w"), {"Keep one": {"trials": None}}),
    (
        formula("p | trials(w) ~ x", family="binomial", **columns(p=TABLE["s"] / TABLE["w"])),
        {"round(p * n) | trials(n)": formula("round(p * w) | trials(w) ~ x")},
    ),
    (formula("Surv(t, s) ~ x"), {'family="weibull"': {"family": "weibull"}}),
    (
        formula("Surv(t, `at end`) ~ x", data=STATUS, family="weibull"),
        {"Surv(time, `at end` == ...)": formula("Surv(t, `at end` == 'dead') ~ x")},
    ),
    (
        formula("s ~ x", family="weibull"),
        {"half a unit": columns(s=TABLE["s"].replace(0, 0.5))},
    ),
    (formula("y ~ x", family="poisson"), {"another `family`": {"family": "gaussian"}}),
    (formula("b ~ x"), {'family="categorical"': {"family": "categorical"}}),
    (
        formula("b ~ x", family="bernoulli"),
        {
            "Merge some": columns(b=TABLE["b"].replace("w", "v")),
            'family="categorical"': {"family": "categorical"},
        },
    ),
    *(
        (
            formula("b ~ x", family="ordinal", **columns(b=grades)),
            {"categories=[...], ordered=True": columns(b=IN_ORDER)},
        )
        for grades in (GRADES, pd.Categorical(GRADES, ordered=True))
    ),
    (
        formula("y ~ x", family="categorical", **columns(y=TABLE["w"] / 2)),
        {
            'family="gaussian"': {"family": "gaussian"},
            '.astype("category")': columns(y=(TABLE["w"] / 2).astype("category")),
        },
    ),
    (
        formula("b ~ x + offset(z)", family="categorical"),
        {"name that in `always`": formula("b ~ x + z", always="z")},
    ),
    (formula("b ~ x", family="categorical", slab="anova"), {"Leave `slab` out": {"slab": None}}),
    (
        formula("b ~ x + z", family="categorical", slab=pm.Normal.dist(0, [1, 2])),
        {"Rescale the predictors": formula("b ~ x + I(2 * z)", slab=NORMAL)},
    ),
    ({"slab": NORMAL, "scale": 2}, {"Give only one": {"scale": None}}),
    ({"priors": {"sigma": 1}}, {".dist()": {"priors": {"sigma": pm.HalfNormal.dist()}}}),
    (
        formula("y ~ a + (1 | g)", slab="anova", priors={"sd": pm.HalfNormal.dist()}),
        {'scale={"random": r}': {"priors": None, "scale": {"random": 2}}},
    ),
    (
        formula("y ~ a + (a | g) + (b | g)", slab="anova"),
        {"(1 + a + b | g)": formula("y ~ a + (1 + a + b | g)")},
    ),
    (formula("y ~ x + I(2 * x)", slab="anova"), {"Remove one": formula("y ~ x")}),
    (
        formula("y ~ a + person", data=PEOPLE, slab="anova"),
        {"(1 | person)": formula("y ~ a + (1 | person)")},
    ),
    (formula("y ~ a + (x | g)", slab="anova"), {"with its default prior": {"slab": None}}),
    (
        formula("y ~ x + (b || g)"),
        {"give each a column": formula("y ~ x + (I(b == 'v') + I(b == 'w') || g)")},
    ),
    (formula("y ~ x + (1 | k)", **columns(k="one")), {"Remove it": formula("y ~ x")}),
    (
        formula("y ~ x + I(x^2)", data=FAR, always="x"),
        {"Centre a predictor": columns(x=FAR["x"] - FAR["x"].mean())},
    ),
]
LINEAR = [
    ({"g": 5, "scale": 2}, {"Leave it out": {"scale": None}}),
    ({"a": 3}, {"Leave it out": {"a": None}}),
    ({"weights": "s"}, {"remove it": {"data": TABLE[TABLE["s"] > 0]}}),
    (columns(y=2 * TABLE["z"]), {"Remove the predictor": formula("y ~ x")}),
    (
        formula("v0 ~ .", data=WIDE, g="bic"),
        {"Set `max_size`": {"max_size": 2}, 'g="jzs"': {"g": "jzs"}},
    ),
    (
        {"max_models": 3},
        {"set `max_size`": {"max_size": 1}, "raise `max_models`": {"max_models": 4}},
    ),
    (
        {"requires": {"x": "z", "z": "x"}},
        {
            "Drop one of the links": {"requires": {"x": "z"}},
            "Where there is no formula": formula(X, data=Y, requires=None, groups=["g", "g"]),
        },
    ),
    ({"always": ["x", "z"], "max_size": 1}, {"Raise `max_size`": {"max_size": 2}}),
    (
        formula("y ~ x + z + I(2 * x)", always=["x", "I(2 * x)"]),
        {"Remove one of them": formula("y ~ x + z", always="x")},
    ),
    (
        formula("y ~ x * z", max_size=2),
        {"Raise `max_size` to 3": {"max_size": 3}, "leave the term out": formula("y ~ x + z")},
    ),
    (
        formula("y ~ x * z", never="x"),
        {"Allow that": {"never": None}, "in `never` too": {"never": ["x", "x:z"]}},
    ),
    (
        formula("y ~ x * z", data=TABLE[:4]),
        {"Leave the term out": formula("y ~ x + z"), "more rows": {"data": TABLE[:5]}},
    ),
    (
        formula("y ~ a * k", **columns(k=TABLE["b"].where(TABLE["a"] == "p", "other"))),
        {"Remove it": formula("y ~ k")},
    ),
]
ANOVAS = [
    (formula("y ~ a + offset(x)"), {"I(y - x) ~ a": formula("I(y - x) ~ a")}),
    (
        formula("y ~ a + person", data=PEOPLE),
        {
            "factors=['person']": {"factors": ["person"]},
            "subject='person'": {"subject": "person"},
            "I(person)": formula("y ~ a + I(person)"),
        },
    ),
    (
        formula("y ~ a / b"),
        {"with '*'": formula("y ~ a * b"), "(1 | a:b)": formula("y ~ a + (1 | a:b)")},
    ),
    (formula("y ~ a", within="a"), {"needs `subject`": {"subject": "g"}}),
    (
        formula("y ~ a", subject="g", random_slopes=["a"]),
        {"pass False": formula("y ~ a + (1 + a | g)", random_slopes=False)},
    ),
    (
        formula("y ~ arm", data=SLIP, subject="g"),
        {"Correct those rows": {"data": ARMS}, "in `within`": {"within": ["arm"]}},
    ),
    (formula("y ~ a", subject="k", **columns(k=range(48))), {"Leave it out": {"subject": None}}),
    (formula("y ~ arm + g", data=ARMS), {"(1 | b)": formula("y ~ arm + (1 | g)")}),
    (
        {"data": TABLE[:6]},
        {"Remove it": formula("y ~ a + b"), "several rows": {"data": TABLE[:12]}},
    ),
    (
        formula("y ~ a + (I(w^2) | g)"),
        {"Name it in `factors`": formula("y ~ a + (w | g)", factors=["w"])},
    ),
]
NETWORKS = [
    (
        {"data": TABLE[["x", "z", "w"]]},
        {
            "Leave out one kind": {"data": X},
            "into categories": columns(TABLE[["w"]], x=pd.cut(X["x"], 3), z=pd.cut(X["z"], 3)),
            'kind="gaussian"': {"kind": "gaussian"},
        },
    ),
    (
        {"data": X, "kind": "ordinal"},
        {"Cut it": {"data": X.apply(pd.cut, bins=3)}, 'kind="gaussian"': {"kind": "gaussian"}},
    ),
    (
        columns(ANSWERS, b=GRADES),
        {"Remove it": {"data": ANSWERS}, "ordered=True": columns(ANSWERS, b=IN_ORDER)},
    ),
    (columns(X, total=X.sum(axis=1)), {"Remove one": {"data": X}}),
    (columns(X, one=1), {"Remove it": {"data": X}}),
]
ITEMS = [
    (items(k=1), {"Remove it": {"responses": ANSWERS[["i", "j"]]}}),
    (
        items(k=ANSWERS["k"].replace(3, 99)),
        {"with NaN": items(k=ANSWERS["k"].replace(3, np.nan)), "steps of 1": items()},
    ),
]
SAMPLERS = [
    ({"g": "bic", "method": "moms"}, {'method="collapsed"': {"method": "collapsed"}}),
    ({"draws": 10**13}, {"Lower `draws`": {"draws": 10}}),
    (
        {"X": RNG.normal(size=(120, 400)), "y": RNG.normal(size=120)},
        {"Lower `inclusion`": {"inclusion": 0.01}, "set `max_size`": {"max_size": 5}},
    ),
]
CASES = [
    case(call, *each)
    for call, cases in [
        (model, REGRESSIONS),
        (linear, LINEAR),
        (anova, ANOVAS),
        (network, NETWORKS),
        (partial_credit, ITEMS),
        (sampled, SAMPLERS),
    ]
    for each in cases
]


@pytest.mark.parametrize(("call", "mistake", "cures"), CASES)
def test_a_cure_works(call, mistake, cures):
    follow(call, mistake, cures)


def test_an_anova_that_is_too_large(monkeypatch):
    monkeypatch.setattr(reduction, "MOST_COLUMNS", 5)
    follow(anova, {}, {"Drop terms": formula("y ~ a + b")})
    assert 'models.regression(..., slab="anova")' in message(anova)
    succeeds(model, formula="y ~ a * b", slab="anova")


@pytest.mark.slow
def test_an_anova_of_too_many_models(monkeypatch, tmp_path):
    monkeypatch.setattr(enumeration, "MOST_MODELS", 4)
    strong = columns(y=Y + 5 * (TABLE["a"] == "p")) | {"draws": 500, "random_seed": 1}
    mistake = strong | formula("y ~ a + b + x", method="enumerate")
    cures = {"Leave `method`": {"method": "auto"}, "set `max_size`": {"max_size": 1}}
    follow(anova, mistake, cures)

    fit = anova(**mistake | {"method": "auto"})
    assert "ask before you save" in moms.bayes_factor(round_trip(fit, tmp_path), "a", "x")["note"]
    asked = moms.bayes_factor(fit, "a", "x")
    (later := tmp_path / "later").mkdir()
    assert asked["note"] == "" and moms.bayes_factor(round_trip(fit, later), "a", "x").equals(asked)


def test_a_median_model_that_the_prior_rules_out():
    alike = X.assign(total=X.sum(axis=1))
    with pytest.warns(UserWarning, match="linearly dependent"):
        fit = linear(alike, Y + 5 * (X["x"] - X["z"]))
    cures = {'estimator="best"': {"estimator": "best"}, '"average"': {"estimator": "average"}}
    follow(moms.linear.predict, {"fit": fit, "X_new": alike, "estimator": "median"}, cures)


def test_predictors_too_collinear_to_sample():
    mistake = {"X": "y ~ x + I(x^2)", "y": FAR}
    follow(sampled, mistake, {"centring": {"y": TABLE}})
    assert "linear.enumerate_models does not" in message(sampled, **mistake)
    assert len(moms.top_models(succeeds(linear, formula=mistake["X"], data=FAR))) == 4


def test_new_rows_of_a_regression():
    built = model("s ~ a + (1 | g)", family="binomial", trials="w", offset=TABLE["z"].to_numpy())
    fit, rows = one_draw(built, built.initial_point()), TABLE[:3]
    right = {"fit": fit, "data": rows, "offset": rows["z"]}
    for mistake, cures in [
        ({"offset": None}, {"pass `offset`": right}),
        ({"data": rows.drop(columns="w")}, {"Pass `trials`": {"trials": 5}}),
        (columns(rows, g="new"), {"random_effects=False": {"random_effects": False}}),
        (columns(rows, a=["p", "q", "r"]), {"remove those": {"data": rows[:2], "offset": 0}}),
        (columns(rows, a=["p", "q", None]), {"remove those 1": {"data": rows[:2], "offset": 0}}),
    ]:
        follow(moms.models.predict, right | mistake, cures)
    assert "use models.predict" in message(moms.linear.predict, fit=fit, X_new=rows)


def test_new_rows_of_a_linear_fit():
    fit = linear(weights="w")
    follow(moms.linear.predict, {"fit": fit, "X_new": X}, {"Pass `weights`": {"weights": 1}})
    lone = {"x": 1, "z": np.nan, "w": 1}
    assert message(moms.linear.predict, fit=fit, X_new=lone).endswith("Fill them in.")
    assert "use linear.predict" in message(moms.models.predict, fit=fit, data=TABLE)
    assert len(succeeds(moms.linear.predict, fit=fit, X_new=TABLE)) == 48
