"""Monte Carlo estimates, with standard errors that allow for the draws that estimates share.

Estimates that rest on the same draws are correlated, so their variances do not add. Each therefore
keeps the *influence* of its draws: their terms in the first-order expansion of its error (the delta
method). Influences do add, and `Estimate.error` turns them into a standard error. Different runs
are taken as independent, even a chain and one that has inherited some of its draws.
"""

import abc
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

BATCH = 8
"""The number of successive draws whose influence is kept as one sum."""


class DrawIndex(NamedTuple):
    """The run that some draws come from, and their positions in it.

    The run is a `Run` if it can be made longer, and otherwise any object that stands for it.
    """

    run: Hashable
    positions: np.ndarray


class Run(abc.ABC):
    """A sequence of draws, independent of other runs, that the scheduler can make longer."""

    size: int
    """The number of draws that estimates use."""

    @abc.abstractmethod
    def grow(self, size: int) -> None:
        """Make more draws, until there are at least `size`."""

    def cost(self, size: float) -> float:
        """The work that growing to `size` would take, in draws of a chain."""
        return max(size - self.size, 0)

    @property
    def index(self) -> DrawIndex:
        """The positions of the draws that estimates use."""
        return DrawIndex(self, np.arange(self.size))


@dataclass(frozen=True)
class Estimate:
    """A number, with the influence of each batch of each run. It is NaN if it cannot be trusted."""

    value: float
    influence: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Estimate") -> "Estimate":
        influence = dict(self.influence)
        for run, theirs in other.influence.items():
            short, long = sorted((influence.get(run, theirs[:0]), theirs), key=len)
            influence[run] = np.concatenate([short + long[: len(short)], long[len(short) :]])
        return Estimate(self.value + other.value, influence)

    def __neg__(self) -> "Estimate":
        return self.transformed(-self.value, -1.0)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -other

    def transformed(self, value: float, slope: float) -> "Estimate":
        """A function of this estimate, given the function's value and derivative here."""
        return Estimate(value, {run: slope * each for run, each in self.influence.items()})

    @cached_property
    def variances(self) -> dict[Hashable, float]:
        """The part of the variance that each run contributes, allowing for autocorrelation."""
        return {run: _variance_of_sum(each) for run, each in self.influence.items()}

    @property
    def trusted(self) -> bool:
        return not math.isnan(self.value)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error."""
        return math.sqrt(sum(self.variances.values())) if self.trusted else math.inf


UNKNOWN = Estimate(math.nan)

LazyEstimate = Callable[[], Estimate]
"""A function that computes an estimate from the draws so far. Call it again after runs grow."""


def _variance_of_sum(series: np.ndarray) -> float:
    """The variance of the sum of a stationary series, by Geyer's (1992) monotone sequence."""
    spectrum = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    covariance = np.fft.irfft(spectrum)[: 2 * max(len(series) // 2, 1)]
    pairs = np.maximum(np.minimum.accumulate(covariance[::2] + covariance[1::2]), 0.0)
    return float(max(2 * pairs.sum() - covariance[0], covariance[0]))


def with_error(value: float, error: float) -> Estimate:
    """An estimate with this standard error, independent of every other."""
    return Estimate(value, {object(): np.array([error])})


def log_mean(values: np.ndarray, index: DrawIndex, unseen: float = 1.0) -> Estimate:
    """The log of the mean of numbers that are not negative, one for each draw.

    The error allows for so many `unseen` draws of 0: equal values get 1 / n by default, and not 0.
    """
    total = values.sum()
    if not total > 0:
        return UNKNOWN
    influence = np.bincount(index.positions // BATCH, values / total - 1 / len(values))
    influence[-1] += unseen / len(values)
    return Estimate(math.log(total / len(values)), {index.run: influence})


def log_mean_weight(log_weights: np.ndarray, index: DrawIndex, least_ess: float) -> Estimate:
    """The log of an importance sampling estimate, unless its effective sample size is too small."""
    if not (log_weights > -np.inf).any():
        return UNKNOWN
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 >= least_ess * (weights @ weights):
        return UNKNOWN
    return Estimate(float(log_weights.max())) + log_mean(weights, index)


def log_sum_exp(parts: Sequence[Estimate]) -> Estimate:
    """The log of the sum of quantities that are given as logs."""
    total = float(logsumexp([each.value for each in parts]))
    shares = (each.transformed(0.0, math.exp(each.value - total)) for each in parts)
    return sum(shares, Estimate(total))


def log_expit(log_odds: Estimate) -> Estimate:
    """The log probability of an event that has these log odds."""
    return log_odds.transformed(-np.logaddexp(0, -log_odds.value), expit(-log_odds.value))
