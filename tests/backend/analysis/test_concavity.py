"""Which models are spared the search for modes. All data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_moms as moms
from pymc_moms.backend.analysis.concavity import has_one_mode
from pymc_moms.backend.variables import Selected
from pymc_moms.priors.selectable import prior_of

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(12, 2)), rng.integers(2, size=12)
GROUP = np.arange(12) % 3
TABLE = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "y": Y, "g": GROUP.astype(str)})


def is_spared(model):
    selected = [
        Selected(rv, prior, list(rv.owner.inputs[1:]), model)
        for rv in model.free_RVs
        if (prior := prior_of(rv))
    ]
    scales = [rv for rv in model.free_RVs if rv.name.endswith(("sigma", "sd", "_g", "alpha"))]
    return has_one_mode(model, selected, scales)


def normal(mean):
    return pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=Y)


LIKELIHOODS = {
    "linear": (True, lambda eta, b: normal(eta)),
    "logistic": (True, lambda eta, b: pm.Bernoulli("y", logit_p=eta, observed=Y)),
    "probit": (True, lambda eta, b: pm.Bernoulli("y", pm.math.invprobit(eta), observed=Y)),
    "log-linear": (True, lambda eta, b: pm.Poisson("y", pt.exp(eta), observed=Y)),
    "mixed": (
        True,
        lambda eta, b: normal(eta + (pm.HalfNormal("sd") * pm.Normal("u", shape=3))[GROUP]),
    ),
    "periodic": (False, lambda eta, b: normal(pt.sin(eta))),
    "product": (False, lambda eta, b: normal(b[0] * b[1] * X[:, 0])),
    "absolute": (False, lambda eta, b: normal(pt.abs(eta))),
    "a log link for a normal mean": (False, lambda eta, b: normal(pt.exp(eta))),
    "a rate": (False, lambda eta, b: normal(eta + pt.exp(-pm.HalfNormal("sd") * X[:, 0]))),
    "effects on the scale": (False, lambda eta, b: pm.Normal("y", 0, pt.exp(eta), observed=Y)),
    "heavy tails": (False, lambda eta, b: pm.StudentT("y", 3, mu=eta, observed=Y)),
    "guessing": (False, lambda eta, b: pm.Bernoulli("y", 0.2 + 0.8 * pt.sigmoid(eta), observed=Y)),
    "a potential": (False, lambda eta, b: [normal(eta), pm.Potential("p", pt.cos(b).sum())]),
    "a heavy prior": (False, lambda eta, b: normal(eta + pm.Cauchy("c", 0, 1))),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_models_by_hand(name):
    spared, observe = LIKELIHOODS[name]
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        observe(pm.Normal("intercept") + X @ beta, beta)
    assert is_spared(model) == spared


def test_a_slab_with_two_modes_is_searched():
    with pm.Model() as model:
        normal(moms.SpikeSlab("beta", pm.NormalMixture.dist([0.5, 0.5], [-3, 3], 0.3)))
    assert not is_spared(model)


@pytest.mark.parametrize(
    ("family", "spared"),
    [("gaussian", True), ("poisson", True), ("student-t", False), ("zip", False)],
)
def test_regressions(family, spared):
    assert is_spared(moms.models.regression("y ~ x + z", TABLE, family)) == spared


def test_a_network_is_spared_unless_its_slab_is_irregular():
    assert is_spared(moms.models.network(TABLE[["x", "z"]]))
    gap = pm.NormalMixture.dist([0.5, 0.5], [-1, 1], 0.1)
    assert not is_spared(moms.models.network(TABLE[["x", "z"]], slab=gap))


def test_what_is_added_to_a_built_model_is_read():
    with moms.models.regression("y ~ x + z", TABLE) as model:
        pm.Potential("ripple", pt.cos(model["beta"]).sum())
    assert not is_spared(model)
