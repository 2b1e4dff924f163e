"""A depth-first walk over subsets of the terms, which sums the posterior as it goes.

It takes `LANES` parts at a time, and each step visits one model of each. Sums stay in their lanes
for as long as the lanes differ in the term, column or size that they belong to.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.enumeration.parts import Parts, Tree
from pymc_moms.linear.enumeration.reservoir import Reservoir, new_reservoir, offer, priority
from pymc_moms.linear.enumeration.stack import (
    DEPTH,
    ENTRIES,
    FIRST,
    HASH,
    INCLUDED,
    INSIDE,
    LEVEL_MASS,
    LOG_ODDS,
    MASS,
    OPEN,
    SECOND,
    SHIFT,
    SIZE,
    TERM,
    WIDTH,
    Stack,
    dot,
    push,
    shorten,
    start,
)
from pymc_moms.linear.enumeration.table import Table, look_up
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.lanes import (
    LANES,
    Pointer,
    any_lane,
    exp,
    filled,
    lanes,
    new_lanes,
    numbers,
    total,
    where,
)


class Sums(NamedTuple):
    """Sums of prior weight times Bayes factor, in units of ``exp(scalars[REFERENCE])``."""

    inside: np.ndarray
    outside: np.ndarray
    """By term, over the models with it and over those without it."""
    first: np.ndarray
    second: np.ndarray
    """By column, weighted by the coefficient's first and second moments."""
    by_size: np.ndarray
    pairs: np.ndarray
    scalars: np.ndarray


# Entries of `Sums.scalars`: the log unit, the models visited, and the dependent sets met.
REFERENCE, MODELS, DEFICIENT = range(3)

# Rows of `Output.found`: 1 − R², the table's v, the log weight, and the four values of `look_up`.
_UNEXPLAINED, _V, _LOG_WEIGHT, _LOG_BAYES_FACTOR, _LOST, _VARIANCE, _RESIDUAL = range(7)


class Output(NamedTuple):
    """What the walk fills."""

    sums: Sums
    flat: np.ndarray
    """The array that holds all of `sums` but their scalars."""
    best: Reservoir
    sample: Reservoir
    found: np.ndarray
    """Scratch space for the present models, by lane."""


