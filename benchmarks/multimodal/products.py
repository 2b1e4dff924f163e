"""Products of unknowns, whose signs the data tell only jointly, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    Case,
    Normal,
    SpikeSlab,
    half_normal,
    log_normal,
    normal,
)


def product(seed, slope, second):
    """A slope a b. The priors are off centre, so the two branches have unequal mass."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=40)
    y = rng.normal(slope * x)
    priors = {"a": SpikeSlab(normal(0.3, 1)), "b": second}
    return Case(y, lambda p, m: Normal(p.a * p.b * x, 1.0), priors)


def ratio(seed, first, second):
    """A mean a (x1 + b x2). If x1 matters little, a is small and b is large, of either sign."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, 40))
    y = rng.normal(first * x1 + second * x2)
    priors = {"a": SpikeSlab(normal(0, 1)), "b": SpikeSlab(normal(0, 8)), "sigma": half_normal(2)}
    return Case(y, lambda p, m: Normal(p.a * (x1 + p.b * x2), p.sigma), priors)


def mediation(seed, indirect, covariate):
    """Ten noisy readings of a mediator a x, and thirty of an outcome a b x + c z."""
    rng = np.random.default_rng(seed)
    outcome = np.arange(40) >= 10
    x, z = rng.normal(size=40), rng.normal(size=40) * outcome
    sd = np.where(outcome, 0.7, 4.0)
    y = rng.normal(np.where(outcome, indirect, 0.8) * x + covariate * z, sd)
    priors = {name: SpikeSlab(normal(0, 1)) for name in "abc"}
    return Case(y, lambda p, m: Normal(p.a * m.where(outcome, p.b, 1.0) * x + p.c * z, sd), priors)


def bilinear(seed, left, right):
    """A matrix of interactions of rank one, which is the same if both its factors change sign."""
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(40, len(left))), rng.normal(size=(40, len(right)))
    y = rng.normal((X @ left) * (Z @ right))
    priors = {
        "u": SpikeSlab(normal(0, 1), len(left)),
        "v": normal(0.3, 1, len(right)),
        "intercept": normal(0, 1),
        "sigma": log_normal(1, 0.5),
    }
    return Case(y, lambda p, m: Normal(p.intercept + (p.u @ X.T) * (p.v @ Z.T), p.sigma), priors)


CASES = [
    partial(product, 300, slope=0.6, second=SpikeSlab(normal(0.5, 2))),
    partial(product, 301, slope=1.8, second=normal(0.5, 1.5)),
    partial(ratio, 302, first=0, second=0.7),
    partial(ratio, 303, first=-0.1, second=2),
    partial(mediation, 304, indirect=0.45, covariate=0),
    partial(mediation, 305, indirect=1.4, covariate=0.4),
    partial(bilinear, 306, left=[0.8, 0], right=[0.8, -0.5, 0.3]),
    partial(bilinear, 307, left=[1.5, 0.5, 0], right=[1, 0.7, -0.6, 0.4, 0]),
]
