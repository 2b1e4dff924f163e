"""From text to terms: against R, and against a plain model of the algebra on sets."""

import itertools
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.formula.design import Design
from pymc_moms.formula.syntax import parse
from pymc_moms.formula.terms import expand, requirements

R = json.loads((Path(__file__).parent / "r_terms.json").read_text())
COLUMNS = R["columns"]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 6)), columns=COLUMNS)
TABLE["g"] = np.tile(list("pqrstu"), 10)
NAMES = {"a": "a", "`a`": "a", "b": "b", "c": "c", "leaf.width": "leaf.width"}
NAMES["`dose (mg)`"] = "dose (mg)"


def terms(text, columns=COLUMNS):
    formula, written = expand(parse(text), text, columns)
    if formula.random or not set(written) <= set(columns):
        raise ValueError("as the linear model would")
    found = [frozenset(each.name for each in term) for term in formula.terms]
    assert len(set(found)) == len(found)
    return set(found)


def test_terms_are_those_of_r():
    assert len(R["terms"]) == 400
    for text, expected in R["terms"].items():
        assert terms(text) == set(map(frozenset, expected)), text


def cross(left, right):
    return {one | other for one in left for other in right}


def whole(terms):
    return {frozenset().union(*terms)}


OPERATIONS = {
    "+": lambda left, right: left | right,
    "-": lambda left, right: left - right,
    "*": lambda left, right: left and left | right | cross(left, right),
    "/": lambda left, right: left and left | cross(whole(left), right),
    "%in%": lambda left, right: cross(left, whole(right)),
    ":": cross,
}


def power(terms, order):
    picks = (itertools.combinations(terms, k + 1) for k in range(order))
    return {frozenset().union(*pick) for pick in itertools.chain(*picks)}


def model(tokens):
    """What R makes of a right side, or None. It splits at the last of the weakest operators."""
    depths = np.cumsum([(token == "(") - (token == ")") for token in tokens])
    if not tokens or depths[-1] or depths.min() < 0:
        return None
    binary = [
        j
        for j in range(1, len(tokens))
        if not depths[j] and tokens[j - 1] not in (*OPERATIONS, "^", "**")
    ]
    for signs in (("+", "-"), ("*", "/"), ("%in%",), (":",)):
        if places := [j for j in binary if tokens[j] in signs]:
            left, right = model(tokens[: places[-1]]), model(tokens[places[-1] + 1 :])
            return None if None in (left, right) else OPERATIONS[tokens[places[-1]]](left, right)
    if tokens[0] in ("+", "-"):
        inner = model(tokens[1:])
        return inner if inner is None or tokens[0] == "+" else set()
    if places := [j for j in binary if tokens[j] in ("^", "**")]:
        base, order = model(tokens[: places[0]]), tokens[places[0] + 1 :]
        return None if base is None or order not in (["2"], ["3"]) else power(base, int(order[0]))
    if tokens[0] == "(" and tokens[-1] == ")":
        return model(tokens[1:-1])
    if tokens == ["."]:
        return {frozenset([name]) for name in COLUMNS[1:]}
    return {frozenset([NAMES[tokens[0]]])} if tokens[1:] == [] and tokens[0] in NAMES else None


