"""Five models on which nothing was tuned. All their data are SIMULATED.

Each is built with selection or, for the peers, with every effect in. `beta` is what is selected.
"""

import numpy as np
import pymc as pm
from scipy.signal import lfilter
from scipy.special import expit

import pymc_moms as moms


def coefficients(select, family, *parameters, shape, inclusion=0.5):
    if select:
        return moms.SpikeSlab("beta", family.dist(*parameters), inclusion, shape=shape)
    return family("beta", *parameters, shape=shape)


def media_mix(select=True, weeks=156, channels=6):
    """Spending carries over from week to week and saturates, and no channel can do harm."""
    rng = np.random.default_rng(1)
    spend = rng.gamma(1.5, 0.6, (weeks, channels)) * (rng.random((weeks, channels)) < 0.7)
    lagged = np.stack([np.pad(spend, ((lag, 0), (0, 0)))[:weeks] for lag in range(6)])
    lags, season = np.arange(6.0)[:, None, None], np.sin(np.arange(weeks) * 2 * np.pi / 52)

    def response(decay, half):
        stock = (lagged * decay**lags).sum(axis=0)
        return stock / (stock + half)

    effects = response(rng.uniform(0.2, 0.6, channels), rng.uniform(0.6, 2, channels))
    sales = 3 + 0.3 * season + effects @ [1.5, 0.9, 0.5, 0.25, 0, 0] + rng.normal(0, 0.25, weeks)
    with pm.Model() as model:
        beta = coefficients(select, pm.HalfNormal, 1.5, shape=channels)
        decay, half = pm.Beta("decay", 2, 3, shape=channels), pm.Gamma("half", 3, 2, shape=channels)
        mean = pm.Normal("intercept", 3, 2) + pm.Normal("season") * season
        pm.Normal("y", mean + response(decay, half) @ beta, pm.HalfNormal("sigma"), observed=sales)
    return model


def random_effect_sds(select=True, groups=40, each=10):
    """Which of an intercept and three slopes vary between groups?"""
    rng = np.random.default_rng(2)
    group = np.repeat(np.arange(groups), each)
    X = np.column_stack([np.ones(len(group)), rng.normal(size=(len(group), 3))])
    slopes = [1, 0.5, -0.5, 0] + rng.normal(size=(groups, 4)) * [0.8, 0.4, 0.2, 0]
    y = (X * slopes[group]).sum(axis=1) + rng.normal(size=len(group))
    with pm.Model() as model:
        beta = coefficients(select, pm.HalfNormal, 1, shape=4)
        slopes = pm.Normal("fixed", 0, 2, shape=4) + beta * pm.Normal("z", shape=(groups, 4))
        pm.Normal("y", (X * slopes[group]).sum(axis=1), pm.HalfNormal("sigma", 2), observed=y)
    return model


def survival(select=True, rows=400):
    """Weibull times, a third of them censored, with correlated and uncentred predictors."""
    rng = np.random.default_rng(3)
    X = lfilter([0.8], [1, -0.6], rng.normal(size=(rows, 10)), axis=1) + np.arange(10) / 3
    times = np.exp(0.5 + X[:, [0, 3, 4, 8]] @ [0.5, -0.3, 0.15, 0.1]) * rng.weibull(1.5, rows)
    ends = rng.uniform(0.2, 2 * np.quantile(times, 0.75), rows)
    with pm.Model() as model:
        scale = pm.math.exp(
            pm.Normal("intercept", 0, 5) + X @ coefficients(select, pm.Normal, 0, 0.5, shape=10)
        )
        latent = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), scale)
        pm.Censored("y", latent, lower=None, upper=ends, observed=np.minimum(times, ends))
    return model


def gaussian_process(select=True, rows=100):
    """A smooth trend in time, integrated out, beside six predictors that drift with it."""
    rng = np.random.default_rng(4)
    time = np.sort(rng.uniform(0, 10, rows))
    X = rng.normal(size=(rows, 6)) + np.cos(time[:, None] * rng.uniform(0.3, 1.5, 6))
    y = np.sin(time) + X @ [0.6, -0.3, 0.12, 0, 0, 0] + rng.normal(0, 0.4, rows)
    with pm.Model() as model:
        beta = coefficients(select, pm.Normal, 0, 1, shape=6)
        kernel = pm.gp.cov.ExpQuad(1, pm.InverseGamma("length", 5, 8))
        covariance = pm.HalfNormal("height", 2) ** 2 * kernel(time[:, None])
        covariance += pm.HalfNormal("sigma") ** 2 * np.eye(rows)
        pm.MvNormal("y", X @ beta, covariance, observed=y)
    return model


def candidates(select=True, rows=2000, columns=1000):
    """A logistic regression with 20 effects, from faint to strong, among 1,000 candidates."""
    rng = np.random.default_rng(5)
    X = lfilter([0.87], [1, -0.5], rng.normal(size=(rows, columns)), axis=1)
    effects = rng.choice([-1, 1], 20) * np.linspace(0.25, 0.8, 20)
    y = rng.binomial(1, expit(X[:, 7 :: columns // 20] @ effects))
    with pm.Model() as model:
        beta = coefficients(select, pm.Normal, 0, 0.5, shape=columns, inclusion=20 / columns)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 2.5) + X @ beta, observed=y)
    return model


MODELS = {
    each.__name__: each
    for each in (media_mix, random_effect_sds, survival, gaussian_process, candidates)
}
