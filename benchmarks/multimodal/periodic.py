"""Sinusoids of unknown frequency, on simulated data."""

from functools import partial

import numpy as np

from benchmarks.multimodal.case import (
    Case,
    Normal,
    SpikeSlab,
    half_normal,
    log_normal,
    normal,
    uniform,
)


def frequency(seed, amplitude, span):
    """A selectable frequency. Times in two bursts give its peak high side lobes."""
    rng = np.random.default_rng(seed)
    t = np.r_[rng.uniform(0, 0.6, 10), span + rng.uniform(0, 0.6, 30)]
    y = rng.normal(amplitude * np.sin(2.2 * t))
    priors = {"omega": SpikeSlab(normal(0, 3))}
    return Case(y, lambda p, m: Normal(amplitude * m.sin(p.omega * t), 1.0), priors)


def amplitude(seed, size):
    """A selectable amplitude. Half a turn of the phase changes its sign."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-10, 10, 40)
    y = rng.normal(size * np.sin(1.7 * t + 1))
    priors = {
        "a": SpikeSlab(normal(0.5, 2)),
        "omega": uniform(0.3, 4),
        "phase": uniform(-np.pi, np.pi),
        "sigma": half_normal(2),
    }
    return Case(y, lambda p, m: Normal(p.a * m.sin(p.omega * t + p.phase), p.sigma), priors)


def two_sinusoids(seed, first, second):
    """Either term can take either signal, though their priors differ."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-6, 6, 40)
    y = rng.normal(first * np.sin(1.2 * t + 0.5) + second * np.sin(2.9 * t - 1))
    priors = {
        "a1": SpikeSlab(half_normal(2)),
        "a2": SpikeSlab(half_normal(1.2)),
        "omega1": uniform(0.5, 3.5),
        "omega2": uniform(0.8, 4),
        "phase1": uniform(-np.pi, np.pi),
        "phase2": uniform(-np.pi, np.pi),
        "intercept": normal(0, 1),
        "sigma": log_normal(1, 0.5),
    }

    def likelihood(p, m):
        waves = p.a1 * m.sin(p.omega1 * t + p.phase1) + p.a2 * m.sin(p.omega2 * t + p.phase2)
        return Normal(p.intercept + waves, p.sigma)

    return Case(y, likelihood, priors)


def aliasing(seed, size, jitter, trend):
    """Nearly whole times, at which the frequencies ω, 2π − ω and 2π + ω look alike."""
    rng = np.random.default_rng(seed)
    t = np.arange(-15, 15) + rng.normal(0, jitter, 30)
    y = rng.normal(size * np.cos(1.3 * t) + trend * t / 10)
    priors = {
        "a": SpikeSlab(uniform(0, 5)),
        "b": SpikeSlab(normal(0, 1)),
        "omega": half_normal(5),
    }
    return Case(y, lambda p, m: Normal(p.a * m.cos(p.omega * t) + p.b * t / 10, 1.0), priors)


CASES = [
    partial(frequency, 100, amplitude=0.6, span=6),
    partial(frequency, 101, amplitude=2.2, span=12),
    partial(amplitude, 102, size=0.85),
    partial(amplitude, 103, size=3.5),
    partial(two_sinusoids, 104, first=1.4, second=0.6),
    partial(two_sinusoids, 105, first=2.6, second=1.7),
    partial(aliasing, 106, size=0.9, jitter=0.03, trend=0),
    partial(aliasing, 107, size=2.8, jitter=0.008, trend=0.6),
]
