"""Models whose log marginal likelihood is known. Each function returns the model and that number.

The R densities in peers/bridgesampling.R follow the defaults, and the names of their variables.
"""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, logsumexp

from benchmarks import workloads

PIMA_PREDICTORS = ["npreg", "glu", "bmi", "ped"]


def pima(sd=10, age=False):
    """Logistic regression, with a prior `sd` of 10 or 1.

    The default's answer is by quadrature, to 0.0001; the others' by importance sampling, to 0.003.
    """
    log_ml = {10: (-257.2326, -259.858), 1: (-247.304, -247.564)}[sd][age]
    table = workloads.pima()
    X = table[PIMA_PREDICTORS + ["age"] * age].to_numpy()
    with pm.Model() as model:
        intercept, beta = pm.Normal("intercept", 0, sd), pm.Normal("beta", 0, sd, shape=X.shape[1])
        pm.Bernoulli("y", logit_p=intercept + X @ beta, observed=table["y"].to_numpy())
    return model, log_ml


def turtles(clutches=True, centred=False):
    """Probit regression, with `clutches`' effects (by quadrature, to 0.0001) or without (0.005)."""
    table = workloads.turtles()
    with pm.Model() as model:
        intercept, beta = pm.Normal("intercept", 0, 10**0.5), pm.Normal("beta", 0, 10**0.5)
        score = intercept + beta * table["x"].to_numpy()
        if clutches:
            # The variance v has density 1 / (1 + v)², so 1 / (1 + v) is uniform.
            sd = pm.math.sqrt(1 / pm.Uniform("shrinkage") - 1)
            score += _effects("clutch", sd, 31, centred)[table["clutch"].to_numpy() - 1]
        pm.Bernoulli("y", pm.math.invprobit(score), observed=table["y"].to_numpy())
    return model, -156.7196 if clutches else -156.477


def verbagg(centred=False):
    """Logistic regression with crossed effects: 352 unknowns. By long bridges, to 0.01."""
    table = workloads.verbagg()
    X = workloads.predictors(table).to_numpy()
    with pm.Model() as model:
        log_odds = pm.Normal("intercept", 0, 2.5) + X @ pm.Normal("beta", shape=X.shape[1])
        for name in ("subject", "item"):
            level, sd = table[name].to_numpy(), pm.HalfCauchy(f"{name}_sd", 2.5)
            log_odds += _effects(name, sd, int(level.max()) + 1, centred)[level]
        pm.Bernoulli("y", logit_p=log_odds, observed=table["y"].to_numpy())
    return model, -4071.697


def hierarchical(groups=2000, centred=False):
    """SIMULATED: five binary answers in each of 200 or more `groups`. By quadrature."""
    rng, answers, mean, sd = np.random.default_rng(0), 5, 0.3, 1.0
    group = np.repeat(np.arange(groups), answers)
    y = rng.binomial(1, expit(rng.normal(mean, sd, groups))[group])
    with pm.Model() as model:
        intercept = pm.Normal("intercept")
        effects = _effects("group", pm.HalfNormal("sd"), groups, centred)
        pm.Bernoulli("y", logit_p=intercept + effects[group], observed=y)

    # Groups with the same number of successes share one integral over their effect.
    successes, counts = np.unique(y.reshape(groups, answers).sum(axis=1), return_counts=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    offsets, step = np.linspace(-1, 1, 81, retstep=True)
    width = 14 / groups**0.5  # About eight posterior SDs.
    means, sds = np.meshgrid(mean + width * offsets, sd + width * offsets)
    chance = expit(means[..., None] + sds[..., None] * nodes)
    log_density = stats.norm.logpdf(means) + stats.halfnorm.logpdf(sds)
    for k, count in zip(successes, counts, strict=True):
        given_effect = chance**k * (1 - chance) ** (answers - k)
        log_density += count * np.log(given_effect @ weights / weights.sum())
    return model, float(logsumexp(log_density) + 2 * np.log(width * step))


def _effects(name, sd, levels, centred):
    return pm.Normal(name, 0, sd, shape=levels) if centred else sd * pm.Normal(name, shape=levels)
