"""Compiled functions under the drivers: in other processes, after new data, and with a scan."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.stats import multivariate_normal

import pymc_moms as moms

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False, "chains": 2}
DECAY = 0.6


def simulate(rows):
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, 2))
    return X, X @ [1.7, 2.3] / rows**0.5 + rng.normal(size=rows)


def assert_exact(fit, X, y):
    """Standard Normal slabs and noise have their evidence in closed form."""
    models = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    logs = [multivariate_normal.logpdf(y, cov=np.eye(len(y)) + (X * m) @ X.T) for m in models]
    weights = np.exp(logs - np.max(logs))
    table = moms.summary(fit)
    assert (abs(table["pip"] - weights @ models / weights.sum()) < 4 * table["mcse"] + 1e-3).all()


@pytest.mark.parametrize("sample", [moms.sample, pm.sample], ids=["threads", "processes"])
def test_new_data_of_another_shape(sample):
    options = {"mp_ctx": "spawn"} if sample is pm.sample else {"bayes_factors": False}
    with pm.Model():
        design, response = map(pm.Data, ("X", "response"), simulate(30))
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", design @ beta, observed=response, shape=design.shape[0])
        step = {"step": moms.MoMS()} if sample is pm.sample else {}
        for X, y in map(simulate, (30, 400)):
            pm.set_data({"X": X, "response": y})
            assert_exact(sample(cores=2, **step, **options, **QUIET), X, y)


def test_a_model_with_a_scan():
    X, y = simulate(40)
    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        stock = pytensor.scan(
            lambda now, before: now + DECAY * before,
            sequences=[X @ beta],
            outputs_info=[pt.zeros((), "float64")],
            return_updates=False,
        )
        pm.Normal("y", pm.Deterministic("stock", stock), observed=y)
        fit = moms.sample(bayes_factors=False, **QUIET)
    lags = np.subtract.outer(np.arange(40), np.arange(40))
    assert_exact(fit, np.tril(DECAY ** abs(lags)) @ X, y)
