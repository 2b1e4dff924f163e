"""lme4's random effects, and the left sides of R and brms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_moms.formula.design import Design
from pymc_moms.models import regression
from pymc_moms.priors.graphs import interpret

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(3, 1, size=(48, 3)), columns=["a", "b", "y"]).assign(
    g=np.repeat(list("pqrstu"), 8),
    k=np.resize([1, 2], 48),
    f=np.resize(list("xyz"), 48),
    s=RNG.integers(0, 5, 48),
    n=RNG.integers(5, 9, 48),
)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("(a | g)", {"g": [["intercept", "a"]]}),
        ("(a || g)", {"g": [["intercept"], ["a"]]}),
        ("(1 | g) + (0 + a | g)", {"g": [["intercept"], ["a"]]}),
        ("(1 | g) + (a + b - 1 | g)", {"g": [["intercept"], ["a", "b"]]}),
        ("(0 + a * b || g)", {"g": [["a"], ["b"], ["a:b"]]}),
        ("(a | g) + (b | g)", {"g": [["intercept", "a"], ["intercept.1", "b"]]}),
        ("(1 | g) + (a | g) + (1 | g)", {"g": [["intercept", "a"]]}),
        ("(0 + f + factor(k) | g)", {"g": [["f[x]", "f[y]", "f[z]", "factor(k)[2]"]]}),
        ("(1 | g/k)", {"g": [["intercept"]], "g:k": [["intercept"]]}),
        ("(1 | g:k) + (0 + a | k:g)", {"g:k": [["intercept"], ["a"]]}),
        ("(1 | factor(k))", {"k": [["intercept"]]}),
    ],
)
def test_blocks(written, expected):
    found = {
        term.name: [list(each) for each in np.split(term.effects, np.cumsum(term.blocks)[:-1])]
        for term in Design(f"y ~ b + {written}", TABLE).random
    }
    assert found == expected


def test_nested_levels_are_told_apart_by_their_parents():
    inner = Design("y ~ a + (1 | g/k)", TABLE).random[1]
    assert [inner.levels[code] for code in inner.codes] == list(TABLE.g + ":" + TABLE.k.astype(str))


def test_an_uncorrelated_slope_keeps_its_zero():
    """Centring it would move the point at which intercepts and slopes are independent."""
    matrix = Design("y ~ a + (a || g)", TABLE).random[0].matrix
    np.testing.assert_allclose(matrix[:, 1], TABLE.a / TABLE.a.std(ddof=0))


@pytest.mark.parametrize(
    ("written", "linked"),
    [
        ("(a + b || g)", []),
        ("(1 | g) + (0 + a + b | g)", [(1, 2)]),
        ("(a | g) + (0 + b | g)", [(0, 1)]),
    ],
)
def test_only_effects_in_one_bracket_are_correlated(written, linked):
    model = regression(f"y ~ a + {written}", TABLE)
    point = {name: RNG.normal(size=np.shape(v)) for name, v in model.initial_point().items()}
    point["u_g_raw"] = np.eye(6, 3)  # The effects are then the transposed Cholesky factor.
    factor, sd = (
        interpret(model.value_vars, model.replace_rvs_by_values([model[name]])[0])(**point)
        for name in ("u_g", "u_g_sd")
    )
    covariance = factor.T @ factor
    np.testing.assert_allclose(np.diag(covariance), sd**2)
    assert list(zip(*np.nonzero(np.triu(covariance, 1)))) == linked
    assert ("u_g_correlation" in model.named_vars) == bool(linked)


def test_a_factor_before_a_double_bar_stays_correlated():
    with pytest.warns(UserWarning, match="levels of 'f' are correlated"):
        assert Design("y ~ a + (f || g)", TABLE).random[0].blocks == [1, 3]


def test_a_grouping_that_the_dot_took_in():
    with pytest.warns(UserWarning, match="'g' is also a predictor.*'. - g'"):
        Design("y ~ . + (1 | g)", TABLE[["a", "g", "y"]])


@pytest.mark.parametrize("left", ["cbind(s, f)", "cbind(s, n - s)", "s | trials(n)", "p(s, n)"])
def test_ways_to_give_trials(left):
    table = TABLE.assign(f=TABLE.n - TABLE.s)
    model = regression(f"{left} ~ a", table, "binomial")
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), TABLE.s)
    np.testing.assert_array_equal(
        pm.draw(model["y"].owner.inputs[-2], mode="FAST_COMPILE"), TABLE.n
    )
    again = Design.from_record(*Design(f"{left} ~ a", table).to_record())
    np.testing.assert_array_equal(again.evaluate_addition("trials", table[3:5]), TABLE.n[3:5])
    with pytest.raises(ValueError, match="Keep one"):
        regression(f"{left} ~ a", table, "binomial", trials=9)


@pytest.mark.parametrize("left", ["f[y]", "f['y']", "I(f == 'y')", "factor(f == 'y')"])
def test_ways_to_pick_a_level(left):
    model = regression(f"{left} ~ a", TABLE, "bernoulli")
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), TABLE.f == "y")


def test_an_ordinal_response_in_text_needs_its_order():
    table = TABLE.assign(level=np.resize(["low", "middle", "high"], 48))
    with pytest.raises(ValueError, match=r"high < low < middle.*levels in order.*categories=\["):
        regression("level ~ a", table, "ordinal")
    with pytest.warns(UserWarning, match="high < low < middle, which is merely alphabetical"):
        sorted_as_text = pd.Categorical(table["level"], ordered=True)
        regression("level ~ a", table.assign(level=sorted_as_text), "ordinal")
    model = regression("ordered(level, levels = c('low', 'middle', 'high')) ~ a", table, "ordinal")
    assert model.coords["response_level"] == ("low", "middle", "high")
