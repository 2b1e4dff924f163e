"""The terms and the basis of s(x)."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.calibration.scenarios import curve_columns
from pymc_moms.formula.design import Design

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.gamma(2, size=(60, 3)), columns=list("xzy"))
DATA = DATA.assign(f=list("abc") * 20, two=[0, 1] * 30, five=np.arange(60) % 5, one=1.0)


def design(formula, data=DATA, **options):
    return Design(formula, data, curves=True, **options)


def covariance(smooth):
    return smooth.matrix @ smooth.matrix.T


@pytest.mark.parametrize(
    ("right", "lines", "curves"),
    [
        ("s(x)", ["x"], ["s(x)"]),
        ("x + s(x) + s(x)", ["x"], ["s(x)"]),
        ("s(x, k=5) + f + s(z)", ["x", "f", "z"], ["s(x)", "s(z)"]),
        ("s(log(x))", ["log(x)"], ["s(log(x))"]),
        ("s(x) - x", [], ["s(x)"]),
        ("s(x) + s(z) - s(z)", ["x", "z"], ["s(x)"]),
        ("s(x) + x * f", ["x", "f", "x:f"], ["s(x)"]),
    ],
)
def test_a_curve_brings_its_line_and_survives_saving(right, lines, curves):
    made = design(f"y ~ {right}")
    for each in (made, Design.from_record(*made.to_record())):
        assert [term.name for term in each.terms] == lines
        assert [smooth.name for smooth in each.smooths] == curves
        np.testing.assert_allclose(each.smooths[0].matrix, made.smooths[0].matrix)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(3, 25), st.sampled_from([-1e9, -1, 1e-9, 7]))
def test_the_prior_is_that_of_a_cubic_spline_in_any_units(seed, knots, unit):
    x = np.random.default_rng(seed).gamma(2, size=60).round(2)
    (smooth,) = design(f"y ~ s(x, k={knots})", DATA.assign(x=unit * (x + 100))).smooths
    other = curve_columns(x, knots)
    np.testing.assert_allclose(covariance(smooth), other @ other.T, atol=1e-6)
    np.testing.assert_allclose(np.vander(x, 2).T @ smooth.matrix, 0, atol=1e-8)
    assert np.trace(covariance(smooth)) == pytest.approx(60)


def test_a_row_counts_as_its_trials():
    trials = 1 + np.arange(60) % 4
    counted = design("y ~ s(x)", extras={"trials": trials}).smooths[0]
    repeated = design("y ~ s(x)", DATA.loc[DATA.index.repeat(trials)]).smooths[0]
    np.testing.assert_allclose(counted.root, repeated.root, atol=1e-9)


def test_new_rows_follow_the_curve_and_go_on_straight():
    made = design("y ~ s(x)")
    smooth, end = made.smooths[0], DATA["x"].max()
    again = made.evaluate(DATA[:7]).curves["curve(x)"] @ smooth.root
    np.testing.assert_allclose(again, smooth.matrix[:7], atol=1e-12)
    beyond = made.evaluate(pd.DataFrame({"x": end + np.array([-1e-4, 0, 5])})).curves["curve(x)"]
    slopes = np.diff(beyond @ smooth.root, axis=0) / [[1e-4], [5]]
    np.testing.assert_allclose(slopes[0], slopes[1], atol=1e-6)


def test_the_basis_is_no_larger_than_the_distinct_values():
    assert [len(each.knots) for each in design("y ~ s(x) + s(five)").smooths] == [20, 5]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(one)", "'one' is constant"),
        ("s(two)", "'two' has only 2 distinct values"),
        ("s(five, k=6)", "Lower k to 5"),
        ("s(f)", "'f' is a factor"),
        ("s(poly(x, 2))", "several columns"),
        ("s(x, k=2)", "from 3 to 100"),
        ("s(x, k=4.5)", "whole number"),
        ("s(x, z)", "takes one variable"),
        ("s(x, by=f)", "curves by group"),
        ("s()", "needs a column"),
        ("s('x')", "without quotes"),
        ("s(w)", "lack.*'w'"),
        ("s(y)", "also a predictor"),
        ("s(x) * f", "part of an interaction"),
        ("s(x) + s(x, k=5)", "twice"),
        ("log(s(x))", "a term of its own"),
        ("x + (s(x) | f)", "inside a random effect"),
    ],
)
def test_a_bad_curve_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        design(f"y ~ {right}")


@pytest.mark.parametrize("name", ["enumerate_models", "sample", "anova"])
def test_the_linear_model_refuses_a_curve(name):
    with pytest.raises(ValueError, match="needs models.regression"):
        getattr(moms.linear, name)("y ~ f + s(x)", DATA)
