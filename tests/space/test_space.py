import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.space.arguments import build_space
from tests import oracles
from tests.checks import assert_within

pytestmark = pytest.mark.filterwarnings("ignore:The term .* can never be in")


def build(term, prior):
    return build_space([f"x{j}" for j in range(len(term))], **oracles.as_arguments(term, prior))


@settings(max_examples=200)
@given(oracles.spaces(), st.integers(2, 12), st.booleans())
def test_prior_agrees_with_brute_force(drawn, max_columns, dependent):
    term, prior = drawn
    count = term.max() + 1
    space = replace(build(term, prior), max_columns=max_columns, excludes=((0, 1),) * dependent)
    models, weights = oracles.brute_prior(count, **prior)
    weights *= (models @ np.bincount(term) <= max_columns) & ~(
        dependent & models[:, :2].all(axis=1)
    )
    weights /= weights.sum()

    np.testing.assert_allclose(space.marginal, weights @ models, atol=1e-12)
    np.testing.assert_allclose(
        np.exp(space.log_weight(models) - space.log_total), weights, atol=1e-12
    )
    by_size = np.bincount(models.sum(axis=1), weights)
    np.testing.assert_allclose(
        np.exp(space.log_mass_by_size - space.log_total), by_size, atol=1e-12
    )
    event = weights[models[:, 0] & ~models[:, -1]].sum()
    assert np.exp(space.log_mass({0: True, count - 1: False}) - space.log_total) == pytest.approx(
        event
    )
    assert round(math.exp(space.count())) == np.count_nonzero(weights)


@settings(max_examples=15)
@given(oracles.spaces())
def test_draws_follow_the_prior(drawn):
    space, rng = build(*drawn), np.random.default_rng(0)
    draws = np.array([space.draw(rng) for _ in range(1500)])
    assert np.isfinite(space.log_weight(draws)).all()
    assert_within(
        draws.mean(axis=0), space.marginal, np.sqrt(space.marginal * (1 - space.marginal) / 1500)
    )


def test_an_interaction_and_its_parents():
    space = build_space(["a", "b", "a:b"], requires={"a:b": ["a", "b"]})
    np.testing.assert_allclose(space.marginal, [0.6, 0.6, 0.2])


def test_all_interactions_of_thirty_predictors():
    mains = [f"m{i}" for i in range(30)]
    requires = {f"{a}:{b}": [a, b] for i, a in enumerate(mains) for b in mains[i + 1 :]}
    space = build_space([*mains, *requires], 0.01, requires=requires)
    odds = 0.01 / 0.99
    by_mains = [math.comb(30, k) * odds**k * (1 + odds) ** math.comb(k, 2) for k in range(31)]
    assert space.marginal[0] == pytest.approx(np.average(np.arange(31), weights=by_mains) / 30)


@pytest.mark.parametrize(
    "groups", [["g", "g", "c"], {"g": ["a", "b"]}, [["a", "b"]], [[0, 1], [2]], np.array([5, 5, 7])]
)
def test_ways_to_write_groups(groups):
    assert build_space(["a", "b", "c"], groups=groups).term.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inclusion": 1.2}, "`inclusion`.*0 to 1"),
        ({"inclusion": np.nan}, "`inclusion`.*0 to 1"),
        ({"inclusion": [0.5, 0.5]}, "`inclusion` has shape"),
        ({"inclusion": {"age": 0.5}}, "no probability for 'bmi'"),
        ({"inclusion": [0.2, 0.3, 0.4], "groups": [0, 0, 1]}, "differs within the group"),
        ({"requires": {"age": "bmi", "bmi": "age"}}, "circle"),
        ({"requires": {"agee": "bmi"}}, "Did you mean 'age'"),
        ({"always": "age", "never": "bmi", "requires": {"age": "bmi"}}, "both in and out"),
        ({"always": ["age", "bmi"], "max_size": 1}, "`max_size` is 1"),
        ({"groups": {"g": ["age"], "h": ["age"]}}, "in both"),
    ],
)
def test_bad_spaces(options, message):
    with pytest.raises(ValueError, match=message):
        build_space(["age", "bmi", "sex"], **options)


def test_beta_binomial_needs_positive_parameters():
    with pytest.raises(ValueError, match="`b`"):
        moms.BetaBinomial(1, 0)


def test_implied_terms_are_those_that_every_allowed_model_agrees_on():
    space = build_space(list("abcde"), requires={"c": ["a", "b"], "d": ["c"]})
    models = np.array(list(itertools.product([False, True], repeat=5)))
    models = models[np.isfinite(space.log_weight(models))]
    for term, included in itertools.product(range(5), [False, True]):
        agreed = (models[models[:, term] == included] == included).all(axis=0)
        assert space.implied(term, included) == [t for t in np.flatnonzero(agreed) if t != term]


def test_a_beta_binomial_pickled_by_an_earlier_release_loads():
    saved = (
        b"\x80\x02cpymc_moms.priors.beta_binomial\nBetaBinomial\n)\x81}"
        b"(X\x01\x00\x00\x00aK\x02X\x01\x00\x00\x00bK\x03ub."
    )
    assert pickle.loads(saved) == moms.BetaBinomial(2, 3)
