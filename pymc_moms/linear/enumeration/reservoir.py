"""The two lists of models that an enumeration stores: the most probable ones, and a sample.

In a priority sample (Duffield, Lund and Thorup, 2007), a model's key is its weight over a uniform
number. The sample holds every heavy model, and stands for the rest without bias. The uniform number
is a hash of the model, so neither list depends on how the work was split.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.lanes import numbers

KEY, LOG_WEIGHT, LOG_BAYES_FACTOR, UNEXPLAINED = range(4)  # Columns of `Reservoir.values`.


class Reservoir(NamedTuple):
    """The models with the largest keys so far, in room for twice as many as are wanted."""

    masks: np.ndarray
    """A bit for each term of each model."""
    values: np.ndarray
    used: np.ndarray
    threshold: np.ndarray
    """No model with a key at or below this can be among those wanted."""


def new_reservoir(wanted: int, words: int) -> Reservoir:
    masks, values = np.empty((2 * wanted + 2, words), np.int64), np.empty((2 * wanted + 2, 4))
    return Reservoir(masks, values, np.zeros(1, np.int64), np.full(1, -np.inf))


@inline
def priority(log_weight: float, bits: int, threshold: float) -> float:
    """The log key in the sample of a model with this hash; −inf if clearly below `threshold`."""
    bits = (bits ^ (bits >> 31)) * 0x3C79AC492BA7B653
    bits = (bits ^ (bits >> 29)) * 0x1C69B3F74AC4AE35
    uniform = (((bits >> 11) & ((1 << 52) - 1)) + 0.5) * 2.0**-52
    gap = threshold - log_weight
    if gap > 0 and uniform * (1 + gap * (1 + gap * (0.5 + gap / 6))) > 1:
        return -math.inf
    return log_weight - math.log(uniform)


@kernel
def offer(
    kept: Reservoir, key: float, path: np.ndarray, added: np.ndarray, values: tuple[float, ...]
) -> None:
    """Add a model if its key is above the threshold. Its terms are in two lists, padded with −1."""
    if not key > kept.threshold[0]:
        return
    row, mask = numbers(kept.values, kept.used[0]), numbers(kept.masks, kept.used[0])
    row[KEY] = key
    row[LOG_WEIGHT], row[LOG_BAYES_FACTOR], row[UNEXPLAINED] = values
    for word in range(kept.masks.shape[1]):
        mask[word] = 0
    for i in range(len(path) + len(added)):
        term = path[i] if i < len(path) else added[i - len(path)]
        if term >= 0:
            mask[term >> 6] |= 1 << (term & 63)
    kept.used[0] += 1
    if kept.used[0] == len(kept.values):
        _prune(kept)


@kernel
def _prune(kept: Reservoir) -> None:
    """Raise the threshold, by bisection, until between a half and two thirds are left."""
    room, low, high = len(kept.values), math.inf, -math.inf
    for i in range(room):
        key = numbers(kept.values, i)[KEY]
        low, high = min(low, key), max(high, key)
    for _ in range(80):
        middle, above = 0.5 * (low + high), 0
        for i in range(room):
            above += numbers(kept.values, i)[KEY] > middle
        low, high = (middle, high) if 2 * above >= room else (low, middle)
        if room <= 2 * above <= 4 * room / 3:
            break
    count = 0
    for i in range(room):
        key = numbers(kept.values, i)[KEY]
        tied = key <= high  # Only equal keys end the search early with too many.
        if key > low and not (tied and 3 * count > 2 * room):
            for k in range(4):
                numbers(kept.values, count)[k] = numbers(kept.values, i)[k]
            for word in range(kept.masks.shape[1]):
                numbers(kept.masks, count)[word] = numbers(kept.masks, i)[word]
            count += 1
    kept.used[0], kept.threshold[0] = count, low


class Models(NamedTuple):
    """Rows taken out of a `Reservoir`."""

    masks: np.ndarray
    values: np.ndarray


def largest(lists: list[Models], wanted: int) -> Models:
    """The models with the largest keys, in no order."""
    masks, values = (np.concatenate(each) for each in zip(*lists))
    if len(values) <= wanted:
        return Models(masks, values)
    chosen = np.argpartition(-values[:, KEY], wanted)[:wanted]
    return Models(masks[chosen], values[chosen])


def contents(kept: Reservoir, wanted: int) -> Models:
    return largest([Models(kept.masks[: kept.used[0]], kept.values[: kept.used[0]])], wanted)
