"""Normal mixtures, whose components can exchange roles, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    Case,
    Mixture,
    Normal,
    SpikeSlab,
    log_normal,
    normal,
    uniform,
)


def shift(seed, distance):
    """Two components a selectable distance apart. Exchanging them changes its sign."""
    rng = np.random.default_rng(seed)
    y = rng.normal(distance * (np.arange(50) < 17))
    priors = {
        "delta": SpikeSlab(normal(2, 5)),
        "mu": normal(0, 5),
        "weight": uniform(0.1, 0.9),
        "sigma": log_normal(1, 0.4),
    }

    def likelihood(p, m):
        components = [Normal(p.mu + p.delta, p.sigma), Normal(p.mu, p.sigma)]
        return Mixture([p.weight, 1 - p.weight], components)

    return Case(y, likelihood, priors)


def regressions(seed, slopes):
    """Two lines, each with its own selectable slope, intercept and noise."""
    rng = np.random.default_rng(seed)
    x, first = rng.normal(size=50), np.arange(50) < 22
    y = rng.normal(np.where(first, *slopes) * x, np.where(first, 0.4, 0.6))
    priors = {
        "b1": SpikeSlab(normal(0, 2)),
        "b2": SpikeSlab(normal(0.5, 1.5)),
        "a1": normal(0, 1),
        "a2": normal(0, 1),
        "sigma1": log_normal(0.5, 0.4),
        "sigma2": log_normal(0.6, 0.4),
        "weight": uniform(0.2, 0.8),
    }

    def likelihood(p, m):
        lines = [Normal(p.a1 + p.b1 * x, p.sigma1), Normal(p.a2 + p.b2 * x, p.sigma2)]
        return Mixture([p.weight, 1 - p.weight], lines)

    return Case(y, likelihood, priors)


def three_components(seed, centres):
    """Two selectable shifts from a third component. Unequal weights rank the six labellings."""
    rng = np.random.default_rng(seed)
    y = rng.normal(np.repeat(centres, [17, 15, 13]))
    priors = {
        "delta1": SpikeSlab(normal(0, 6)),
        "delta2": SpikeSlab(normal(0, 6)),
        "mu": normal(0, 5),
        "sigma": log_normal(1, 0.4),
    }

    def likelihood(p, m):
        means = [p.mu, p.mu + p.delta1, p.mu + p.delta2]
        return Mixture([0.4, 0.33, 0.27], [Normal(mean, p.sigma) for mean in means])

    return Case(y, likelihood, priors)


def bump(seed, counts):
    """One bump of selectable weight on a wide background, where the data have two."""
    rng = np.random.default_rng(seed)
    sizes = [30, *counts]
    y = rng.normal(np.repeat([0, -3, 4], sizes), np.repeat([3, 0.08, 0.5], sizes))
    priors = {
        "weight": SpikeSlab(uniform(0, 0.6)),
        "mu": uniform(-8, 8),
        "sigma": log_normal(0.25, 0.8),
    }

    def likelihood(p, m):
        weight = 0.001 + p.weight  # A weight of exactly 0 would have no finite gradient.
        return Mixture([weight, 1 - weight], [Normal(p.mu, p.sigma), Normal(0.0, 3.0)])

    return Case(y, likelihood, priors)


CASES = [
    partial(shift, 500, distance=3.6),
    partial(shift, 501, distance=8),
    partial(regressions, 502, slopes=[1, 0]),
    partial(regressions, 503, slopes=[2.5, -1.5]),
    partial(three_components, 504, centres=[0, 0.5, 4.5]),
    partial(three_components, 505, centres=[-6, 0, 7]),
    partial(bump, 506, counts=[4, 5]),
    partial(bump, 507, counts=[13, 20]),
]
