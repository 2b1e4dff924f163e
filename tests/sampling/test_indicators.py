"""Models written as a Bernoulli times a slab."""

import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms
from tests import oracles
from tests.checks import QUIET, assert_mean, assert_pips, round_trip, run_step
from tests.linear.test_enumeration import simulate
from tests.sampling.test_step import changes, gaussian_pips

X, Y = simulate(40, 4)


def test_the_same_posterior_with_the_informed_jumps_mixing(tmp_path):
    with pm.Model(coords={"term": list("pqrs")}):
        z, b = pm.Bernoulli("z", 0.3, dims="term"), pm.Normal("b", dims="term")
        pm.Normal("y", pm.Normal("intercept", 0, 10) + (X + 5) @ (z * b), observed=Y)
        fit = pm.sample(
            2000, tune=300, chains=2, step=moms.MoMS([b], indicators=[z]), random_seed=1, **QUIET
        )
    table = assert_pips(
        round_trip(fit, tmp_path),
        gaussian_pips(X + 5, Y, *oracles.brute_prior(4, 0.3), intercept_sd=10),
    )
    assert list(table.index) == list("pqrs") and (table["ess"] > 2000).all()
    np.testing.assert_allclose(table["prior"], 0.3)
    np.testing.assert_allclose(
        table["mean"], (fit.posterior["z"] * fit.posterior["b"]).mean(["chain", "draw"])
    )
    assert_mean((fit.posterior["b"] ** 2 - 1) * (1 - fit.posterior["z"]), np.zeros(4))


def test_a_transformed_slab_with_hyperparameters_returns_its_prior():
    with pm.Model() as model:
        chance, mu = pm.Beta("chance", 3, 1), pm.Normal("mu", 1, 0.5)
        z, b = pm.Bernoulli("z", chance, shape=2), pm.LogNormal("b", mu, 0.7, shape=2)
        draws = run_step(
            model, [moms.MoMS([b], indicators=[z]), pm.Slice([chance]), pm.Slice([mu])], 3000
        )
    assert_mean(draws["z"], [0.75] * 2)
    assert_mean(draws["b_log__"], [1, 1])
    assert_mean((draws["b_log__"] - 1) ** 2, [0.74] * 2)


def test_one_switch_for_a_whole_vector():
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.5), pm.Normal("b", shape=2)
        pm.Normal("y", pm.math.switch(z, X[:, 2:] @ b, 0), observed=Y / 2)
        draws = run_step(model, [moms.MoMS([b], indicators=[z])], 3000)
    truth = gaussian_pips(X[:, 2:], Y / 2, np.array([[False] * 2, [True] * 2]), np.full(2, 0.5))[0]
    assert_mean(draws["z"], truth)
    assert changes(draws["z"]) > truth * (1 - truth)


@pytest.mark.parametrize(
    "leak", [lambda z, b: X @ b, lambda z, b: X @ (z * b) + b[3], lambda z, b: X @ (z[::-1] * b)]
)
def test_a_slab_that_reaches_the_data_while_off_is_refused(leak):
    with pm.Model():
        z, b = pm.Bernoulli("z", 0.5, shape=4), pm.Normal("b", shape=4)
        pm.Normal("y", leak(z, b), observed=Y)
        with pytest.raises(ValueError, match=r"'b' reaches the data.*while 'z' is 0"):
            moms.MoMS([b], indicators=[z])
