"""`SpikeSlabPrior` with the real pymc-extras."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.record import decode
from pymc_moms.priors.graphs import interpret

pytest.importorskip("pymc_extras")

from pymc_extras.deserialize import deserialize
from pymc_extras.prior import Prior, Scaled, VariableFactory

COORDS = {"channel": ["tv", "web", "post"], "geo": ["north", "south"]}
BOTH = ("channel", "geo")
NORMAL = Prior("Normal", sigma=2)
VALUE = np.array([[0.0, 0.5], [1.5, 0.0], [0.2, 0.3]])


def density(model, **values):
    point = {k: np.full(v.shape, 0.3) for k, v in model.initial_point().items()} | values
    return interpret(model.value_vars, [model.logp()])(**point)[0]


def made(prior, **options):
    with pm.Model(coords=COORDS) as model:
        prior.create_variable("b", **options)
    return model


def prior_by_element(prior):
    return decode(made(prior)["b_moms"].get_value())["prior"]


@pytest.mark.parametrize("xdist", [False, True])
def test_it_is_the_model_written_by_hand(xdist):
    sigma, mu = Prior("HalfNormal", dims="channel"), xr.DataArray(VALUE.T, dims=BOTH[::-1])
    slab = Prior("Normal", mu=mu, sigma=sigma, dims=BOTH, centered=False)
    prior = moms.SpikeSlabPrior(slab, Prior("Beta", alpha=1, beta=3, dims="geo"))
    with pm.Model(coords=COORDS) as model:
        slab = pm.Normal.dist(VALUE, pm.HalfNormal("b_sigma", dims="channel")[:, None])
        moms.SpikeSlab("b", slab, pm.Beta("b_inclusion", 1, 3, dims="geo"), dims=BOTH)
    point = {"b": VALUE, "b_sigma_log__": [-1.0, 0, 1], "b_inclusion_logodds__": [-1.0, 2]}
    assert isinstance(prior, VariableFactory)
    assert density(made(prior, xdist=xdist), **point) == pytest.approx(density(model, **point))


@pytest.mark.parametrize("xdist", [False, True])
def test_a_shared_beta_keeps_its_exact_prior(xdist):
    prior = moms.SpikeSlabPrior(NORMAL, Prior("Beta", alpha=1, beta=3), "channel")
    record = decode(made(prior, xdist=xdist)["b_moms"].get_value())
    np.testing.assert_allclose(record["prior"], 0.25, rtol=1e-12)


def test_a_transformed_slab():
    found, expected = (
        density(made(moms.SpikeSlabPrior(slab, dims=BOTH)), b=VALUE)
        for slab in (Prior("Normal", sigma=2, transform="exp"), pm.LogNormal.dist(0, 2))
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("xdist", [False, True])
def test_nested_in_other_priors(xdist):
    inner = moms.SpikeSlabPrior(NORMAL, dims="channel")
    model = made(Prior("Normal", mu=Scaled(inner, 3.0), sigma=1, dims=BOTH), xdist=xdist)
    with pm.Model(coords=COORDS) as by_hand:
        mu = 3 * moms.SpikeSlab("b_mu_unscaled", pm.Normal.dist(0, 2), dims="channel")
        pm.Normal("b", mu[:, None], dims=BOTH)
    point = {"b": VALUE, "b_mu_unscaled": VALUE[:, 0]}
    assert density(model, **point) == pytest.approx(density(by_hand, **point))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inclusion": Prior("Beta", alpha=1, beta=3)},
        {"inclusion": moms.BetaBinomial(1, 4), "max_size": np.int64(2)},
        {"inclusion": np.array([0.1, 0.2, 0.3]), "requires": {1: [0]}},
        {"inclusion": xr.DataArray([0.1, 0.2, 0.3], {"channel": COORDS["channel"]})},
        {"inclusion": pd.Series({"web": 0.1, "tv": 0.2, "post": 0.3})},
        {"inclusion": {"web": 0.1, "tv": 0.2, "post": 0.3}, "always": ("tv",)},
        {"groups": {"old": ["tv", "post"]}, "never": {"web"}},
    ],
    ids=lambda options: " ".join(type(each).__name__ for each in options.values()),
)
def test_round_trips(options):
    prior = moms.SpikeSlabPrior(
        Prior("Normal", sigma=Prior("HalfNormal")), dims="channel", **options
    )
    outer = Prior("Normal", mu=prior, sigma=1, dims="channel")
    read = deserialize(json.loads(json.dumps(outer.to_dict())))
    assert read == outer and prior != moms.SpikeSlabPrior(NORMAL, dims="channel", **options)
    assert repr(read["mu"]) == repr(prior)
    assert copy.deepcopy(prior) == pickle.loads(pickle.dumps(prior)) == prior
    assert prior_by_element(read["mu"]) == prior_by_element(prior)


def test_a_label_of_one_dimension():
    prior = moms.SpikeSlabPrior(NORMAL, dims=BOTH, always="tv", never=["web, south"])
    assert prior_by_element(prior) == [1, 1, 0.5, 0, 0.5, 0.5]


def test_refusals():
    with pytest.raises(TypeError, match="`slab` must be a Prior"):
        moms.SpikeSlabPrior("Normal")
    with pytest.raises(TypeError, match="cannot be serialized"):
        moms.SpikeSlabPrior(pm.Normal.dist()).to_dict()
    backwards = xr.DataArray([0.1, 0.2], {"geo": ["south", "north"]})
    for arguments, message in [
        ((Prior("Normal", dims="geo"), 0.5, "channel"), "dimension 'geo'"),
        ((NORMAL, Prior("Beta", alpha=1, beta=1, dims="geo"), "channel"), "dimension 'geo'"),
        ((NORMAL, backwards, "geo"), "model's order"),
        ((Prior("Flat"),), "improper"),
    ]:
        with pytest.raises(ValueError, match=message):
            made(moms.SpikeSlabPrior(*arguments))


@pytest.mark.slow
def test_prior_draws():
    prior = moms.SpikeSlabPrior(NORMAL, 0.2, "channel")
    draws = prior.sample_prior(COORDS, draws=4000, random_seed=1)["variable"].values
    assert (draws != 0).mean() == pytest.approx(0.2, abs=0.016)
    assert draws[draws != 0].std() == pytest.approx(2, abs=0.13)


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["import pymc_moms", "import pymc_extras.prior, pymc_moms"])
def test_another_process_reads_it(imports):
    data = moms.SpikeSlabPrior(NORMAL).to_dict()
    code = f"{imports}; from pymc_extras.deserialize import deserialize; deserialize({data}).slab"
    subprocess.run([sys.executable, "-c", code], check=True)
