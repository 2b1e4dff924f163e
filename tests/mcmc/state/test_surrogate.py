"""In a Gaussian model the surrogate is the posterior, which dense algebra gives in closed form."""

import numba
import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_moms as moms
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.state.surrogate import log_bayes_factor, log_correction, refresh, transport
from tests.mcmc.chains import chain_of

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 5)) @ RNG.normal(size=(5, 5)) + 3
Y = RNG.normal(size=12)
MEAN, SD, INTERCEPT_SD = 0.2, 0.7, 2.0
MODELS = st.lists(st.booleans(), min_size=5, max_size=5).map(np.array)


@pytest.fixture(scope="module")
def chain():
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(MEAN, SD), shape=5)
        pm.Normal("y", pm.Normal("intercept", 0, INTERCEPT_SD) + X @ beta, observed=Y)
    chain = chain_of(model)
    warmup.start(chain, tune=False).equip(chain)
    return chain


@numba.njit
def flip(target, surrogate, coefficients, rng):
    """The log Bayes factor of a flip, and the surrogate's error in the jump that makes it."""
    usable = refresh(target, surrogate)
    found = log_bayes_factor(surrogate, coefficients)
    gain = transport(surrogate, target.trial, coefficients, rng)
    return usable, found, log_correction(target, surrogate, gain)


def log_evidence(included):
    columns = X[:, included]
    covariance = np.eye(len(Y)) + INTERCEPT_SD**2 + SD**2 * columns @ columns.T
    return stats.multivariate_normal.logpdf(Y, MEAN * columns.sum(axis=1), covariance)


def test_the_shear_is_the_intercepts_regression_on_the_coefficients(chain):
    truth = -X.sum(axis=0) / (len(Y) + INTERCEPT_SD**-2)
    np.testing.assert_allclose(chain.state.shear[:, 0], truth, rtol=1e-6)


@given(MODELS, st.sets(st.integers(0, 4), min_size=1, max_size=3), st.integers(0, 2**32))
def test_bayes_factors_are_exact_and_jumps_need_no_correction(chain, included, flipped, seed):
    rng, proposed = np.random.default_rng(seed), included ^ np.isin(range(5), list(flipped))
    chain.go_to(rng.normal(size=6) * np.r_[included, 1])
    deletions_first = np.array(sorted(flipped, key=lambda j: not included[j]))
    usable, found, error = flip(chain.target, chain.state.surrogate, deletions_first, rng)
    assert usable
    assert found == pytest.approx(log_evidence(proposed) - log_evidence(included), abs=1e-5)
    assert error == pytest.approx(0, abs=1e-4)
    np.testing.assert_array_equal(chain.target.trial[:5] != 0, proposed)
