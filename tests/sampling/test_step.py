"""The step against answers that are known."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from pytensor.graph import Apply, Op
from scipy import integrate, stats
from scipy.special import expit, log_expit

import pymc_moms as moms
from benchmarks import workloads
from tests import oracles
from tests.checks import (
    QUIET,
    REFERENCE,
    assert_mean,
    assert_pips,
    assert_posterior,
    reference,
    run_step,
)
from tests.linear.test_enumeration import simulate

PROPOSALS = ["informed", "random-walk"]


def gaussian_pips(X, y, models=None, prior=None, intercept_sd=0.0):
    """For unit noise and standard Normal slabs, where each model's evidence is a Normal density."""
    if models is None:
        models, prior = oracles.brute_prior(X.shape[1])
    noise = np.eye(len(y)) + intercept_sd**2
    evidence = np.array(
        [stats.multivariate_normal.logpdf(y, cov=noise + X[:, m] @ X[:, m].T) for m in models]
    )
    weights = prior * np.exp(evidence - evidence[prior > 0].max())
    return weights @ models / weights.sum()


@pytest.mark.parametrize("acceptance", ["metropolis", "barker"])
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_diabetes(proposal, acceptance, diabetes):
    X, y = diabetes
    design = X if proposal == "informed" else X - X.mean()
    with pm.Model():
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal(
            "y",
            pm.Flat("intercept") + pm.Data("X", design) @ moms.JZS("beta", X, sigma),
            sigma,
            observed=y,
        )
        options = {
            "proposal": proposal,
            "acceptance": acceptance,
            "sweeps": 1 if proposal == "informed" else 10,
        }
        fit = pm.sample(1500, tune=400, chains=2, cores=1, random_seed=1, moms=options, **QUIET)
    assert_posterior(fit, reference("diabetes, JZS, uniform model prior"))


@pytest.mark.slow
@pytest.mark.parametrize("acceptance", ["metropolis", "barker"])
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_pima(proposal, acceptance):
    data = workloads.pima()
    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist(0, 1), shape=7)
        pm.Bernoulli(
            "y",
            logit_p=pm.Normal("intercept", 0, 2.5) + workloads.predictors(data).values @ beta,
            observed=data["y"],
        )
        options = {"proposal": proposal, "acceptance": acceptance, "sweeps": 2}
        fit = pm.sample(3000, tune=300, chains=2, cores=1, random_seed=1, moms=options, **QUIET)
    assert_posterior(
        fit, reference("pima, logistic, intercept N(0, 2.5), slab N(0, 1), inclusion 0.5"), 0.001
    )


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.long)])
def test_verbagg(centred):
    data = workloads.verbagg()
    with pm.Model():
        predictor = pm.Normal("intercept", 0, 2.5) + workloads.predictors(
            data
        ).values @ moms.SpikeSlab("beta", pm.Normal.dist(0, 1), shape=9)
        for group in ("subject", "item"):
            sd, count = pm.HalfCauchy(f"sd_{group}", 2.5), data[group].nunique()
            effects = (
                pm.Normal(group, 0, sd, shape=count)
                if centred
                else sd * pm.Normal(group, shape=count)
            )
            predictor += effects[data[group].values]
        pm.Bernoulli("y", logit_p=predictor, observed=data["y"])
        fit = pm.sample(600, tune=300, chains=1, random_seed=1, **QUIET)
    table = assert_pips(fit, list(REFERENCE["verbagg"]["pip"].values()), 0.01)
    assert table["ess"].iloc[0] > 0.3 * 600


@pytest.mark.slow
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_without_data_the_chain_returns_the_prior(proposal):
    with pm.Model():
        mu, chance = pm.Normal("mu", 1, 0.5), pm.Beta("chance", 2, 4)
        a = moms.SpikeSlab(
            "a", pm.LogNormal.dist(mu, pm.Gamma("tau", 10, 20)), chance, shape=(2, 2)
        )
        moms.SpikeSlab("b", pm.Laplace.dist(0, 2), [0, 0.2, 1])
        # The paper's proposal is centred on 0, and hardly ever reaches a slab as far off as (2, 3).
        away = pm.Uniform.dist(2, 3) if proposal == "informed" else pm.Uniform.dist(0.5, 1.5)
        moms.SpikeSlab("c", away, moms.BetaBinomial(1, 1), shape=3, requires={2: [0, 1]})
        moms.SpikeSlab(
            "d", pm.Normal.dist(pt.tanh(a[0, 0]), 1), pt.switch(pt.neq(a[0, 1], 0), 0.9, 0.3)
        )
        fit = pm.sample(
            4000,
            tune=300,
            chains=1,
            random_seed=1,
            moms={"proposal": proposal, "sweeps": 3},
            **QUIET,
        )
    models, weights = oracles.brute_prior(3, moms.BetaBinomial(1, 1), {2: [0, 1]})
    table = assert_pips(fit, [*[1 / 3] * 4, 0, 0.2, 1, *(weights @ models), 0.5])
    np.testing.assert_allclose(table["prior"][:-1], [*[1 / 3] * 4, 0, 0.2, 1, *(weights @ models)])
    assert list(table.index[[1, 4, -1]]) == ["a[0, 1]", "b[0]", "d"]
    draws = fit.posterior
    for values, truth in [
        (draws["mu"], 1),
        ((draws["mu"] - 1) ** 2, 0.25),
        (draws["tau"], 0.5),
        (draws["chance"], 1 / 3),
        (abs(draws["b"]), [0, 0.4, 2]),
    ]:
        assert_mean(values, truth)


