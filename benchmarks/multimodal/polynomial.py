"""Slopes that are polynomials in a coefficient, with a mode at each root, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    Case,
    Normal,
    SpikeSlab,
    half_normal,
    normal,
    uniform,
)


def quadratic(b):
    return b * (b - 2)


def cubic(b):
    return b * (b - 1) * (b + 2)


def one_slope(seed, polynomial, slope, sd):
    """One coefficient. The steeper the polynomial at a root, the narrower that mode."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=40)
    y = rng.normal(slope * x, sd)
    priors = {"b": SpikeSlab(normal(0, 2))}
    return Case(y, lambda p, m: Normal(polynomial(p.b) * x, sd), priors)


def two_slopes(seed, slopes, slab):
    """A quadratic and a cubic on correlated predictors, with up to six modes."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.multivariate_normal([0.5, 0.5], [[1, 0.6], [0.6, 1]], 50).T
    y = rng.normal(1 + slopes[0] * x1 + slopes[1] * x2, 0.5)
    priors = {
        "b1": SpikeSlab(slab),
        "b2": SpikeSlab(slab),
        "intercept": normal(0, 2),
        "sigma": half_normal(1),
    }

    def likelihood(p, m):
        return Normal(p.intercept + quadratic(p.b1) * x1 + cubic(p.b2) * x2, p.sigma)

    return Case(y, likelihood, priors)


def many_slopes(seed, polynomial, slopes, covariates, inclusion):
    """A vector of coefficients, beside ordinary covariates."""
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(40, len(slopes))), rng.normal(size=(40, covariates))
    y = rng.normal(X @ slopes + 0.5 * Z.sum(axis=1), 0.6)
    priors = {
        "beta": SpikeSlab(normal(0, 2), len(slopes), inclusion),
        "gamma": normal(0, 1, covariates),
        "sigma": half_normal(1),
    }
    return Case(y, lambda p, m: Normal(polynomial(p.beta) @ X.T + p.gamma @ Z.T, p.sigma), priors)


CASES = [
    partial(one_slope, 200, quadratic, slope=0, sd=0.15),
    partial(one_slope, 201, quadratic, slope=1.5, sd=0.85),
    partial(one_slope, 202, cubic, slope=0.2, sd=0.5),
    partial(one_slope, 203, cubic, slope=1.6, sd=1.2),
    partial(two_slopes, 204, slopes=[0.25, 0], slab=normal(0, 2)),
    partial(two_slopes, 205, slopes=[-0.6, 1.2], slab=uniform(-3, 3)),
    partial(many_slopes, 206, quadratic, [1.2, 0.35, 0, 0], covariates=2, inclusion=0.5),
    partial(many_slopes, 207, cubic, [1.5, -0.3, 0], covariates=2, inclusion=(2, 3)),
]
