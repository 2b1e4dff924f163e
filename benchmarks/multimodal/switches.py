"""Subspaces whose shared parameters lie far apart, and change points, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    Case,
    Negative,
    Normal,
    SpikeSlab,
    Subspaces,
    half_normal,
    log_normal,
    normal,
    uniform,
)


def decay(seed, laws, blend, sd, effects=()):
    """Curves that share a height and a rate. `blend` is the power law's share in the data."""
    rng = np.random.default_rng(seed)
    t, X = rng.uniform(4, 16, 30), rng.normal(size=(30, len(effects)))
    curve = blend * 12 * t**-0.8 + (1 - blend) * 5.2 * np.exp(-0.095 * t)
    y = rng.normal(curve + X @ np.array(effects), sd)
    priors = {
        "law": Subspaces({label: number for number, label in enumerate(laws)}),
        "height": log_normal(8, 1),
        "rate": log_normal(0.3, 1.2),
        "sigma": half_normal(0.5),
    }
    if effects:
        priors["beta"] = SpikeSlab(normal(0, 0.5), len(effects))

    def likelihood(p, m):
        curves = {
            "power": m.exp(-p.rate * np.log(t)),
            "exponential": m.exp(-p.rate * t),
            "hyperbolic": 1 / (1 + p.rate * t),
        }
        shape = curves[laws[0]]
        for number, label in enumerate(laws[1:], 1):
            shape = m.where(p.law > number - 0.5, curves[label], shape)
        return Normal(p.height * shape + (p.beta @ X.T if effects else 0), p.sigma)

    return Case(y, likelihood, priors)


def sign(seed, slope):
    """A mean c + a exp(k x) for a straight line, so that a and c change sign with k."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, 40)
    y = rng.normal(slope * x, 0.7)
    size = half_normal(0.7)
    priors = {
        "k": Subspaces({"negative": Negative(size), "zero": 0, "positive": size}),
        "a": normal(0, 3),
        "c": normal(0, 3),
        "sigma": half_normal(1),
    }
    return Case(y, lambda p, m: Normal(p.c + p.a * m.exp(p.k * x), p.sigma), priors)


def change_point(seed, height, width=None):
    """One selectable jump, where the data rise and fall again. Without a `width` it is abrupt."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 10, 48)
    y = rng.normal(height * ((t > 3.3) & (t < 6.7)), 0.5)
    priors = {"jump": SpikeSlab(normal(0, 2)), "tau": uniform(0, 10), "level": normal(0, 2)}

    def likelihood(p, m):
        if width is None:
            return Normal(m.where(t < p.tau, p.level, p.level + p.jump), 0.5)
        return Normal(p.level + p.jump * (1 + m.tanh((t - p.tau) / width)) / 2, 0.5)

    return Case(y, likelihood, priors)


TWO, THREE = ["power", "exponential"], ["power", "exponential", "hyperbolic"]

CASES = [
    partial(decay, 600, TWO, blend=0.5, sd=0.1),
    partial(decay, 601, THREE, blend=1, sd=0.08),
    partial(decay, 602, TWO, blend=0.2, sd=0.08, effects=[0.3]),
    partial(decay, 603, THREE, blend=0.6, sd=0.15, effects=[0.1, 0, 0]),
    partial(sign, 604, slope=0.45),
    partial(sign, 605, slope=2),
    partial(change_point, 606, height=2.5, width=0.3),
    partial(change_point, 607, height=1.3),
]
