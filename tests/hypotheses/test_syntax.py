"""Reading a hypothesis: its grammar, its names, and what is refused. Data are simulated."""

import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.hypotheses.parameters import Parameters
from pymc_moms.hypotheses.regions import partition
from pymc_moms.hypotheses.syntax import Reader

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(36, 4)), columns=["y", "a", "b", "odd-one"])
    return data.assign(dose=pd.Categorical([0.5, 1, 2] * 12), kind=["u v", "w"] * 18)


@pytest.fixture(scope="module")
def linear(data):
    formula = "y ~ a * b + I(a^2) + abs(b) + `odd-one` + dose + kind"
    return moms.linear.enumerate_models(formula, data, never=["kind"], **QUIET)


@pytest.fixture(scope="module")
def anova(data):
    return moms.linear.anova("y ~ dose * kind", data, **QUIET)


def truth_at(fit, text, values=None):
    """Whether the text holds, at given values by label or else at the fit's draws."""
    reader = Reader(parameters := Parameters(fit))
    formula = reader.read("text", text)
    if reader.is_empty:
        return np.array([next(partition(formula, 0))[0]])
    contrasts, labels = reader.contrasts, fit.posterior["term"].values
    if values is None:
        points = parameters.draws(contrasts.elements)
    else:
        points = np.column_stack([values[labels[j]] for _, j in contrasts.elements])
    parts = list(partition(formula, len(contrasts.matrix)))
    inside = np.array([region.holds(contrasts.at(points)) for _, region in parts])
    assert (inside.sum(axis=0) == 1).all()
    return inside[[holds for holds, _ in parts]].any(axis=0)


GRID = dict(zip("ab", np.mgrid[-2:3, -2:3].reshape(2, -1) * 1.0))
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
COMPARISONS |= {"=": np.equal, "!=": np.not_equal}


def joined(left, symbol, right, functions):
    return f"({left[0]} {symbol} {right[0]})", functions[symbol](left[1], right[1])


ATOMS = st.sampled_from([*GRID.items(), ("1", 1.0), ("0", 0.0), ("-2 * b", -2 * GRID["b"])])
SUMS = st.one_of(
    ATOMS,
    st.builds(
        joined, ATOMS, st.sampled_from("+-"), ATOMS, st.just({"+": np.add, "-": np.subtract})
    ),
    ATOMS.map(lambda each: (f"abs({each[0]} - a) / 2", np.abs(each[1] - GRID["a"]) / 2)),
)
CLAIMS = st.builds(joined, SUMS, st.sampled_from(list(COMPARISONS)), SUMS, st.just(COMPARISONS))
LOGIC = {"&": operator.and_, "and": operator.and_, "|": operator.or_, "or": operator.or_}
TEXTS = st.recursive(
    CLAIMS,
    lambda parts: st.builds(joined, parts, st.sampled_from(list(LOGIC)), parts, st.just(LOGIC)),
    max_leaves=3,
)


@settings(max_examples=80)
@given(TEXTS)
def test_the_regions_are_disjoint_and_say_what_the_text_says(linear, case):
    assert (truth_at(linear, case[0], GRID) == case[1]).all()


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([*"ab01.e+-*/()[]`:<>=&|, _\\'", "abs(", "dose", "and"]), max_size=9)
)
def test_any_text_is_read_or_refused_in_words(linear, pieces):
    try:
        Reader(Parameters(linear)).read("text", "".join(pieces))
    except ValueError as error:
        assert str(error).startswith("In `text`")


def test_chains_and_precedence(linear):
    a, b = GRID.values()
    assert (truth_at(linear, "-1 < a ≤ b < 2", GRID) == (a > -1) & (a <= b) & (b < 2)).all()
    assert (truth_at(linear, "a>0 | b>0 & a<0", GRID) == (a > 0) | (b > 0) & (a < 0)).all()
    assert (truth_at(linear, "(a + 1)*2 - -b/5e-1 > 0", GRID) == (a + 1 + b > 0)).all()


