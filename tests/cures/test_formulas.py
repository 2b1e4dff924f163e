"""Each cure that is offered for a formula works."""

import re

import numpy as np
import pandas as pd
import pytest

from pymc_moms.formula.design import Design
from tests.cures.following import TABLE, anova, linear, message, model, sampled, succeeds

DATA = TABLE.assign(**{"dose (mg)": TABLE["t"], "2020": TABLE["z"]})


def design(formula):
    return Design(formula, DATA, additions=("trials", "event"))


@pytest.mark.parametrize(
    ("mistake", "phrase", "cure"),
    [
        ("~ x", "'y ~ a + b'", "y ~ a + b"),
        ("y = x", "Write '~'", "y ~ x"),
        ("y ~ x, z", "Write '+'", "y ~ x + z"),
        ("y ~ x − z + t", "Type '-'", "y ~ x - z + t"),
        ("y ~ data$x", "name alone", "y ~ x"),
        ("y ~ dose (mg)", "write `dose (mg)`", "y ~ `dose (mg)`"),
        ("y ~ x + 2020", "in backticks", "y ~ x + `2020`"),
        ("y ~ x (1 | g)", "'+' may be missing", "y ~ x + (1 | g)"),
        ("y ~ I(0 < x < 1)", "(a < b) & (b < c)", "y ~ I((0 < x) & (x < 1))"),
        ("y ~ 0 + x", "Leave it in", "y ~ x"),
        ("y ~ x + y", "Remove it there", "y ~ x"),
        ("y ~ x + log(2)", "Remove it", "y ~ x"),
        ("y ~ x + 1 | g", "needs brackets", "y ~ x + (1 | g)"),
        ("y ~ x * (1 | g)", "Add it with '+'", "y ~ x + (1 | g)"),
        ("y ~ x:offset(t)", "Add it with '+'", "y ~ x + offset(t)"),
        ("y ~ x - offset(t)", "+ offset(-x)", "y ~ x + offset(-t)"),
        ("y ~ x + (0 | g)", "write (1 | g)", "y ~ x + (1 | g)"),
        ("y ~ x + (1 | g | a)", "has one '|'", "y ~ x + (1 | g)"),
        ("y ~ x + (1 | g - a)", "(1 | a:b) or (1 | school/class)", "y ~ x + (1 | a:b) + (1 | g/a)"),
        ("y ~ x + (1 | gr(g))", "the grouping alone", "y ~ x + (1 | g)"),
        ("y ~ x + Error(g)", "(1 | subject)", "y ~ x + (1 | g)"),
        ("y ~ s(x)", "bs(x, df=5)", "y ~ bs(x, df=5)"),
        ("y ~ bs(x, df=2)", "3 or more", "y ~ bs(x, df=3)"),
        ("y ~ Q('dose (mg)')", "in backticks", "y ~ `dose (mg)`"),
        ("y ~ interaction(a, b)", "Write a:b", "y ~ a:b"),
        ("y ~ sqr(t)", "Did you mean 'sqrt'", "y ~ sqrt(t)"),
        ("y ~ b[u]", "I(g == 'level')", "y ~ I(b == 'u')"),
        ("y ~ I(x:z)", "write '*'", "y ~ I(x * z)"),
        ("y ~ log('t')", "write t without quotes", "y ~ log(t)"),
        ("s ~ x + trials(w)", "successes | trials(n)", "s | trials(w) ~ x"),
        ("s ~ x + cbind(s, w)", "on the left of '~'", "cbind(s, w) ~ x"),
        ("cbind(s) ~ x", "p(successes, trials)", "p(s, w) ~ x"),
        ("y ~ factor(z)", "the name alone", "y ~ z"),
    ],
)
def test_a_rewritten_formula_is_read(mistake, phrase, cure):
    assert phrase in message(design, formula=mistake)
    succeeds(design, formula=cure)


@pytest.mark.parametrize(
    ("formula", "part"),
    [
        *(
            ("y ~ {}", part)
            for part in [
                "x^2",
                "log(t)**2",
                "t^0.5",
                "t^z",
                "2 * x",
                "x / 10",
                "x * -z",
                "x > 0",
                "a == 'p'",
                "!s",
                "x > 0 & z > 0",
                "x > 0 && z > 0",
                "w %% 2",
                "`dose (mg)`^2",
            ]
        ),
        ("{} ~ x", "y - z"),
        ("{} ~ x", "-y"),
        ("{} ~ x", "y / `dose (mg)`"),
    ],
)
def test_the_offered_arithmetic_can_be_pasted(formula, part):
    said = message(design, formula=formula.format(part))
    succeeds(design, formula=formula.format(re.search(r"rite (I\(.*\))[.;]", said)[1]))


def test_a_binned_column():
    assert "pd.cut" in message(design, formula="y ~ cut(x, 3)")
    fit = succeeds(linear, formula="y ~ bins", data=TABLE.assign(bins=pd.cut(TABLE["x"], 3)))
    assert fit.posterior["beta"].shape[-1] == 2


def test_a_grouping_that_the_dot_took_in():
    data = TABLE[["y", "x", "g"]]
    assert "'. - g'" in message(model, formula="y ~ . + (1 | g)", data=data)
    assert succeeds(model, formula="y ~ . - g + (1 | g)", data=data).coords["term"] == ("x",)


@pytest.mark.parametrize("call", [model, linear, anova])
def test_weights_beside_the_response(call):
    said = message(call, formula="y | weights(w) ~ x")
    assert "weights=" not in said and "linear.sample or linear.enumerate_models" in said
    data = TABLE.set_axis([0] * 48)
    repeated = eval(re.search(r"repeat them: (.*?)\. If", said)[1], {"data": data, "np": np})
    assert len(repeated) == TABLE["w"].sum()
    succeeds(call, formula="y ~ x", data=repeated)
    for fit in (linear("y ~ x", weights="w"), sampled("y ~ x", TABLE, weights="w")):
        assert fit.constant_data["beta_weight"] == TABLE["w"].sum()


@pytest.mark.parametrize(
    ("mistake", "phrase", "cure", "family"),
    [
        (
            "t | cens(s) ~ x",
            'Surv(time, event) ~ with family="weibull"',
            "Surv(t, s) ~ x",
            "weibull",
        ),
        ("w | rate(t) ~ x", "offset(log(t))", "w ~ x + offset(log(t))", "poisson"),
        ("s | trials(w) + weights(w) ~ x", "Take weights(w) out", "s | trials(w) ~ x", "binomial"),
    ],
)
def test_other_additions_to_the_response(mistake, phrase, cure, family):
    assert phrase in message(model, formula=mistake, family=family)
    succeeds(model, formula=cure, family=family)


@pytest.mark.parametrize("call", [linear, anova])
@pytest.mark.parametrize(
    ("formula", "family"),
    [("s | trials(w) ~ x", "binomial"), ("Surv(t, s) ~ x", "weibull"), ("b ~ x", "categorical")],
)
def test_a_response_that_needs_another_family(call, formula, family):
    said = message(call, formula=formula)
    assert "models.regression" in said and f'family="{family}"' in said
    succeeds(model, formula=formula, family=family)


def test_random_effects_in_the_linear_model():
    formula = "y ~ x + (1 | g)"
    assert message(linear, formula=formula).endswith("use models.regression.")
    assert "whose `weights` count identical rows" in message(linear, formula=formula, weights="w")
    succeeds(model, formula=formula)
