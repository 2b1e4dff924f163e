"""A model that is changed after its declaration is the model declared that way from the start."""

import copy

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform import optimization
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_moms as moms
from pymc_moms.fit.record import decode
from pymc_moms.priors.graphs import value_of
from pymc_moms.priors.updates import refresh_priors
from tests.checks import QUIET, assert_pips
from tests.linear.test_enumeration import simulate
from tests.oracles import brute_prior
from tests.sampling.test_step import gaussian_pips

X, Y = simulate(25, 3)
X_NEW, Y_NEW = simulate(40, 3, seed=6)
X_NEW = X_NEW * [1, 30, 0.1]
freeze_model = getattr(optimization, "freeze_model", freeze_dims_and_data)
COPIES = {
    "same": lambda model: model,
    "copy": copy.deepcopy,
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
    "frozen data": freeze_dims_and_data,
    "frozen model": freeze_model,
    "pruned": lambda model: pm.do(model, {}, prune_vars=True),
    "all": lambda model: COPIES["pickle"](freeze_model(COPIES["pickle"](model).copy())),
}
each_copy = pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)


def described(model):
    """All that the priors have derived from the model."""
    refresh_priors(model)
    found = {v.name: value_of(v) for v in model.data_vars}
    records = {k: decode(v) for k, v in found.items() if k.endswith("_moms")}
    for rank, record in enumerate(sorted(records.values(), key=lambda each: each["position"])):
        record["position"] = rank
    return records | {k: v for k, v in found.items() if k.endswith(("_design", "_rows"))}


def two_priors(chance, scale, X=X, y=Y):
    with pm.Model(coords={"term": list("abc")}) as model:
        p, Z = chance(), pm.Deterministic("Z", 2 * pm.Data("X", X))
        beta = moms.JZS("beta", Z, 1.0, p, dims="term", requires={"c": "a"})
        gamma = moms.SpikeSlab("gamma", pm.Normal.dist(0, scale()), p, shape=2)
        pm.Normal("y", Z @ beta + gamma.sum(), observed=pm.Data("observed", y))
    return model


def random_priors():
    return two_priors(lambda: pm.Beta("p", 1, 1), lambda: pm.HalfNormal("scale"))


@each_copy
def test_observed_hyperparameters(copied):
    changed = copied(pm.observe(random_priors(), {"p": 0.05, "scale": 2.0}))
    np.testing.assert_equal(described(changed), described(two_priors(lambda: 0.05, lambda: 2.0)))


def test_hyperparameters_observed_from_the_start():
    model = two_priors(
        lambda: pm.Beta("p", 1, 1, observed=pm.Data("seen", 0.3)),
        lambda: pm.HalfNormal("scale", observed=pm.Data("size", 1.0)),
    )
    refresh_priors(model)
    pm.set_data({"seen": 0.05, "size": 2.0}, model=model)
    np.testing.assert_equal(described(model), described(two_priors(lambda: 0.05, lambda: 2.0)))


@each_copy
@pytest.mark.parametrize("change", ["set", "do", "do on a deterministic", "do when frozen"])
def test_new_data(change, copied):
    model = two_priors(lambda: pm.Data("p", 0.5), lambda: 1.0)
    before, new = described(model), {"p": 0.05, "X": X_NEW, "observed": Y_NEW}
    if change == "set":
        pm.set_data(new, model=(changed := model.copy()))
    elif change == "do on a deterministic":
        changed = pm.do(model, {"p": 0.05, "Z": 2 * X_NEW, "observed": Y_NEW})
    elif change == "do when frozen":
        changed = two_priors(lambda: pm.Data("p", 0.5), lambda: 1.0, X_NEW + X_NEW**2, Y_NEW)
        changed = pm.do(freeze_dims_and_data(changed), new)
    else:
        changed = pm.do(model, new)
    expected = two_priors(lambda: 0.05, lambda: 1.0, X_NEW, Y_NEW)
    np.testing.assert_equal(described(copied(changed)), described(expected))
    np.testing.assert_equal(described(model), before)


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_a_variable_that_is_fixed_is_not_described(fix):
    found = described(fix(random_priors(), {"gamma": np.array([0.0, 1.0]), "beta_g": 9.0}))
    assert "gamma_moms" not in found and found["beta_moms"]["slab"] == {"family": "g"}


def test_subspaces_follow_their_bounds():
    with pm.Model() as model:
        low = pm.Data("low", 1.0)
        regions = {"small": pm.Uniform.dist(0, 1), "large": pm.Uniform.dist(low, low + 1)}
        prior = moms.Subspaces("effect", regions).owner.op.prior
    for each, median in [(model, 1.5), (pm.do(model, {"low": 100.0}), 100.5), (model, 1.5)]:
        refresh_priors(each)
        assert prior.partition.quartiles[1, 1, 0] == pytest.approx(median, abs=0.15)
    with pytest.raises(ValueError, match="overlap"):
        refresh_priors(pm.do(model, {"low": 0.5}))


def test_new_labels():
    def relabelled(labels, **options):
        with pm.Model(coords={"term": list("abc")}) as model:
            moms.SpikeSlab("beta", pm.Normal.dist(), dims="term", **options)
        model.set_dim("term", len(labels), list(labels))
        return described(model)["beta_moms"]["space"]["names"]

    assert relabelled("cba") == list("cba")
    with pytest.raises(ValueError, match="declared for other labels"):
        relabelled("cba", always="a")
    with pytest.raises(ValueError, match="dimensions of 'beta' have changed"):
        relabelled("abcd")


