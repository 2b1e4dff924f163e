"""Logs of ratios of normalizing constants, with errors that stay right when they are combined."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

BATCH = 8
"""Successive draws whose influence is kept as one sum."""


class Places(NamedTuple):
    """Where some draws lie in the run that made them."""

    run: Hashable
    positions: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Places":
        return Places(self.run, self.positions[which])


def new_places(count: int) -> Places:
    return Places(object(), np.arange(count))


@dataclass(frozen=True)
class Estimate:
    """A number, and by run each batch's share of its error, to first order.

    Estimates that rest on the same draws have correlated errors, so what adds up is the influence
    of those draws, and not the variance. The value is NaN if it cannot be trusted.
    """

    value: float
    influence: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Estimate") -> "Estimate":
        influence = dict(self.influence)
        for run, theirs in other.influence.items():
            short, long = sorted((influence.get(run, theirs[:0]), theirs), key=len)
            influence[run] = np.concatenate([short + long[: len(short)], long[len(short) :]])
        return Estimate(self.value + other.value, influence)

    def __neg__(self) -> "Estimate":
        return self.through(-self.value, -1.0)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -other

    def through(self, value: float, slope: float) -> "Estimate":
        """A function of this estimate, given its value and its derivative here."""
        return Estimate(value, {run: slope * each for run, each in self.influence.items()})

    @cached_property
    def variances(self) -> dict[Hashable, float]:
        return {run: _variance_of_sum(each) for run, each in self.influence.items()}

    @property
    def trusted(self) -> bool:
        return not math.isnan(self.value)

    @property
    def error(self) -> float:
        return math.sqrt(sum(self.variances.values())) if self.trusted else math.inf


UNKNOWN = Estimate(math.nan)


def _variance_of_sum(series: np.ndarray) -> float:
    """For a stationary series of mean 0, by Geyer's initial monotone sequence."""
    spectrum = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    covariance = np.fft.irfft(spectrum)[: 2 * max(len(series) // 2, 1)]
    pairs = np.maximum(np.minimum.accumulate(covariance[::2] + covariance[1::2]), 0.0)
    return float(max(2 * pairs.sum() - covariance[0], covariance[0]))


def log_mean(values: np.ndarray, places: Places) -> Estimate:
    """The log of the mean of numbers that are not negative, one for each draw."""
    total = values.sum()
    if not total > 0:
        return UNKNOWN
    influence = np.bincount(places.positions // BATCH, values / total - 1 / len(values))
    influence[-1] += 1 / len(values)  # Draws that are all alike do not prove that the next is.
    return Estimate(math.log(total / len(values)), {places.run: influence})


def log_sum(parts: Sequence[Estimate]) -> Estimate:
    """The log of the sum of quantities that are given as logs."""
    total = float(logsumexp([each.value for each in parts]))
    shares = (each.through(0.0, math.exp(each.value - total)) for each in parts)
    return sum(shares, Estimate(total))


def log_chance(log_odds: Estimate) -> Estimate:
    """From an event's log odds to its log probability."""
    return log_odds.through(-np.logaddexp(0, -log_odds.value), expit(-log_odds.value))


class Bridge(NamedTuple):
    log_ratio: Estimate
    overlap: float
    """About how many of the draws could have come from either side."""


def bridge(forward: np.ndarray, start: Places, backward: np.ndarray, end: Places) -> Bridge:
    """The log ratio of the end's normalizing constant to the start's (Meng and Wong, 1996).

    `forward` holds the log Hastings ratio of a move from each of the start's draws to the end, and
    `backward` that of its reverse from each of the end's.
    """
    forward, backward = (np.where(each < np.inf, each, -np.inf) for each in (forward, backward))
    finite = np.r_[forward[forward > -np.inf], -backward[backward > -np.inf]]
    if not (forward > -np.inf).any() or not (backward > -np.inf).any():
        return Bridge(UNKNOWN, 0.0)

    def balance(level: float) -> float:
        return expit(forward - level).sum() - expit(backward + level).sum()

    level = brentq(balance, finite.min() - 40, finite.max() + 40, xtol=1e-6, maxiter=2000)
    there, back = expit(forward - level), expit(backward + level)
    log_ratio = Estimate(level) + log_mean(there, start) - log_mean(back, end)
    return Bridge(log_ratio, float(there @ (1 - there) + back @ (1 - back)))
