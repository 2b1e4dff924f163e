"""A check of `log_bf_mcse`: fits of one data set with many seeds, against the exact answer."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit, logit, logsumexp

from pymc_moms import linear
from pymc_moms.priors.g_prior import JZS
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.results.tables.summary import summary
from pymc_moms.sampling.sample import sample

SEEDS = 50
LOWEST, HIGHEST = 0.7, 1.4
"""The real error, as a multiple of the reported one, that passes."""
MODELS = np.array(list(itertools.product([False, True], repeat=4)))

Case = tuple[pm.Model, np.ndarray]
"""A model, and the exact log posterior odds of each of its terms."""


def _log_odds(evidence: np.ndarray) -> np.ndarray:
    return np.array([logsumexp(evidence[flag]) - logsumexp(evidence[~flag]) for flag in MODELS.T])


def _linear(inclusion: float) -> Case:
    """JZS with a factor and heredity, and evidence in the hundreds. The truth is enumerated."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 6)) + 0.6 * rng.normal(size=(150, 1)) + 0.3
    y = X @ [0.0, 0.6, -0.5, 4.0, 0.3, 0.0] + rng.normal(size=150)
    groups, requires = ["a", "b", "b", "a:b", "c", "d"], {"a:b": ["a", "b"]}
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        beta = JZS("beta", X, sigma, inclusion, groups=groups, requires=requires)
        pm.Normal("y", pm.Flat("intercept") + X @ beta, sigma, observed=y)
    exact = summary(linear.enumerate_models(X, y, groups=groups, requires=requires), by="term")
    return model, (exact["log_bf"] + logit(exact["prior"])).to_numpy()


def _logistic(inclusion: float) -> Case:
    """Logistic regression. The truth is by Gauss-Hermite quadrature around each model's mode."""
    rng = np.random.default_rng(1)
    X = 0.8 * rng.normal(size=(200, 4)) + 0.6 * rng.normal(size=(200, 1)) + 0.3
    y = rng.binomial(1, expit(X @ [1.8, -1.0, 0.4, 0.0]))
    with pm.Model() as model:
        beta = SpikeSlab("beta", pm.Normal.dist(), inclusion, shape=4)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept") + X @ beta, observed=y)

    def evidence(design: np.ndarray) -> float:
        size = design.shape[1]
        mode = np.zeros(size)
        for _ in range(20):
            chance = expit(design @ mode)
            hessian = (design.T * chance * (1 - chance)) @ design + np.eye(size)
            mode += np.linalg.solve(hessian, design.T @ (y - chance) - mode)
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        grid = np.array(list(itertools.product(range(5), repeat=size)))
        factor = np.linalg.cholesky(np.linalg.inv(hessian))
        values = mode + nodes[grid] @ factor.T
        log_density = values @ design.T @ y - np.logaddexp(0, values @ design.T).sum(axis=1)
        by_axis = np.log(weights / weights.sum())[grid] + 0.5 * (nodes[grid] ** 2 - values**2)
        log_density += by_axis.sum(axis=1)
        return logsumexp(log_density) + np.log(np.diag(factor)).sum()

    return model, _log_odds(np.array([evidence(np.c_[np.ones(200), X[:, m]]) for m in MODELS]))


def _mixed(inclusion: float) -> Case:
    """A mixed model whose random SD grows when a strong term is out. The truth is by a grid."""
    rng, item = np.random.default_rng(2), np.repeat(np.arange(16), 10)
    X = np.c_[rng.normal(size=(16, 3))[item], rng.normal(size=160)]
    y = X @ [1.5, 0.7, 0.0, 0.4] + rng.normal(0, 0.5, 16)[item] + rng.normal(0, 0.6, 160)
    with pm.Model() as model:
        beta = SpikeSlab("beta", pm.Normal.dist(), inclusion, shape=4)
        effects = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=16)
        mean = pm.Normal("intercept") + X @ beta + effects[item]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)

    def evidence(design: np.ndarray) -> float:
        sigma, log_density = np.arange(0.3, 1.3, 0.01)[:, None], []
        for sd in np.arange(0.025, 4.5, 0.05):
            vectors, lengths, _ = np.linalg.svd(np.c_[design, sd * np.eye(16)[item]], False)
            along, variance = (vectors.T @ y) ** 2, lengths**2 + sigma**2
            rest = (y @ y - along.sum()) / sigma**2 + (len(y) - len(along)) * np.log(sigma**2)
            inside = (along / variance + np.log(variance)).sum(axis=1, keepdims=True)
            log_density.append(-0.5 * (inside + rest + sd**2 + sigma**2))
        return logsumexp(log_density)

    return model, _log_odds(np.array([evidence(np.c_[np.ones(160), X[:, m]]) for m in MODELS]))


CASES: dict[str, Callable[[float], Case]] = {
    "bayes-factors/linear": _linear,
    "bayes-factors/logistic": _logistic,
    "bayes-factors/mixed": _mixed,
}


def replicator(name: str, error: float) -> Callable[[np.random.Generator], dict[str, np.ndarray]]:
    """A function that makes a short fit, and returns each term's real ``error`` and ``mcse``."""
    model, truth = CASES[name](float(expit(error)))

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        fit = sample(
            400, tune=300, chains=2, cores=1, model=model, random_seed=rng, progressbar=False
        )
        table = summary(fit, by="term")
        found = (table["log_bf"] + logit(table["prior"])).to_numpy()
        return {"error": found - truth, "mcse": table["log_bf_mcse"].to_numpy()}

    return replicate


def judge(rows: pd.DataFrame) -> dict[str, float]:
    """Compare the real errors with the reported ones. A bound, which has none, fails."""
    z = (rows["error"] / rows["mcse"]).to_numpy()
    ratio = float(np.sqrt(np.mean(z**2)))
    return {"error_ratio": ratio, "mean_z": float(z.mean()), "passed": LOWEST <= ratio <= HIGHEST}