def test_what_cannot_be_followed_is_refused():
    model = random_priors()
    with pytest.raises(ValueError, match="is now random"):
        refresh_priors(pm.do(model, {"Z": model["scale"] * X}))
    with pytest.raises(ValueError, match="other models of full rank"):
        refresh_priors(pm.do(model, {"X": X[:3]}))
    with pm.Model() as grouped:
        moms.SpikeSlab("b", pm.Normal.dist(), pm.Data("p", [0.5] * 3), groups={"g": [0, 1]})
    with pytest.raises(ValueError, match="differs within the group 'g'"):
        refresh_priors(pm.do(grouped, {"p": np.array([0.1, 0.2, 0.3])}))


def sample(model, **options):
    options = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1} | QUIET | options
    return pm.sample(1000, model=model, **options)


@pytest.mark.parametrize(
    ("copied", "when", "options"),
    [
        ("frozen model", "never", {}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ("same", "before", {"cores": 2, "mp_ctx": "fork"}),
                ("copy", "before", {"cores": 2, "mp_ctx": "spawn"}),
                ("frozen data", "after", {"cores": 2, "mp_ctx": "fork"}),
                ("all", "after", {"cores": 2, "mp_ctx": "spawn"}),
            ]
        ),
    ],
)
def test_every_step_samples_the_new_design(copied, when, options):
    def steps():
        others = [model[name] for name in ("log_sigma", "intercept", "beta_g")]
        return [pm.NUTS(others, model=model), moms.MoMS(model=model)]

    with pm.Model() as model:
        data, sigma = pm.Data("X", X), pm.math.exp(pm.Flat("log_sigma"))
        mean = pm.Flat("intercept") + data @ moms.JZS("beta", data, sigma, pm.Data("p", 0.5))
        pm.Normal("y", mean, sigma, observed=pm.Data("observed", Y), shape=mean.shape)
    step = None
    if when == "before":
        model = COPIES[copied](model)
        step = steps()
    pm.set_data({"X": X_NEW, "observed": Y_NEW, "p": 0.2}, model=model)
    if when != "before":
        model = COPIES[copied](model)
        step = steps() if when == "after" else None
    exact = moms.summary(moms.linear.enumerate_models(X_NEW, Y_NEW, inclusion=0.2))
    table = assert_pips(sample(model, step=step, **options), exact["pip"])
    np.testing.assert_allclose(table["prior"], 0.2)


@pytest.mark.slow
def test_an_observed_chance_of_indicators():
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=3), pm.Normal("b", shape=3)
        pm.Normal("y", X @ (z * b), observed=Y)
    moms.MoMS([b], indicators=[z], model=model)
    with freeze_dims_and_data(pm.observe(model, {"p": 0.1})) as changed:
        fit = sample(changed, step=moms.MoMS([changed["b"]], indicators=[changed["z"]]))
    table = assert_pips(fit, gaussian_pips(X, Y, *brute_prior(3, 0.1)))
    pd.testing.assert_series_equal(table["prior"], table["prior"] * 0 + 0.1)


def test_a_step_made_before_the_likelihood_is_refused():
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=3)
        step = moms.MoMS()
        pm.Normal("y", X @ beta, observed=Y)
    with pytest.raises(ValueError, match="gained variables"):
        sample(model, step=step)


@pytest.mark.slow
@pytest.mark.parametrize(("copied", "cores"), [("same", 1), ("frozen data", 1), ("all", 2)])
def test_the_whole_chain_follows_every_change(copied, cores):
    """Also when the model was sampled before, and for the Bayes factors of strong effects."""

    def declare(X, y, chance, sigma):
        with pm.Model() as model:
            data, sigma = pm.Data("X", X), sigma()
            mean = pm.Normal("intercept", 0, 9) + data @ moms.JZS("beta", data, sigma, chance())
            pm.Normal("y", mean, sigma, observed=pm.Data("observed", y), shape=mean.shape)
        return model

    y = Y_NEW + 2 * X_NEW[:, 0] / X_NEW[:, 0].std()
    model = declare(X, Y, lambda: pm.Beta("p", 1, 1), lambda: pm.HalfNormal("sigma"))
    if copied == "same":
        moms.sample(50, tune=50, chains=1, model=model, progressbar=False, random_seed=1)
    pm.set_data({"X": X_NEW, "observed": y}, model=model)
    model = COPIES[copied](pm.do(pm.observe(model, {"p": 0.2}), {"sigma": 1.5}))
    found, right = (
        moms.summary(moms.sample(model=each, cores=cores, progressbar=False, random_seed=seed))
        for seed, each in enumerate([model, declare(X_NEW, y, lambda: 0.2, lambda: 1.5)])
    )
    np.testing.assert_allclose(found["prior"], 0.2)
    error = np.hypot(found["log_bf_mcse"], right["log_bf_mcse"])
    assert right["log_bf"].max() > 10 and (error < 0.3).all()
    assert (abs(found["log_bf"] - right["log_bf"]) < 4 * error).all()
