"""Nested levels, random walks, HSGPs and slabs with an unknown end, against quadrature.

With Normal errors all effects and coefficients integrate out, which leaves a grid over two scales.
"""

import functools
import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import pymc_moms as moms
from tests.checks import assert_mean, assert_pips, assert_within

ROWS = 36
ROW = np.arange(ROWS)
X = np.random.default_rng(1).normal(size=(ROWS, 2)) + np.cos(ROW / 7)[:, None]
Y = X @ [1.1, 0.15] + np.sin(ROW / 4) + np.random.default_rng(2).normal(0, 0.4, ROWS)
BROOD = ROW // 3
SITE = np.array([0, 0, 1, 2, 3, 3, 4, 5, 6, 7, 7, 8])
FREQUENCIES = np.arange(1, 13) * np.pi / (3 * 17.5)
BASIS = np.sin((ROW[:, None] - 17.5 + 1.5 * 17.5) * FREQUENCIES) / np.sqrt(1.5 * 17.5)
LOG_SCALES = np.linspace(-4.5, 2.5, 36)


def shared(groups):
    return 1.0 * np.equal.outer(groups, groups)


def hsgp(a, b, form):
    kernel = a**2 * pm.gp.cov.ExpQuad(1, 5 * b**0.5)
    process = pm.gp.HSGP([12], c=1.5, parametrization=form, cov_func=kernel)
    return process.prior("f", ROW[:, None] * 1.0)


def hsgp_covariance(a, b):
    length = 5 * b**0.5
    power = a**2 * np.sqrt(2 * np.pi) * length * np.exp(-0.5 * (length * FREQUENCIES) ** 2)
    return (BASIS * power) @ BASIS.T + 0.16 * np.eye(ROWS)


COVARIANCES = {
    "nested": lambda a, b: a**2 * shared(SITE[BROOD]) + b**2 * shared(BROOD) + 0.16 * np.eye(ROWS),
    "walk": lambda a, b: a**2 * np.minimum.outer(ROW + 1, ROW + 1) + b**2 * np.eye(ROWS),
    "hsgp": hsgp_covariance,
}
EFFECTS = {
    "nested, centred": lambda a, b: pm.Normal("v", pm.Normal("u", 0, a, shape=9)[SITE], b)[BROOD],
    "nested, mixed": lambda a, b: (
        a * pm.Normal("u", shape=9)[SITE[BROOD]] + pm.Normal("v", 0, b, shape=12)[BROOD]
    ),
    "walk, centred": lambda a, b: pm.GaussianRandomWalk(
        "u", 0, a, init_dist=pm.Normal.dist(0, a), shape=ROWS
    ),
    "walk, summed": lambda a, b: a * pm.Normal("u", shape=ROWS).cumsum(),
    "hsgp, centred": lambda a, b: hsgp(a, b, "centered"),
    "hsgp, non-centred": lambda a, b: hsgp(a, b, "noncentered"),
}


@functools.cache
def log_joint(kind):
    """The log of prior times likelihood, by the two indicators and the grid's two log scales."""
    log_prior = stats.norm.logpdf(LOG_SCALES, -1, 0.8) + np.log(LOG_SCALES[1] - LOG_SCALES[0])
    found = np.zeros((2, 2, len(LOG_SCALES), len(LOG_SCALES)))
    for (i, a), (j, b) in itertools.product(enumerate(np.exp(LOG_SCALES)), repeat=2):
        covariance = 1 + COVARIANCES[kind](a, b)
        for included in np.ndindex(2, 2):
            root = np.linalg.cholesky(covariance + (X * included) @ X.T)
            found[*included, i, j] = -0.5 * np.sum(np.linalg.solve(root, Y) ** 2)
            found[*included, i, j] -= np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()
    return found + np.add.outer(log_prior, log_prior) + np.log(0.25)


def sample(**options):
    return moms.sample(1500, tune=500, chains=2, random_seed=1, progressbar=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", EFFECTS)
def test_scales_models_and_evidence(name):
    kind = name.split(",")[0]
    with pm.Model():
        a, b = pm.LogNormal("a", -1, 0.8), pm.LogNormal("b", -1, 0.8)
        mean = pm.Normal("intercept") + X @ moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", mean + EFFECTS[name](a, b), b if kind == "walk" else 0.4, observed=Y)
        fit = sample()
    logs = log_joint(kind)
    chance = np.exp(logs - logsumexp(logs))
    for scale, margin in (("a", chance.sum(axis=(0, 1, 3))), ("b", chance.sum(axis=(0, 1, 2)))):
        draws = np.log(fit.posterior[scale].values)
        powers = np.arange(1, 3)
        assert_mean(draws[..., None] ** powers, margin @ LOG_SCALES[:, None] ** powers)
        assert az.ess(draws) > draws.size / 3
    assert not fit.sample_stats["diverging"].any()

    first = assert_pips(fit, 1 - np.array([chance[0].sum(), chance[:, 0].sum()])).iloc[0]
    assert fit.posterior["beta_included"][..., 0].all()
    assert_within(first["log_bf"], logsumexp(logs[1]) - logsumexp(logs[0]), first["log_bf_mcse"])
    evidence = moms.marginal_likelihood(fit, random_seed=1, progressbar=False)
    assert_within(evidence["log_ml"], logsumexp(logs), evidence["log_ml_mcse"])


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_slab_with_an_unknown_end(centred):
    estimates, error = np.array([1.6, 0.9, 0.3, -0.1]), 0.25
    with pm.Model():
        end = pm.HalfNormal("end", 2)
        beta = moms.SpikeSlab("beta", pm.Uniform.dist(0, end if centred else 1), shape=4)
        pm.Normal("y", beta if centred else end * beta, error, observed=estimates)
        fit = sample()

    def mass(weight=lambda end: 1.0, out=None):
        def density(end):
            inside = stats.norm.cdf(end, estimates, error) - stats.norm.cdf(0, estimates, error)
            each = stats.norm.pdf(estimates, 0, error) + inside / end * (np.arange(4) != out)
            return weight(end) * stats.halfnorm.pdf(end, 0, 2) * np.prod(each / 2)

        return integrate.quad(density, 0, 20, epsabs=0, points=[1, 2])[0]

    total, out = mass(), np.array([mass(out=j) for j in range(4)])
    assert_mean(fit.posterior["end"].values, mass(lambda end: end) / total)
    assert not fit.sample_stats["diverging"].any()
    first = assert_pips(fit, 1 - out / total).iloc[0]
    assert_within(first["log_bf"], np.log(total / out[0] - 1), first["log_bf_mcse"])
    evidence = moms.marginal_likelihood(fit, random_seed=1, progressbar=False)
    assert_within(evidence["log_ml"], np.log(total), evidence["log_ml_mcse"])
