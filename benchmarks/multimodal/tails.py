"""Heavy tails, which let a model disregard one source or another, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    JZS,
    Case,
    Normal,
    SpikeSlab,
    StudentT,
    cauchy,
    log_normal,
    normal,
)


def leverage(seed, nu, slope, outliers, covariates=0, jzs=False):
    """A regression with two noise predictors, and distant outliers of the opposite slope."""
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(40, 3)), rng.normal(size=(40, covariates))
    X[:outliers, 0] = rng.normal(6, 0.3, outliers)
    slopes = np.where(np.arange(40) < outliers, -slope, slope)
    y = rng.normal(slopes * X[:, 0] + 0.5 * Z.sum(axis=1), 0.5)
    Z = np.c_[np.ones(40), Z]
    priors = {
        "sigma": log_normal(0.5, 0.5),
        "beta": JZS(X) if jzs else SpikeSlab(normal(0, 2), 3),
        "gamma": normal(0, 1, covariates + 1),
    }
    return Case(y, lambda p, m: StudentT(nu, p.beta @ X.T + p.gamma @ Z.T, p.sigma), priors)


def narrow_slab(seed, z_scores):
    """Group means far outside a Cauchy slab: a narrow mode at the slab, a wide one at the data."""
    rng = np.random.default_rng(seed)
    X = np.repeat(np.eye(len(z_scores)), 9, axis=0)
    noise = rng.normal(0, 3, (len(z_scores), 9))
    y = X @ z_scores + (noise - noise.mean(axis=1, keepdims=True)).ravel()
    priors = {"beta": SpikeSlab(cauchy(0, 0.02), len(z_scores))}
    return Case(y, lambda p, m: Normal(p.beta @ X.T, 3.0), priors)


def misplaced_slab(seed):
    """A Cauchy slab centred far from a few heavy-tailed observations."""
    rng = np.random.default_rng(seed)
    y = rng.normal(6, 0.5, 3)
    priors = {"mu": SpikeSlab(cauchy(-4, 0.05)), "sigma": log_normal(1, 0.7)}
    return Case(y, lambda p, m: StudentT(2, p.mu, p.sigma), priors)


def two_clusters(seed, centres, spreads, counts):
    """A Cauchy location, with a mode at each of two clusters."""
    rng = np.random.default_rng(seed)
    y = rng.normal(np.repeat(centres, counts), np.repeat(spreads, counts))
    return Case(y, lambda p, m: StudentT(1, p.mu, 0.2), {"mu": SpikeSlab(normal(0, 5))})


CASES = [
    partial(leverage, 400, nu=1, slope=1, outliers=9),
    partial(leverage, 401, nu=3, slope=1, outliers=5),
    partial(leverage, 402, nu=2, slope=1.5, outliers=7, jzs=True),
    partial(leverage, 403, nu=2, slope=1.5, outliers=7, covariates=4),
    partial(narrow_slab, 404, z_scores=[3.2, 4, 0.5]),
    partial(misplaced_slab, 405),
    partial(two_clusters, 406, centres=[0, 4], spreads=[0.15, 0.15], counts=[6, 6]),
    partial(two_clusters, 407, centres=[-3, 5], spreads=[0.1, 0.3], counts=[15, 16]),
]
