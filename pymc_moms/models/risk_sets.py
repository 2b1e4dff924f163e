"""Cox's (1972) partial likelihood, with Efron's (1977) treatment of ties.

At a time with D events whose hazards add up to T, while the others at risk have S, the likelihood
is the product of the events' hazards over that of S + T (1 − k / D), for k from 0 to below D.

The sums S are cumulative sums and never differences, which would lose a small hazard beside a large
one that has left. A row is at risk over a range of event times. The range is cut at an *anchor*,
and all the pieces on one side of an anchor share a *run*: one cumulative sum, from its far end in.
Without start times each stratum is one run. With them, an event time is in at most log₂ m runs.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.gradient import zero_grad

from pymc_moms.priors.graphs import Tensor

_SAME_TIME = 1e-10
"""Times that differ by less than this share are tied: rounding in their computation parted them."""
_LOG_LARGEST, _SMALLEST = 600.0, 1e-290
"""The hazards are scaled to use the whole range of a float. A sum that underflows all the same is
raised to `_SMALLEST`, so that the likelihood is too low there, and not infinite."""
_PLAIN_TIES, _NODES = 32, 8


class Spells(NamedTuple):
    """For each row: at risk after `start` and up to `stop`, where `event` is 1 or 0."""

    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    weight: np.ndarray

    def ranks(self) -> np.ndarray:
        """The starts and the stops as two rows of ranks, equal where the times are tied."""
        times, which = np.unique(np.r_[self.start, self.stop], return_inverse=True)
        apart = np.diff(times) > _SAME_TIME * np.abs(times[1:])
        return np.r_[0, np.cumsum(apart)][which].reshape(2, -1)


class _Runs:
    """Sums over ranges: for each event time, of the values whose range from `low` holds it.

    `high` is past a range's end, and `first` is the first time of its stratum.
    """

    def __init__(self, low: np.ndarray, high: np.ndarray, first: np.ndarray, times: int) -> None:
        # The anchor is the roundest binary number in the range, counting from `first`.
        before, last = low - first - 1, high - first - 1
        bits = np.frexp(np.where(before < 0, 2 * last + 1, before ^ last))[1].astype(np.int64) - 1
        anchor = first + (last >> bits.clip(0) << bits.clip(0)) * (before >= 0)
        lengths = np.r_[high - anchor, anchor - low] * np.tile(high > low, 2)
        used = np.flatnonzero(lengths)
        keys, run = np.unique(np.r_[2 * anchor, 2 * anchor + 1][used], return_inverse=True)
        longest = np.zeros(len(keys), np.int64)
        np.maximum.at(longest, run, lengths[used])

        # Runs of about the same length are the rows of one matrix, and end at its right edge.
        self.shapes: list[tuple[int, int]] = []
        classes, end, self.size = np.ceil(np.log2(longest) / 2), np.zeros_like(longest), 0
        for members in (classes == each for each in np.unique(classes)):
            count, width = int(members.sum()), int(longest[members].max())
            end[members] = self.size + width * np.arange(1, count + 1)
            self.shapes.append((count, width))
            self.size += count * width
        self.sources, self.entries = used % len(low), end[run] - lengths[used]
        owner, distance = _enumerate(longest)
        self.cells, self.times = end[owner] - 1 - distance, times
        self.targets = keys[owner] // 2 + np.where(keys[owner] % 2, -1 - distance, distance)

    def sums(self, values: Tensor) -> Tensor:
        if not self.shapes:
            return pt.zeros((*values.type.shape[:-1], self.times))
        cells = _add_up(values[..., self.sources], self.entries, self.size, values)
        lead, parts, end = values.type.shape[:-1], [], 0
        for count, width in self.shapes:
            matrix = cells[..., end : (end := end + count * width)].reshape((*lead, count, width))
            parts.append(matrix.cumsum(axis=-1).reshape((*lead, count * width)))
        found = pt.concatenate(parts, axis=-1)[..., self.cells]
        return _add_up(found, self.targets, self.times, values)


def _enumerate(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _add_up(values: Tensor, places: np.ndarray, size: int, like: Tensor) -> Tensor:
    """The sum of the values in each of so many places, with the leading axes of `like`."""
    return pt.zeros((*like.type.shape[:-1], size), "float64")[..., places].inc(values)


@functools.cache
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a sum over 0, ..., count − 1, from Gram's polynomials."""
    k = np.arange(1.0, min(count, _NODES))
    beside = np.sqrt(k**2 * (float(count) ** 2 - k**2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = scipy.linalg.eigh(np.diag(beside, -1))
    return (count - 1) / 2 + nodes, count * vectors[0] ** 2


def _efron_terms(events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each factor of the denominator: its time, its share 1 − k / D, and its power.

    If D is not whole, the last factor has the remainder as its power. If D is large, the factors
    far from the last are summed by Gaussian quadrature, in blocks that double, to 12 digits.
    """
    counts = np.ceil(events).astype(np.int64)
    time, back = _enumerate(np.minimum(counts, _PLAIN_TIES))
    k = counts[time] - 1.0 - back
    terms = [(time, k, np.minimum(events[time] - k, 1))]
    for each in np.flatnonzero(counts > _PLAIN_TIES):
        end = int(counts[each]) - _PLAIN_TIES
        while end:
            size = min(end, int(counts[each]) - end)
            nodes, weights = _gauss_rule(size)
            terms.append((np.full(len(nodes), each), (end := end - size) + nodes, weights))
    time, k, power = map(np.concatenate, zip(*terms))
    order = np.argsort(time, kind="stable")
    return time[order], ((events[time] - k) / events[time])[order], power[order]


class RiskSets:
    """Who is at risk at each event. A predictor's last axis is the rows; draws may come first.

    `time`, `stratum` and `power` describe the factors of the denominator, by stratum and time.
    """

    def __init__(self, spells: Spells) -> None:
        ranks, stratum = spells.ranks(), spells.stratum.astype(np.int64)
        base = stratum * (ranks.max() + 1)
        died = spells.event > 0
        keys, example = np.unique((base + ranks[1])[died], return_index=True)
        low, high = np.searchsorted(keys, base + ranks, side="right")
        self._rows = rows = np.flatnonzero(high > low)  # The others are at risk at no event.
        self._died, self._times = np.flatnonzero(died[rows]), len(keys)
        self._when, self._weight = high[died] - 1, spells.weight[rows]
        first = np.searchsorted(keys, base[rows])
        self._others = _Runs(low[rows], (high - died)[rows], first, len(keys))
        events = np.bincount(self._when, spells.weight[died])
        self._time, self._share, self.power = _efron_terms(events)
        self.time = spells.stop[died][example][self._time]
        self.stratum = stratum[died][example][self._time]
        strata, one, self._own = np.unique(stratum[rows], return_index=True, return_inverse=True)
        self._examples, self._of_factor = rows[one], np.searchsorted(strata, self.stratum)

    def _scaled(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A level for each stratum; and less that level, the log hazards and the log factors."""
        predictor, several = predictor.astype("float64"), len(self._examples) > 1
        own = predictor[..., self._rows]
        level: Tensor = predictor[..., self._examples] if several else 0.0
        largest = (own - level[..., self._own] if several else own).max(axis=-1, keepdims=True)
        level = zero_grad(level + largest - _LOG_LARGEST)  # It cancels from the likelihood.
        log_hazard = own - (level[..., self._own] if several else level)
        shape = (*predictor.type.shape[:-1], len(self._rows))
        hazard = pt.specify_shape(self._weight * pt.exp(log_hazard), shape)
        tied = _add_up(hazard[..., self._died], self._when, self._times, hazard)
        factors = self._others.sums(hazard)[..., self._time] + self._share * tied[..., self._time]
        return level, log_hazard, pt.log(factors + _SMALLEST)

    def log_likelihood(self, predictor: Tensor) -> Tensor:
        """The log partial likelihood."""
        _, log_hazard, log_factors = self._scaled(predictor)
        events = self._weight[self._died] * log_hazard[..., self._died]
        return events.sum(axis=-1) - (self.power * log_factors).sum(axis=-1)

    def log_increments(self, predictor: Tensor) -> Tensor:
        """By factor, the log step in Breslow's estimate of the cumulative hazard at predictor 0."""
        level, _, log_factors = self._scaled(predictor)
        return np.log(self.power) - log_factors - level[..., self._of_factor]