@pytest.mark.slow
@settings(max_examples=4)
@given(oracles.spaces(5))
def test_restricted_spaces(drawn):
    term, prior = drawn
    X, y = simulate(15, len(term))
    models, weights = oracles.brute_prior(term.max() + 1, **prior)
    with pm.Model() as model:
        beta = moms.SpikeSlab(
            "beta", pm.Normal.dist(), shape=len(term), **oracles.as_arguments(term, prior)
        )
        pm.Normal("y", pm.Data("X", X) @ beta, observed=y)
    for proposal in PROPOSALS:
        draws = run_step(model, [moms.MoMS(proposal=proposal, sweeps=3, model=model)], 3000)
        assert_mean(draws["beta"] != 0, gaussian_pips(X, y, models[:, term], weights))


def changes(flags):
    return np.abs(np.diff(flags.astype(int), axis=1)).mean()


def test_twins_trade_places_and_a_child_brings_its_parents():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 5))
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    y = rng.normal(size=400)
    y += X[:, 0] - X[:, 2:] @ np.linalg.lstsq(X[:, 2:], y)[0] + 0.25 * X[:, 4]
    options = {"inclusion": [1e-3, 1e-3, 0.05, 0.05, 0.5], "requires": {4: [2, 3]}}
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Data("X", X) @ moms.SpikeSlab("beta", pm.Normal.dist(), **options), observed=y
        )
    flags = run_step(model, [moms.MoMS(model=model)], 2000)["beta"] != 0
    truth = gaussian_pips(X, y, *oracles.brute_prior(5, **options))
    assert_mean(flags, truth)
    for j in (0, 4):
        assert changes(flags[..., j]) > 0.3 * 2 * truth[j] * (1 - truth[j]) > 0.02


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_any_units(proposal):
    X, y = simulate(40, 4)
    units = np.array([1e-6, 1e6, 1e3, 1.0])
    with pm.Model() as model:
        pm.Normal(
            "y",
            pm.Data("X", X * units) @ moms.SpikeSlab("beta", pm.Normal.dist(0, 1 / units)),
            observed=y,
        )
    flags = run_step(model, [moms.MoMS(proposal=proposal, model=model)], 4000)["beta"] != 0
    assert_mean(flags, gaussian_pips(X, y))
    assert changes(flags[..., 3]) > 0.05


def test_scales_reach_the_target_rate_and_then_freeze():
    X, y = simulate(40, 3)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Data("X", X) @ moms.SpikeSlab("beta", pm.Normal.dist(), 1, shape=3), observed=y
        )
    step = moms.MoMS(proposal="random-walk", model=model)
    beta = run_step(model, [step], 3000, tune=1000)["beta"]
    np.testing.assert_allclose((np.diff(beta[0], axis=0) != 0).mean(axis=0), 0.44, atol=0.06)
    before = step.sampling_state
    step.step({"beta": beta[0, -1]})
    assert step.sampling_state.learnt == before.learnt


def test_raw_predictors_in_a_count_model():
    rng = np.random.default_rng(2)
    X = rng.normal([2000, 50], [10, 15], size=(60, 2))
    y = rng.poisson(np.exp(1 + 0.022 * (X[:, 0] - 2000) + 0.006 * (X[:, 1] - 50)))

    def log_joint(beta, rest):
        slopes, centred = beta / 100, X - X.mean(axis=0)
        prior = stats.norm.logpdf(rest[:, 0] - slopes @ X.mean(axis=0), 0, 100) + (
            stats.norm.logpdf(beta, 0, 5) * (beta != 0)
        ).sum(axis=1)
        return prior + stats.poisson.logpmf(y, np.exp(rest + slopes @ centred.T)).sum(axis=1)

    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist(0, 0.05), shape=2)
        pm.Poisson("y", pm.math.exp(pm.Normal("intercept", 0, 100) + X @ beta), observed=y)
        fit = pm.sample(1500, tune=500, chains=1, random_seed=1, **QUIET)
    truth, error = oracles.importance_posterior(log_joint, 2, 1)
    assert assert_pips(fit, truth, error)["ess"].min() > 500


