"""Densities, forward draws and refusals of the distributions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_moms as moms
from pymc_moms.fit.record import decode
from pymc_moms.priors.graphs import interpret
from tests import oracles
from tests.checks import assert_within

X = np.random.default_rng(0).normal(3, [1, 10, 0.1], size=(12, 3))


def density(model, variables=None):
    return interpret(model.value_vars, model.logp(variables))


def recorded_prior(model, name="b"):
    return decode(model[f"{name}_moms"].get_value())["prior"]


def draws(variable, count=2000):
    draw = interpret([], variable)
    return np.array([draw() for _ in range(count)])


def test_spike_slab_density():
    with pm.Model() as model:
        moms.SpikeSlab("b", pm.LogNormal.dist(0, [1, 2, 3]), [0.2, 0.3, 1.0])
    expected = np.log(0.8) + np.log(0.3) + stats.lognorm.logpdf([1.5, 2.0], [2, 3]).sum()
    assert density(model)([0, 1.5, 2.0]) == pytest.approx(expected)
    assert density(model)([0, 1.5, 0]) == density(model)([-1, 1.5, 2]) == -np.inf


def test_an_excluded_coefficient_leaves_the_gradient_clean():
    with pm.Model() as model:
        b = moms.SpikeSlab("b", pm.LogNormal.dist(pm.Normal("mu"), 1), shape=2)
    slope = interpret(model.value_vars, pytensor.grad(model.logp(b), model.value_vars[0]))
    assert slope(0.5, [0, 0]) == 0
    assert slope(0.5, [0, np.e]) == pytest.approx(0.5)


@pytest.mark.parametrize("inclusion", [0.3, moms.BetaBinomial(2, 1), "data"], ids=str)
def test_restricted_density_and_draws(inclusion):
    term = np.array([0, 1, 1, 2, 3])
    prior = {
        "inclusion": 0.3 if inclusion == "data" else inclusion,
        "requires": {2: [0, 1]},
        "always": [],
        "never": [],
        "max_size": 3,
    }
    models, weights = oracles.brute_prior(4, **prior)
    with pm.Model() as model:
        options = oracles.as_arguments(term, prior) | (
            {"inclusion": pm.Data("q", 0.3)} if inclusion == "data" else {}
        )
        b = moms.SpikeSlab("b", pm.Uniform.dist(1, 2), shape=5, **options)
    logp, marginal = density(model), weights @ models
    np.testing.assert_allclose(
        [np.exp(logp(1.5 * each[term])) for each in models], weights, atol=1e-12
    )
    assert logp([0, 1.5, 0, 0, 0]) == -np.inf
    np.testing.assert_allclose(recorded_prior(model), marginal)
    assert_within(
        (draws(b) != 0).mean(axis=0),
        marginal[term],
        np.sqrt(marginal * (1 - marginal) / 2000)[term],
    )


def test_the_prior_of_a_random_inclusion_is_its_mean():
    with pm.Model() as model:
        moms.SpikeSlab("a", pm.Normal.dist(), pm.Beta("p", 1, 3), shape=4)
        moms.SpikeSlab("b", pm.Normal.dist(), pm.Uniform("q", 0, 0.4), shape=2)
        moms.SpikeSlab("c", pm.Normal.dist(), pm.Beta("r", [1, 3], 1, shape=2))
    np.testing.assert_allclose(recorded_prior(model, "a"), 0.25)
    np.testing.assert_allclose(recorded_prior(model, "b"), 0.2, atol=0.001)
    np.testing.assert_allclose(recorded_prior(model, "c"), [0.5, 0.75])


def test_g_prior_density_and_draws():
    centred = (X - X.mean(axis=0))[:, [0, 2]]
    covariance = 5 * 4 * np.linalg.inv(centred.T @ centred)
    with pm.Model() as model:
        b = moms.GPrior("b", X, 2.0, 5, [1, 0, 0.25])
    expected = np.log(0.25) + stats.multivariate_normal.logpdf([0.3, -7], cov=covariance)
    assert density(model)([0.3, 0, -7]) == pytest.approx(expected)
    both = (values := draws(b, 4000))[values[:, 2] != 0][:, [0, 2]]
    distances = np.einsum("di,ij,dj->d", both, np.linalg.inv(covariance), both)
    assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > 1e-4


def test_jzs_makes_its_own_g_and_labels():
    with pm.Model() as model:
        moms.JZS("b", pd.DataFrame(X, columns=list("uvw")), 1.0, scale=0.5)
    assert model.coords["b_term"] == ("u", "v", "w")
    assert interpret([], pm.logp(model["b_g"], 3.0))() == pytest.approx(
        stats.invgamma.logpdf(3, 0.5, scale=1.5)
    )


def test_subspaces_density_and_draws():
    with pm.Model() as model:
        b = moms.Subspaces(
            "b",
            {"-": -pm.HalfNormal.dist(2), "0": 0, "+": pm.HalfNormal.dist(1)},
            [1, 2, 1],
            shape=2,
        )
    assert density(model)([0, -1.0]) == pytest.approx(
        np.log(0.5 * 0.25) + stats.halfnorm.logpdf(1, scale=2)
    )
    values = draws(b)
    assert_within([(values < 0).mean(), (values == 0).mean()], [0.25, 0.5], np.sqrt(0.25 / 4000))
    assert not ((values[:, 0] == values[:, 1]) & (values[:, 0] != 0)).any()


def test_graphviz_and_text():
    with pm.Model(coords={"row": ["a", "b"], "column": [1, 2, 3]}) as model:
        b = moms.SpikeSlab("b", pm.Normal.dist(0, pm.HalfNormal("tau")), dims=("row", "column"))
    assert b.type.shape == (2, 3)
    source = pm.model_to_graphviz(model).source
    assert "SpikeSlab" in source and "tau -> b" in source
    assert "SpikeSlab" in model.str_repr()


NORMAL, HALF = pm.Normal.dist, pm.HalfNormal.dist


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: moms.SpikeSlab("b", pm.Poisson.dist(3)), "discrete"),
        (lambda: moms.SpikeSlab("b", pm.Censored.dist(NORMAL(), -1, 1)), "point mass"),
        (lambda: moms.SpikeSlab("b", pm.Flat.dist()), "improper"),
        (lambda: moms.SpikeSlab("b", pm.HalfFlat.dist()), "improper"),
        (lambda: moms.SpikeSlab("b", pm.MvNormal.dist(np.zeros(2), np.eye(2))), "multivariate"),
        (lambda: moms.SpikeSlab("b", pm.Normal("named")), r"\.dist\(\)"),
        (lambda: moms.SpikeSlab("b", NORMAL(0, -1)), "no density"),
        (lambda: moms.SpikeSlab("b", NORMAL(), -0.1), "`inclusion`"),
        (lambda: moms.SpikeSlab("b", NORMAL(), pm.Normal("q")), "`inclusion`"),
        (lambda: moms.SpikeSlab("b", NORMAL(0, [1, 2]), shape=3), "`slab` has shape"),
        (lambda: moms.SpikeSlab("b", NORMAL(), [0.5, 0.5], shape=3), "`inclusion` has shape"),
        (lambda: moms.SpikeSlab("b", NORMAL(), dims="term"), "`dims` names 'term'"),
        (lambda: moms.JZS("b", X, 1.0, shape=4), "3 columns"),
        (lambda: moms.JZS("b", np.where(X[0, 1] == X, np.nan, X), 1.0), "missing.*'x1'"),
        (lambda: moms.JZS("b", np.c_[X, np.ones(12)], 1.0), "'x3' is constant"),
        (lambda: moms.GPrior("b", X, 1.0, -2), "`g`"),
        (
            lambda: moms.Subspaces("b", {"any": NORMAL(), "positive": HALF()}),
            "'any' and 'positive' overlap",
        ),
        (
            lambda: moms.Subspaces("b", {"low": pm.Uniform.dist(-1, 1e-4), "high": HALF()}),
            "overlap",
        ),
        (lambda: moms.Subspaces("b", {"one": 1, "same": 1.0}), "overlap"),
        (lambda: moms.Subspaces("b", {"zero": 0, "free": NORMAL()}, [1, -1]), "`weights`"),
        (lambda: moms.Subspaces("b", {"zero": 0}), "two or more"),
    ],
)
def test_bad_declarations(declare, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        declare()


def outside(name):
    def run():
        pytest.importorskip("nutpie").compile_pymc_model(pm.modelcontext(None))

    return run if name == "direct" else lambda: pm.sample(nuts_sampler=name)


@pytest.mark.parametrize(
    "method",
    [
        lambda: pm.NUTS(),
        lambda: pm.NUTS([pm.modelcontext(None)["b"]]),
        lambda: pm.Metropolis(),
        lambda: pm.Slice([pm.modelcontext(None)["b"]]),
        lambda: pm.init_nuts(),
        lambda: pm.fit(10, progressbar=False),
        lambda: pm.find_MAP(progressbar=False),
        lambda: pm.find_MAP(method="Powell", progressbar=False),
        lambda: pm.sample_smc(20, chains=1, cores=1, progressbar=False),
        lambda: pm.modelcontext(None).dlogp(),
        outside("nutpie"),
        outside("numpyro"),
        outside("direct"),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_methods_that_cannot_see_a_point_mass_are_refused(method):
    with pm.Model():
        pm.Normal("y", moms.SpikeSlab("b", NORMAL()) + pm.Normal("a"), observed=1.0)
        with pytest.raises((ValueError, TypeError), match=r"MoMS.*pm\.sample\(\)"):
            method()
