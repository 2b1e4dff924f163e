"""The acceptance rules of Metropolis et al. (1953) and Barker (1965), and proposal helpers."""

import math

import numpy as np

from pymc_moms.numerics.jit import inline

TARGET_RATE = 0.44
"""The acceptance rate toward which a one-dimensional random walk is tuned."""
DECAY = 0.75
"""The exponent of the Robbins-Monro gain: φ in van den Bergh, Clyde, Raftery and Marsman."""


@inline
def probability(log_ratio: float, barker: bool) -> float:
    """The acceptance probability: ``min(1, r)``, or Barker's ``r / (1 + r)``; 0 if r is NaN."""
    if math.isnan(log_ratio):
        return 0.0
    return 1.0 / (1.0 + math.exp(-log_ratio)) if barker else math.exp(min(log_ratio, 0.0))


@inline
def accept(log_ratio: float, barker: bool, rng: np.random.Generator) -> bool:
    """Decide at random whether to accept a proposal with this log acceptance ratio."""
    return rng.random() < probability(log_ratio, barker)


@inline
def normal_log_density(value: float, mean: float, sd: float) -> float:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd) - 0.5 * math.log(2 * math.pi)


@inline
def choose(count: int, rng: np.random.Generator) -> int:
    """A uniform whole number below `count`."""
    return int(rng.random() * count)
