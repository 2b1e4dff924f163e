"""Marginal likelihoods of linear and ANOVA fits, against dense matrices and quadrature."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from pymc_moms.fit.marginal import describe_data
from pymc_moms.linear.marginal import is_linear, marginal_likelihood
from pymc_moms.linear.rare.reference import Reference
from pymc_moms.space.arguments import build_space
from tests.checks import assert_within, load, round_trip
from tests.linear.factorial import oracle

SAVED = Path(__file__).parents[1] / "fit/saved"
QUIET = {"progressbar": False, "random_seed": 1}


def estimate(fit, tolerance=0.05):
    return marginal_likelihood(fit, tolerance, np.random.default_rng(0), False)


def assert_agree(fit, truth, tolerance=0.05):
    found = estimate(fit, tolerance)
    assert found.log_ml_mcse <= tolerance
    assert_within(found.log_ml, truth, found.log_ml_mcse, 1e-6)


def simulate(rows=14, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = 2 + rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return X, 30 + 5 * X[:, 0] + 7 * rng.normal(size=rows)


def integrated(y, covariance):
    """The log of N(y; μ, σ² covariance) summed over a grid of μ and log σ."""
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    y, ones = white @ y, white.sum(axis=1)
    mean = y @ ones / (ones @ ones)
    log_sigma = np.log(np.std(y - mean * ones)) + np.arange(-2, 6, 0.1)[:, None]
    sigma = np.exp(log_sigma)
    step = 0.7 * sigma / np.linalg.norm(ones)
    residuals = y - (mean + step * np.arange(-10, 11))[..., None] * ones
    log_density = -0.5 * (residuals**2).sum(axis=2) / sigma**2
    log_density += np.log(np.diag(white)).sum() - len(y) * (log_sigma + 0.5 * np.log(2 * np.pi))
    return logsumexp(log_density + np.log(0.1 * step))


def given_g(X, y, g, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    X = X - weights @ X / weights.sum()
    return integrated(y, np.diag(1 / weights) + g * X @ np.linalg.inv(X.T * weights @ X) @ X.T)


def subsets(count):
    return np.array(list(itertools.product([False, True], repeat=count)))


@given(st.integers(0, 1000), st.booleans(), st.floats(0.1, 0.9), st.integers(1, 3))
@settings(max_examples=8)
def test_an_enumeration_is_the_prior_mean_of_its_models(seed, weighted, inclusion, max_size):
    X, y = simulate(seed=seed)
    weights = np.random.default_rng(seed).gamma(2, 3, len(y)) if weighted else None
    fit = moms.linear.enumerate_models(
        X, y, g=9, weights=weights, inclusion=inclusion, max_size=max_size, draws=1
    )
    models = [each for each in subsets(3) if each.sum() <= max_size]
    prior = np.array([stats.bernoulli.pmf(each, inclusion).prod() for each in models])
    each_model = [given_g(X[:, each], y, 9, weights) for each in models]
    assert_agree(fit, logsumexp(each_model, b=prior / prior.sum()), 0)


@pytest.mark.parametrize(
    "g, prior",
    [
        ("jzs", stats.invgamma(0.5, scale=7)),
        ("hyper-g", stats.lomax(0.5)),
        ("hyper-g/n", stats.lomax(0.5, scale=14)),
    ],
)
def test_each_prior_on_g_is_normalized(g, prior):
    X, y = simulate()
    nodes = np.exp(np.arange(-16, 16, 0.5))
    truth = logsumexp([given_g(X, y, g) for g in nodes], b=0.5 * nodes * prior.pdf(nodes))
    assert_agree(moms.linear.enumerate_models(X, y, g=g, always=[0, 1, 2], draws=1), truth, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These columns")
def test_models_with_dependent_columns_have_no_prior_mass():
    """With more columns than rows, the model space does not know of these."""
    rng, (_, y) = np.random.default_rng(0), simulate(7)
    X = rng.normal(size=(7, 2)) @ rng.normal(size=(2, 8))
    truth = [given_g(X[:, each], y, 9) for each in subsets(8) if each.sum() <= 2]
    truth = logsumexp(truth) - np.log(len(truth))
    assert_agree(moms.linear.enumerate_models(X, y, g=9, draws=1), truth, 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_moms.linear.enumeration.enumerate_models.ALL_KEPT_UP_TO", 4)
        patch.setattr("pymc_moms.linear.enumeration.enumerate_models.SAMPLE", 4)
        assert_agree(moms.linear.enumerate_models(X, y, g=9, draws=1, keep=3), truth)
    assert_agree(moms.linear.sample(X, y, g=9, bayes_factors=False, **QUIET), truth)


@pytest.mark.parametrize("method", ["collapsed", "moms", "rjmcmc"])
def test_a_sampled_fit_agrees_with_the_enumeration(diabetes, exact, method):
    fit = moms.linear.sample(*diabetes, method=method, bayes_factors=False, **QUIET)
    assert_agree(fit, estimate(exact).log_ml)


def test_a_few_draws_are_made_up_to_the_tolerance(diabetes, exact):
    fit = moms.linear.sample(*diabetes, draws=1, chains=1, bayes_factors=False, **QUIET)
    assert_agree(fit, estimate(exact).log_ml, 0.005)


@pytest.mark.slow
def test_restrictions_and_an_enumeration_too_large_to_store():
    X, y = simulate(40, 20)
    prior = {"inclusion": moms.BetaBinomial(), "requires": {3: [1, 2]}, "groups": {"a": [4, 5]}}
    whole = moms.linear.enumerate_models(X, y, draws=1, **prior)
    assert whole.models.sizes["model"] < whole.enumeration["count"]
    fit = moms.linear.sample(X, y, bayes_factors=False, **prior, **QUIET)
    assert_agree(fit, estimate(whole).log_ml)


@pytest.mark.slow
def test_a_posterior_in_which_no_model_comes_twice():
    """Given a small g, orthogonal columns are independent but for σ, which is one integral."""
    rng, rows, g = np.random.default_rng(0), 200, 3.0
    X = np.linalg.qr(np.c_[np.ones(rows), rng.normal(size=(rows, 80))])[0][:, 1:]
    y = X @ rng.normal(size=80) + rng.normal(size=rows)
    sigma = np.exp(np.arange(-1, 1, 0.01))[:, None]
    gain = stats.norm.pdf(y @ X, 0, sigma * np.sqrt(1 + g)) / stats.norm.pdf(y @ X, 0, sigma)
    null = stats.norm.logpdf(y, y.mean(), sigma).sum(axis=1)
    null += np.log(sigma[:, 0] * np.sqrt(2 * np.pi / rows))
    truth = logsumexp(null + np.log(0.5 + 0.5 * gain).sum(axis=1), b=0.01)
    fit = moms.linear.sample(X, y, g=g, draws=300, sweeps=2, bayes_factors=False, **QUIET)
    assert_agree(fit, truth)


def test_the_reference_is_normalized_and_drawn_from():
    rng, models = np.random.default_rng(0), subsets(4)
    space = build_space(list("abcd"), 0.5, requires={"a": ["c"]})
    allowed = models[np.isfinite(space.log_weight(models))]
    seen = rng.choice(allowed, 2000, p=rng.dirichlet(np.full(len(allowed), 0.5)))
    reference = Reference(space, seen)
    probability = np.exp(reference.log_probability(allowed))
    assert probability.sum() == pytest.approx(1)
    share = (reference.draw(20_000, rng)[:, None] == allowed).all(axis=2).mean(axis=0)
    assert_within(share, probability, np.sqrt(probability / 20_000), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [slice(None), slice(3, None)], ids=["balanced", "unbalanced"])
@pytest.mark.parametrize("method", ["enumerate", "sample"])
def test_an_anova_with_random_terms(rows, method, tmp_path):
    data = oracle.repeated(1, subjects=6, trials=2).iloc[rows]
    null = integrated(data["y"].to_numpy(), np.eye(len(data)))
    log_bf = [oracle.log_bf(data, terms, ["subject"]) for terms in (["subject"], ["subject", "A"])]
    truth = null + logsumexp(log_bf, b=[0.7, 0.3])
    fit = moms.linear.anova(
        "y ~ A", data, subject="subject", random_slopes=False, inclusion=0.3, method=method, **QUIET
    )
    found = estimate(round_trip(fit, tmp_path))
    assert_within(found.log_ml, truth, found.log_ml_mcse, 1e-4)
    if method == "sample":
        assert_agree(fit, truth, found.log_ml_mcse / 2)


def test_an_anova_of_covariates_is_a_regression():
    X, y = simulate(30, 2)
    data = pd.DataFrame(X, columns=["a", "b"]).assign(y=y)
    regression = moms.linear.enumerate_models("y ~ a + b", data, scale=8**-0.5, draws=1)
    assert_agree(moms.linear.anova("y ~ a + b", data, **QUIET), estimate(regression).log_ml)


@pytest.mark.filterwarnings("ignore:1 of 14 rows")
def test_the_record_describes_the_response_as_it_was_used(tmp_path):
    X, y = simulate()
    data = pd.DataFrame({"x": X[:, 0], "y": y.round().astype(int), "w": X[:, 1] ** 2})

    def record(formula, data=data, **options):
        return estimate(moms.linear.enumerate_models(formula, data, draws=1, **options))

    weighted = moms.linear.enumerate_models("y ~ x", data, weights="w", draws=1)
    assert is_linear(weighted)
    assert estimate(round_trip(weighted, tmp_path)) == estimate(weighted)

    plain, gaps = record("y ~ x"), data.assign(x=data["x"].shift())
    assert plain.improper == {"intercept": "flat", "log_sigma": "flat"}
    assert plain.data == describe_data([y.round()]) == estimate(weighted).data
    for other in (
        record("log(y) ~ x"),
        record("I(y - x) ~ x"),
        record("y ~ x", gaps, missing="drop"),
    ):
        assert not plain.data.matches(other.data)


@pytest.mark.parametrize("g", ["bic", "aic", "eb-local"])
def test_a_criterion_is_refused(g):
    with pytest.raises(ValueError, match="no marginal likelihood"):
        estimate(moms.linear.enumerate_models(*simulate(), g=g, draws=1))


def test_fits_of_earlier_releases():
    for name in "v2/enumeration", "v2/rjmcmc":
        assert estimate(load(str(SAVED / f"{name}.nc"))).log_ml_mcse <= 0.05
    for name in "v1/enumeration", "v2/collapsed":  # Which may have had weights, and had.
        with pytest.raises(ValueError, match="weights.*Fit the model again"):
            estimate(load(str(SAVED / f"{name}.nc")))
    other = load(str(SAVED / "v2/step.nc"))
    assert not is_linear(other)
    assert not is_linear(make_fit({"posterior": get_group(other, "posterior")}))