def new_output(tree: Tree, best: int, sample: int) -> Output:
    """Empty sums, and room for the `best` models and for a sample of this size."""
    terms, columns = len(tree.log_odds), len(tree.shift)
    lengths = (terms, terms, columns, columns, terms + 1, terms**2)
    flat = np.zeros(sum(lengths))
    sums = Sums._make(
        [*np.split(flat, np.cumsum(lengths[:-1])), np.array([tree.reference, 0, 0.0])]
    )
    top, drawn = (new_reservoir(size, terms // 64 + 1) for size in (best, sample))
    return Output(sums, flat, top, drawn, new_lanes(7))


@kernel
def _rescale(stack: Stack, flat: np.ndarray, factor: float) -> None:
    """Change the unit of all the sums."""
    for i in range(len(flat)):
        numbers(flat)[i] *= factor
    for level in range(len(stack.levels)):
        lanes(stack.levels, level)[MASS] *= factor
        lanes(stack.levels, level)[LEVEL_MASS] *= factor
    for depth in range(len(stack.depths)):
        lanes(stack.depths, depth)[FIRST] *= factor
        lanes(stack.depths, depth)[SECOND] *= factor
    for term in range(len(stack.terms)):
        lanes(stack.terms, term)[INSIDE] *= factor


@inline
def _weigh(tree: Tree, table: Table, levels: np.ndarray, level: int, found: np.ndarray) -> float:
    """Fill in the rest of `found` from 1 − R² and v. Returns the largest log weight."""
    top = -math.inf
    for lane in range(LANES):
        log_weight = numbers(levels, level, LOG_ODDS)[lane]
        if log_weight > -math.inf:
            size, width = numbers(levels, level, SIZE)[lane], numbers(levels, level, WIDTH)[lane]
            own = numbers(found, 0, lane)  # Its rows are `LANES` apart.
            values = look_up(table, int(width), own[LANES * _UNEXPLAINED], own[LANES * _V])
            for k in range(4):
                own[LANES * (_LOG_BAYES_FACTOR + k)] = values[k]
            log_weight += numbers(tree.size_weight)[int(size)]
            log_weight += 0.0 if tree.prior_only else values[0]
        numbers(found, _LOG_WEIGHT)[lane], top = log_weight, max(top, log_weight)
    return top


@inline
def _store(stack: Stack, paths: np.ndarray, level: int, out: Output) -> None:
    """Offer the present models to the two reservoirs."""
    found, best, sample = out.found, numbers(out.best.threshold), numbers(out.sample.threshold)
    for lane in range(len(paths)):
        log_weight, key = numbers(found, _LOG_WEIGHT)[lane], -math.inf
        if log_weight + 25 > sample[0]:
            bits = numbers(stack.hashes)[lane] ^ numbers(stack.shared, HASH)[level]
            key = priority(log_weight, bits, sample[0])
        if log_weight > best[0] or key > sample[0]:
            path, added = paths[lane], stack.shared[TERM, :level]
            log_bayes_factor = numbers(found, _LOG_BAYES_FACTOR)[lane]
            values = log_weight, log_bayes_factor, numbers(found, _UNEXPLAINED)[lane]
            offer(out.best, log_weight, path, added, values)
            offer(out.sample, key, path, added, values)


@inline
def _visit(tree: Tree, table: Table, stack: Stack, level: int, out: Output) -> None:
    """Add the models at this level to the sums, and leave their weights on the stack."""
    scalars, found, entries = (
        numbers(out.sums.scalars),
        lanes(out.found),
        numbers(stack.shared, ENTRIES)[0],
    )
    here, fitted = lanes(stack.levels, level), lanes(stack.vectors, level)
    left = dot(fitted, fitted, entries)
    left = found[_UNEXPLAINED] = where(left > 1e-32, where(left < 1, left, 1), 1e-32)
    found[_V] = 1 + table.mixing.rows * (1 - left) / left
    top = _weigh(tree, table, stack.levels, level, out.found)
    if top > scalars[REFERENCE]:  # The unit follows the largest weight, so that none overflows.
        _rescale(stack, out.flat, math.exp(scalars[REFERENCE] - top))
        scalars[REFERENCE] = top
    scalars[MODELS] += total(here[LOG_ODDS] > -math.inf)
    weight = here[MASS] = exp(found[_LOG_WEIGHT] - scalars[REFERENCE])
    here[LEVEL_MASS] += weight
    if any_lane(weight > tree.negligible):  # Add each slope's posterior moments within its model.
        found[_RESIDUAL] *= 1 / (table.mixing.rows - 3)
        for i in range(numbers(stack.shared, DEPTH)[level]):
            slope, column = fitted[entries + i], lanes(stack.depths, i)
            deviation = (slope - column[SHIFT]) - found[_LOST] * slope
            spread = found[_RESIDUAL] * lanes(stack.inverse, level)[i]
            spread += found[_VARIANCE] * (slope * slope)
            column[FIRST] += weight * deviation
            column[SECOND] += weight * (deviation * deviation + spread)


@inline
def _pop(starts: Pointer, stack: Stack, level: int, sums: Sums) -> None:
    """Leave the term that was added at this level, crediting it with all the models below."""
    added, below = numbers(stack.shared, TERM), lanes(stack.levels, level + 1)[MASS]
    term = added[level]
    lanes(stack.levels, level)[MASS] += below
    own = lanes(stack.terms, term)
    own[INSIDE] += below
    own[INCLUDED] *= 1 - own[OPEN]
    mass, pairs = total(below), numbers(sums.pairs, term * len(sums.inside))
    for i in range(level):
        pairs[added[i]] += mass
    for column in range(starts[term], starts[term + 1]):
        moments = lanes(stack.depths, numbers(stack.shared, DEPTH)[level] + column - starts[term])
        numbers(sums.first)[column] += total(moments[FIRST])
        numbers(sums.second)[column] += total(moments[SECOND])
        moments[FIRST] = moments[SECOND] = filled(0.0)


@kernel
def _collect(stack: Stack, lane: int, path: Pointer, first: int, sums: Sums) -> None:
    """Move what a lane has summed into the totals, once its part is done."""
    terms, inside, pairs = len(sums.inside), numbers(sums.inside), numbers(sums.pairs)
    mass, size = numbers(stack.levels, 0, MASS)[lane], int(numbers(stack.levels, 0, SIZE)[lane])
    for i in range(size):
        inside[path[i]] += mass
        for j in range(i):
            pairs[path[i] * terms + path[j]] += mass
    for term in range(first, terms):
        mass = _take(numbers(stack.terms, term, INSIDE), lane)
        inside[term] += mass
        for i in range(size):
            pairs[path[i] * terms + term] += mass
    for depth in range(numbers(stack.shared, DEPTH)[0]):
        mean = _take(numbers(stack.depths, depth, FIRST), lane)
        square = _take(numbers(stack.depths, depth, SECOND), lane)
        column = numbers(stack.members, depth)[lane]
        if column >= 0:
            numbers(sums.first)[column] += mean
            numbers(sums.second)[column] += square
    for level in range(min(len(stack.levels), terms + 1 - size)):
        numbers(sums.by_size)[size + level] += _take(numbers(stack.levels, level, LEVEL_MASS), lane)


@inline
def _take(values: Pointer, lane: int) -> float:
    value, values[lane] = values[lane], 0.0
    return value


@kernel
def _walk(tree: Tree, table: Table, stack: Stack, parts: Parts, row: int, out: Output) -> None:
    """Each turn tries to add `term` to the present models, or backs up when no term is left."""
    sums, terms, paths = out.sums, len(tree.log_odds), parts.paths[row : row + LANES]
    scalars, added, first = numbers(sums.scalars), numbers(stack.shared, TERM), terms
    for lane in range(len(paths)):
        first = min(first, numbers(parts.first, row)[lane])
    scalars[DEFICIENT] += start(tree, stack, paths, numbers(parts.first, row))
    shorten(tree, stack, first)
    # A literal 0 would have numba compile each function that takes the level twice.
    level, term, is_new = int(np.int64(0)), terms - 1, True
    while True:
        if is_new:
            _visit(tree, table, stack, level, out)
            _store(stack, paths, level, out)
        if term > (added[level - 1] if level else -1):
            # Terms are tried from the last, so the mass so far is of models that do not add this.
            lacking = 1 - lanes(stack.terms, term)[INCLUDED]
            numbers(sums.outside)[term] += total(lanes(stack.levels, level)[MASS] * lacking)
            is_new = False
            if term >= first and level + 1 < len(stack.levels):
                is_new, dependent = push(tree, stack, level, term)
                scalars[DEFICIENT] += dependent
            level, term = (level + 1, terms - 1) if is_new else (level, term - 1)
        elif level:
            level, is_new = level - 1, False
            _pop(numbers(tree.starts), stack, level, sums)
            term = added[level] - 1
        else:
            break
    for lane in range(len(paths)):
        _collect(stack, lane, numbers(paths, lane), first, sums)


@entry
def walk(tree: Tree, table: Table, stack: Stack, parts: Parts, out: Output) -> None:
    """Sum over the models of these parts."""
    for row in range(0, len(parts.first), LANES):
        _walk(tree, table, stack, parts, row, out)