@pytest.mark.parametrize(
    "name, label",
    [
        *((each, "a:b") for each in ("a:b", "b:a", "beta[a:b]", "`a:b`")),
        *((each, "dose[2]") for each in ("dose[2.0]", "dose[ '2' ]", "dose[2] - dose[.5]")),
        ("I(a ** 2)", "I(a^2)"),
        ("abs(b)", "abs(b)"),
        ("`odd-one`", "odd-one"),
        ("beta[0]", "a"),
    ],
)
def test_names(linear, name, label):
    draws = linear.posterior["beta"].sel(term=label).values.ravel()
    assert (truth_at(linear, f"{name} > 0.01") == (draws > 0.01)).all() and (draws > 0.01).any()


def test_cell_means_and_effects_of_an_anova(anova):
    means, beta = anova.posterior["cell_mean"], anova.posterior["beta"]
    gap = means.sel(dose="2", kind="u v") - means.sel(dose="1", kind="w")
    text = "cell_mean[2, u v] - cell_mean[1, w] > 0.1"
    assert (truth_at(anova, text) == (gap.values.ravel() > 0.1)).all()
    effect = beta.sel(term="dose[1]:kind[u v]").values.ravel()
    assert (truth_at(anova, "kind[u v]:dose[1] < 0") == (effect < 0)).all()


@pytest.mark.parametrize(
    "text, message",
    [
        ("dose[3] > 0", r"'dose\[3\]' is unknown: 'dose' has no level '3'. It has 'dose\[1\]'"),
        ("dose > 0", "'dose' has several elements"),
        ("dsoe[1] > 0", r"Did you mean 'dose\[1\]'"),
        ("open('x') > 0", "no parameter of the fit"),
        ("a * b > 0", "multiplies by a parameter"),
        ("a / sigma > 0.1", r"divides by a parameter.*0\.1 \* sigma"),
        ("a / 0 > 1", "divides by 0"),
        ("a > 1e999", "too large"),
        ("a + b", "ends where a comparison"),
        ("", "ends where a name or a number"),
        ("2a > b", "Multiply with"),
        ("a > 0, b > 0", "Join comparisons with '&'"),
        ("(a > 0", r"ends where a '\)'"),
        ("(" * 99 + "a" + ")" * 99 + "> 0", "nested more than"),
        ("dose[0.5] > 0", "does not depend on any parameter"),
        ("a > b > a", "rules out `text`, 'a > b > a'"),
        ("a > b > 0 > a", "rules out"),
        ("a = b & a > b", "rules out"),
        ("kind[w] > 0", "rules out"),
        ("a = 0 & a:b > 0", "rules out"),
        ("a >= 0 | a < 0", "certain"),
        ("a = 1 | b = 1", "alternative equalities"),
        ("intercept > 0", "'intercept', whose prior is improper"),
        ("sigma > 1", "'sigma', whose prior is improper"),
        ("beta_g > 1", "about its coefficients"),
    ],
)
def test_refusals(linear, text, message):
    with pytest.raises(ValueError, match=message):
        moms.hypothesis(linear, text, random_seed=1)


def test_other_refusals(linear, anova, data):
    with pytest.raises(ValueError, match="rules out"):  # Effects sum to 0.
        moms.hypothesis(anova, "dose[0.5] > 0 & dose[1] > 0 & dose[2] > 0")
    with pytest.raises(ValueError, match="certain"):
        moms.hypothesis(anova, "dose[0.5] + dose[1] + dose[2] = 0")
    with pytest.raises(ValueError, match="rules out `against`"):
        moms.hypothesis(linear, "a > 0", against="1 > 2")
    with pytest.raises(TypeError, match="`against` must be a text"):
        moms.hypothesis(linear, "a > 0", against=0)
    with pytest.raises(ValueError, match="`tolerance`"):
        moms.hypothesis(linear, "a > 0", tolerance=0)
    with pytest.raises(ValueError, match="BIC"):
        moms.hypothesis(moms.linear.enumerate_models("y ~ a", data, g="bic", **QUIET), "a > 0")
    older = anova.copy()
    del older.constant_data["beta_sums_gram"]
    with pytest.raises(ValueError, match="earlier release"):
        moms.hypothesis(older, "dose[1] > 0")
