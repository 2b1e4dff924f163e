"""The stored marginal likelihood, and telling data sets apart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.fit.marginal import MarginalLikelihood, describe_data, read_marginal, write_marginal
from tests.checks import round_trip
from tests.fits import fit_of, markov


def same(ours, theirs):
    return describe_data(ours).matches(describe_data(theirs))


def test_it_survives_a_file_and_leaves_the_rest_alone(tmp_path):
    fit = fit_of(markov(0.5, 0.5))
    assert read_marginal(fit) is None
    write_marginal(fit, MarginalLikelihood(0.0, 1.0))
    assert read_marginal(fit) == MarginalLikelihood(0.0, 1.0)
    data = describe_data([[0.1, 2.5], [1, 0, 1]])
    record = MarginalLikelihood(-1234.5, 0.01, data, {"σ": "half-flat[3]"}, {"p": "prior"})
    write_marginal(fit, record)
    loaded = round_trip(fit, tmp_path)
    assert read_marginal(loaded) == record and data.discrete == 3
    assert float(loaded["marginal_likelihood"]["log_ml"]) == -1234.5
    assert moms.summary(loaded).equals(moms.summary(fit))


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([4, 50, 5000]), st.integers(-20, 20), st.booleans())
def test_the_same_observations_match_and_others_do_not(seed, count, power, shifted):
    rng = np.random.default_rng(seed)
    y = (rng.gamma(2, size=count) + 1e4 * shifted) * 10.0**power
    padded = np.ma.masked_equal([*y, -1, np.nan], -1)
    for arrays in ([rng.permutation(y)], [y.reshape(2, -1)], [y[3:], y[:3]], [padded]):
        assert same([y], arrays)
    assert same([y], [y.astype("f4").astype(float)]) and same([y], [np.exp(np.log(y))])
    changed, balanced, step = y.copy(), y.copy(), 0.05 * y.std()
    changed[0] += step
    balanced[[y.argmin(), y.argmax()]] += [-step, step]
    for other in (np.log(y), 1.001 * y, -y, y[1:], changed, balanced):
        assert not same([y], [other])


def test_one_changed_outcome_shows_among_a_million():
    y = np.random.default_rng(0).random(10**6) < 0.3
    assert same([y], [y.astype("f4")]) and same([y], [y.astype("i1")])
    assert not same([y], [np.r_[~y[0], y[1:]]])


def test_equal_moments_are_not_enough():
    assert not same([[0, 3, 3]], [[1, 1, 4]])


@pytest.mark.parametrize("arrays", [[], [[]], [[np.nan]]])
def test_no_observations(arrays):
    assert describe_data(arrays) is None