class Softplus(Op):
    """A user's own operation: no gradient, and no numba implementation."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.logaddexp(0, inputs[0])


def test_an_operation_that_numba_cannot_compile():
    X, y = simulate(30, 2)
    signs = np.where(y > 0, 1, -1)
    with pm.Model() as model:
        pm.Potential(
            "y", -Softplus()(-signs * (X @ moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)))
        )
    with pytest.warns(UserWarning, match="numba cannot compile 'Softplus'") as caught:
        draws = run_step(model, [moms.MoMS(model=model)], 5000)
    assert sum("Softplus" in str(each.message) for each in caught) == 1

    def log_joint(beta, rest):
        slabs = (stats.norm.logpdf(beta) * (beta != 0)).sum(axis=1)
        return stats.norm.logpdf(rest[:, 0]) + slabs + log_expit(signs * (beta @ X.T)).sum(axis=1)

    assert_mean(draws["beta"] != 0, *oracles.importance_posterior(log_joint, 2, 1))


def tails():
    return pm.Mixture.dist(
        [0.5, 0.5],
        [pm.TruncatedNormal.dist(0, 1, upper=-0.1), pm.TruncatedNormal.dist(0, 1, lower=0.1)],
    )


HYPOTHESES = {
    "direction": (
        lambda: {"negative": -pm.HalfNormal.dist(1), "zero": 0, "positive": pm.HalfNormal.dist(1)},
        [stats.truncnorm(-np.inf, 0).pdf, 0, stats.halfnorm.pdf],
    ),
    "equivalence": (
        lambda: {"inside": pm.Uniform.dist(-0.1, 0.1), "outside": tails()},
        [
            stats.uniform(-0.1, 0.2).pdf,
            lambda x: (abs(x) > 0.1) * stats.norm.pdf(x) / (2 * stats.norm.sf(0.1)),
        ],
    ),
    "points": (
        lambda: {"a": 0.25, "b": -0.2, "free": pm.Cauchy.dist(0, 1)},
        [0.25, -0.2, stats.cauchy.pdf],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HYPOTHESES)
@pytest.mark.parametrize("observed", [0.2, [0.3, -0.1]], ids=["scalar", "vector"])
def test_subspaces_agree_with_quadrature(name, observed):
    declare, parts = HYPOTHESES[name]
    weights = np.arange(1, len(parts) + 1) / sum(range(1, len(parts) + 1))
    with pm.Model():
        effect = moms.Subspaces("effect", declare(), weights, shape=np.shape(observed))
        pm.Normal("y", effect, 0.15, observed=observed)
        fit = pm.sample(4000, tune=200, chains=1, random_seed=1, **QUIET)

    def evidence(part, y):
        likelihood = stats.norm(y, 0.15).pdf
        return (
            integrate.quad(lambda x: part(x) * likelihood(x), -3, 3, points=[-0.1, 0, 0.1])[0]
            if callable(part)
            else likelihood(part)
        )

    joint = (
        np.array([[evidence(part, y) for part in parts] for y in np.atleast_1d(observed)]) * weights
    )
    table = assert_pips(fit, (joint / joint.sum(axis=1, keepdims=True)).ravel())
    np.testing.assert_allclose(table["prior"], np.tile(weights, len(joint)))
    np.testing.assert_allclose(
        table["bf"], table["pip"] / (1 - table["pip"]) * (1 - table["prior"]) / table["prior"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [150, pytest.param(1000, marks=pytest.mark.long)])
def test_many_candidates_at_default_settings(count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, count))
    y = rng.logistic(X[:, :5].sum(axis=1)) > 0
    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), 0.005, shape=count)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 2.5) + X @ beta, observed=y)
        fit = pm.sample(random_seed=1, progressbar=False)
    # Each idle column beside the five real ones. The slack is for the other idle ones.
    evidence = [oracles.logistic_evidence(X[:, [*range(5), j]], y) for j in range(5, count)]
    log_odds = np.array(evidence) - oracles.logistic_evidence(X[:, :5], y) + np.log(0.005 / 0.995)
    assert_pips(fit, np.r_[np.ones(5), expit(log_odds)], 0.01)