TOKENS = st.recursive(
    st.sampled_from([[name] for name in (*NAMES, ".")]),
    lambda inner: st.one_of(
        st.builds(
            lambda a, sign, b: [*a, sign, *b], inner, st.sampled_from(list(OPERATIONS)), inner
        ),
        st.builds(
            lambda a, sign, b: ["(", *a, sign, *b, ")"], inner, st.sampled_from("+-*"), inner
        ),
        st.builds(
            lambda a, sign, order: ["(", "(", *a, ")", sign, order, ")"],
            inner,
            st.sampled_from(["^", "**"]),
            st.sampled_from("23"),
        ),
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(TOKENS, st.sampled_from(["", " ", "\n  "]))
def test_the_algebra_is_that_of_sets(tokens, space):
    assert terms("y~" + space.join(tokens)) == model(tokens)


@settings(max_examples=40)
@given(TOKENS.filter(lambda tokens: 4 < len(tokens) < 16))
def test_a_slip_of_one_token_never_gives_another_model(tokens):
    strays = [*OPERATIONS, "^", "(", ")", "b", ".", "2", ",", "~", "=", "`", "$"]
    for j in range(len(tokens) + 1):
        before, after = tokens[:j], tokens[j:]
        for slip in ([*before, *rest] for rest in (after[1:], after[:1] + after)):
            check_slip(slip)
        for stray in strays:
            check_slip([*before, stray, *after])


def check_slip(tokens):
    try:
        found = terms("y ~ " + " ".join(tokens))
    except ValueError:
        return
    assert found == model(tokens), " ".join(tokens)


@pytest.mark.parametrize(
    ("text", "columns", "priors"),
    [
        ("y ~ . - leaf.width", "a b c leaf.width", {"a": 0.5, "b": 0.5, "c": 0.5}),
        ("y ~ . - `c`", "a b c", {"a": 0.5, "b": 0.5}),
        (
            "y ~ . + leaf.width:a",
            "a leaf.width",
            {"a": 0.6, "leaf.width": 0.6, "leaf.width:a": 0.2},
        ),
        ("y ~ (a + b) * (a + b)", "a b", {"a": 0.6, "b": 0.6, "a:b": 0.2}),
        ("y ~ a * b - b:a", "a b", {"a": 0.5, "b": 0.5}),
        (
            "y ~ (a + b + c)^2",
            "a b c",
            dict.fromkeys("abc", 13 / 18) | dict.fromkeys(["a:b", "a:c", "b:c"], 5 / 18),
        ),
        ("I(y - c) ~ .", "a b c", {"a": 0.5, "b": 0.5}),
        ("y ~ 0 + a - 1 + 1 + I(a^2) + I(a ** 2)", "a", {"a": 0.5, "I(a^2)": 0.5}),
    ],
)
def test_the_terms_reach_the_fit(text, columns, priors):
    fit = moms.linear.enumerate_models(text, TABLE[[*columns.split(), "y"]], draws=10)
    found = moms.summary(fit, by="term")["prior"].to_dict()
    assert list(found) == list(priors) and found == pytest.approx(priors)


@pytest.mark.parametrize(
    ("text", "mark", "message"),
    [
        ("y ~ a b + c", "b", r"'\+' is missing between 'a' and 'b'"),
        ("y ~ a, b", ",", "comma"),
        ("y - c ~ a + b", "-", r"I\(y - c\)"),
        ("y ~ a + 1 | g", "|", "needs brackets"),
        ("y ~ a + (b", "(", "never closed"),
        ("y ~ a + `b", "`", "never closed"),
        ("y ~ a + b)", ")", "closes no bracket"),
        ("y ~ a + * b", "*", "term is missing"),
        ("y = a + b", "=", "Write '~'"),
        ("y ~ a − b", "−", "typographic"),
        ("y ~ d$a", "$", "name alone"),
        ("y ~ a + 2 * b", "2", r"I\(2 \* b\)"),
        ("y ~ a + b > 0", ">", r"I\(a \+ b > 0\)"),
        ("y ~ (a + b)^c", "c", "whole number"),
        ("y ~ a + dose (mg)", "dose", r"`dose \(mg\)`"),
        ("y ~ a (b + c)", "a", r"'\+' may be missing"),
        ("y ~ a + lgo(b)", "lgo", "no function 'lgo'"),
        ("y ~ a + s(b)", "s", r"bs\(x"),
        ("y ~ log(.)", ".", "inside a function"),
        ("y ~ a - 1", "1", "intercept"),
        ("y ~ a + g[p]", "[", "Only the response"),
        ("y ~ a * offset(b)", "offset", "interaction"),
        ("y ~ a - offset(b)", "offset", "is added"),
        ("y ~ a * (1 | g)", "|", "interaction"),
        ("y ~ a - (1 | g)", "|", "cannot be taken away"),
        ("y ~ a + (0 | g)", "|", "Nothing varies"),
        ("y ~ a + (b | 1)", "1", "A grouping is"),
        ("y | weights(b) ~ a", "weights", "argument `weights`"),
        ("Surv(y, b) ~ a", "y", "does not suit"),
    ],
)
def test_an_error_points_at_the_place(text, mark, message):
    with pytest.raises(ValueError, match=message) as caught:
        Design(text, TABLE)
    *_, shown, marks = str(caught.value).splitlines()
    assert shown.strip() == text and shown[marks.index("^") : len(marks)] == mark


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ . - cc", "lack the column 'cc'. Did you mean 'c'"),
        ("y ~ . - log(cc)", "lack the column 'cc'"),
        ("y ~ c (a + b)", "may be missing here"),
        ("y ~ a + (b - b):offset(c)", "part of an interaction"),
        ("y ~ a + y:b", "also a predictor"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ a - a", "no term to select"),
        ("y ~ a ~ b", "second '~'"),
        ("~ a", "no response"),
        ("", "term is missing"),
    ],
)
def test_other_errors(text, message):
    with pytest.raises(ValueError, match=message):
        Design(text, TABLE)


MANY = [f"x{j}" for j in range(5000)]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(" * 5000 + "a" + ")" * 5000, "nested too deep"),
        ("I(" + "-" * 5000 + "a)", "nested too deep"),
        ("I(a" + "^a" * 5000 + ")", "nested too deep"),
        ("(" * 60 + "a" + ":b * c + a)" * 60, "nested too deep"),
        ("*".join(MANY[:60]), "10,000 terms"),
        (".^1000000000", "10,000 terms"),
        (". : . : .", "10,000 terms"),
    ],
    ids=range(7),
)
def test_a_formula_past_the_limits_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        terms(f"y ~ {right}", [*COLUMNS, *MANY])


def test_a_long_sum_is_not_deep():
    assert len(terms("y ~ " + " + ".join(MANY), ["y", *MANY])) == 5000
    assert len(terms("y ~ (a + b)^1000000000")) == 3


@settings(max_examples=40)
@given(
    st.text("ab.1_ `'\"\\(:~|é्", min_size=1, max_size=6).filter(lambda name: name not in ("y", "b"))
)
def test_any_name_survives_a_saved_design(name):
    table = TABLE[["y", "b"]].assign(**{name: TABLE["a"]})
    design = Design("y ~ . - b", table)
    again = Design.from_record(*design.to_record())
    assert again.labels == [name]
    np.testing.assert_array_equal(again.evaluate(table).matrix[:, 0], TABLE["a"])


def test_the_log_names_the_terms_once(caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        moms.linear.predict(moms.linear.enumerate_models("y ~ a * b", TABLE, draws=10), TABLE)
    assert caplog.text.count("3 terms to select: a, b, a:b.") == 1


@pytest.mark.parametrize("others", [0, 20])
def test_an_interaction_requires_the_lower_order_terms_that_are_there(others):
    """With many terms the search goes through each term's subsets, and with few through terms."""
    names = ["a", "b", "a:b", "b:c", "a:b:c", *(f"x{j}" for j in range(others))]
    terms = {name: frozenset(name.split(":")) for name in names}
    assert requirements(terms, True, {"b:c": "a"}, lambda each: list(np.atleast_1d(each))) == {
        "a:b": ["a", "b"],
        "b:c": ["b", "a"],
        "a:b:c": ["a", "b", "a:b", "b:c"],
    }
    assert requirements(terms, False, None, list) == {}
