"""A depth-first walk over all subsets of the terms, which sums the posterior as it goes.

Each level keeps the later columns and the response orthogonalized against the included columns
(modified Gram-Schmidt), followed by their coefficients on those. Cross-products are never formed,
so the error grows with the condition number and not with its square. Most subsets are near the
leaves, where few columns are left, so one costs O(p) on average.

Only two lists of models are stored: the most probable ones, and a priority sample (Duffield, Lund
and Thorup, 2007), in which a model's key is its weight over a uniform number. The sample holds
every heavy model, and stands for the rest without bias. The uniform number is a hash of the model,
so neither list depends on how the work was split.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import Table, look_up
from pymc_moms.mcmc.state.selection import listed
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import add_squares, combine, copy, dot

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
def _priority(log_weight: float, bits: int, threshold: float) -> float:
    """The log key in the sample of a model with this hash; −inf if clearly below `threshold`."""
    bits = (bits ^ (bits >> 31)) * 0x3C79AC492BA7B653
    bits = (bits ^ (bits >> 29)) * 0x1C69B3F74AC4AE35
    uniform = (((bits >> 11) & ((1 << 52) - 1)) + 0.5) * 2.0**-52
    gap = threshold - log_weight
    if gap > 0 and uniform * (1 + gap * (1 + gap * (0.5 + gap / 6))) > 1:
        return -math.inf
    return log_weight - math.log(uniform)


@kernel
def _offer(kept: Reservoir, mask: np.ndarray, values: tuple[float, float, float, float]) -> None:
    """Add a model whose key is above the threshold."""
    row = kept.values[kept.used[0]]
    row[KEY], row[LOG_WEIGHT], row[LOG_BAYES_FACTOR], row[UNEXPLAINED] = values
    copy(kept.masks[kept.used[0]], mask)
    kept.used[0] += 1
    if kept.used[0] == len(kept.values):
        _prune(kept)


@kernel
def _prune(kept: Reservoir) -> None:
    """Raise the threshold, by bisection, until between a half and two thirds are left."""
    room, low, high = len(kept.values), math.inf, -math.inf
    for i in range(room):
        low, high = min(low, kept.values[i, KEY]), max(high, kept.values[i, KEY])
    for _ in range(80):
        middle, above = 0.5 * (low + high), 0
        for i in range(room):
            above += kept.values[i, KEY] > middle
        low, high = (middle, high) if 2 * above >= room else (low, middle)
        if room <= 2 * above <= 4 * room / 3:
            break
    count = 0
    for i in range(room):
        tied = kept.values[i, KEY] <= high  # Only equal keys end the search early with too many.
        if kept.values[i, KEY] > low and not (tied and 3 * count > 2 * room):
            copy(kept.values[count], kept.values[i])
            copy(kept.masks[count], kept.masks[i])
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


class Tree(NamedTuple):
    """The subsets to enumerate. Terms always in come first, and parents before children."""

    columns: np.ndarray
    noise: np.ndarray
    shift: np.ndarray
    """Second moments are taken around this, so that a tiny SD is not lost beside a large mean."""
    starts: np.ndarray
    """The first column of each term."""
    parents: np.ndarray
    log_odds: np.ndarray
    size_weight: np.ndarray
    hashes: np.ndarray
    """Random bits for each term, whose exclusive or identifies a model."""
    max_terms: int
    max_columns: int
    prior_only: bool = False
    reference: float = -math.inf
    """The log weight of some good model, if one is known."""
    negligible: float = 0.0
    """A model with less than this share of the best weight is left out of the moments and pairs."""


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

Output = tuple[Sums, Reservoir, Reservoir]
"""What the walk fills: the sums, the best models and the priority sample."""


class Stack(NamedTuple):
    """The path from the root. A *depth* counts its columns, and a *level* its terms."""

    vectors: np.ndarray
    inverse: np.ndarray
    """The diagonal of (Xγ'Xγ)⁻¹."""
    members: np.ndarray
    """The column added at each depth. The arrays above are by depth, and those below by level."""
    terms: np.ndarray
    depth: np.ndarray
    mass: np.ndarray
    log_odds: np.ndarray
    hash: np.ndarray
    mask: np.ndarray
    """A bit for each term of the present model."""


def new_stack(tree: Tree) -> Stack:
    columns, levels = tree.max_columns + 1, tree.max_terms + 2
    vectors = np.zeros((columns, len(tree.columns), tree.columns.shape[1] + tree.max_columns))
    vectors[0, :, : tree.columns.shape[1]] = tree.columns
    inverse, members = np.zeros((columns, columns)), np.zeros(columns, np.int64)
    terms, depth, hashes = np.zeros((3, levels), np.int64)
    mass, log_odds = np.zeros((2, levels))
    mask = np.zeros(len(tree.log_odds) // 64 + 1, np.int64)
    return Stack(vectors, inverse, members, terms, depth, mass, log_odds, hashes, mask)


@inline
def _is_in(stack: Stack, term: int) -> bool:
    return (stack.mask[term >> 6] >> (term & 63)) & 1 != 0


@inline
def _toggle(stack: Stack, term: int) -> None:
    stack.mask[term >> 6] ^= 1 << (term & 63)


@inline
def _is_dependent(tree: Tree, stack: Stack, column: int, depth: int, squared: float) -> bool:
    """Whether what is left of a column could be rounding error in the data."""
    if squared > 1e-6:
        return False
    entries, rounding = tree.columns.shape[1], tree.noise[column]
    for i in range(depth):
        rounding += abs(stack.vectors[depth, column, entries + i]) * tree.noise[stack.members[i]]
    return squared <= rounding**2


@inline
def _orthogonalize(
    stack: Stack, entries: int, column: int, later: int, depth: int, inverse: float
) -> None:
    """Regress a later column on the one that enters, whose squared length is 1 / `inverse`."""
    pivot, old = stack.vectors[depth, column], stack.vectors[depth, later]
    new = stack.vectors[depth + 1, later]
    slope = dot(pivot[:entries], old) * inverse
    combine(new[: entries + depth], old, slope, pivot)
    new[entries + depth] = slope


@inline
def _push(tree: Tree, stack: Stack, level: int, term: int, sums: Sums) -> bool:
    """Extend the model at this level by a term. False if the result has prior 0."""
    depth, entries, response = stack.depth[level], tree.columns.shape[1], len(tree.columns) - 1
    start, stop = tree.starts[term], tree.starts[term + 1]
    allowed = depth + stop - start <= tree.max_columns
    for at in listed(tree.parents, term):
        allowed &= _is_in(stack, tree.parents[at])
    if not allowed:
        return False
    last = level + 1 == tree.max_terms or depth + stop - start == tree.max_columns
    for column in range(start, stop):
        pivot = stack.vectors[depth, column]
        squared = dot(pivot[:entries], pivot[:entries])
        if _is_dependent(tree, stack, column, depth, squared):
            sums.scalars[DEFICIENT] += 1
            return False
        inverse = 1 / squared
        # The response shares this loop: a second inlined copy spills registers, and slows the walk.
        later = column
        while later < response:
            later = response if last and later + 1 >= stop else later + 1
            _orthogonalize(stack, entries, column, later, depth, inverse)
        slopes, old, new = pivot[entries:], stack.inverse[depth], stack.inverse[depth + 1]
        add_squares(new[:depth], old, inverse, slopes)
        stack.inverse[depth + 1, depth], stack.members[depth] = inverse, column
        depth += 1
    _toggle(stack, term)
    stack.terms[level], stack.depth[level + 1] = term, depth
    stack.log_odds[level + 1] = stack.log_odds[level] + tree.log_odds[term]
    stack.hash[level + 1] = stack.hash[level] ^ tree.hashes[term]
    return True


@kernel
def _rescale(stack: Stack, sums: Sums, reference: float) -> None:
    """Change the unit of the sums to a larger weight, so that they cannot overflow."""
    factor = math.exp(sums.scalars[REFERENCE] - reference)
    sums.scalars[REFERENCE] = reference
    inside, outside, first, second, by_size, pairs, _ = sums
    for values in (inside, outside, first, second, by_size, pairs, stack.mass):
        for i in range(len(values)):
            values[i] *= factor


@inline
def _visit(tree: Tree, table: Table, stack: Stack, level: int, out: Output) -> None:
    """Add the model at this level to the sums, and leave its weight on the stack."""
    (sums, best, sample), depth, entries = out, stack.depth[level], tree.columns.shape[1]
    fitted = stack.vectors[depth, len(tree.columns) - 1]
    unexplained = dot(fitted[:entries], fitted[:entries])
    log_bayes_factor, lost, variance, residual = look_up(table, depth, unexplained)
    log_weight = stack.log_odds[level] + tree.size_weight[level]
    log_weight += 0.0 if tree.prior_only else log_bayes_factor
    sums.scalars[MODELS] += 1
    if log_weight > sums.scalars[REFERENCE]:
        _rescale(stack, sums, log_weight)
    gap = log_weight - sums.scalars[REFERENCE]
    weight = stack.mass[level] = math.exp(gap) if gap > -700 else 0.0
    sums.by_size[level] += weight
    if log_weight > best.threshold[0]:
        _offer(best, stack.mask, (log_weight, log_weight, log_bayes_factor, unexplained))
    if log_weight + 25 > sample.threshold[0]:
        key = _priority(log_weight, stack.hash[level], sample.threshold[0])
        if key > sample.threshold[0]:
            _offer(sample, stack.mask, (key, log_weight, log_bayes_factor, unexplained))
    if weight > tree.negligible:  # Add each slope's posterior moments within this model.
        residual /= table.mixing.rows - 3
        slopes, inverse = fitted[entries:], stack.inverse[depth]
        for i in range(depth):
            column, slope = np.uintp(stack.members[i]), slopes[i]
            deviation = (slope - tree.shift[column]) - lost * slope
            spread = variance * slope**2 + residual * inverse[i]
            sums.first[column] += weight * deviation
            sums.second[column] += weight * (deviation**2 + spread)


@inline
def _pop(tree: Tree, stack: Stack, level: int, sums: Sums) -> None:
    """Leave the term that was added at this level, crediting it with all the models below."""
    term, mass = stack.terms[level], stack.mass[level + 1]
    sums.inside[term] += mass
    stack.mass[level] += mass
    if mass > tree.negligible:
        row = sums.pairs[term * len(tree.log_odds) :]
        for i in range(level):
            row[np.uintp(stack.terms[i])] += mass
    _toggle(stack, term)


@kernel
def _walk(
    tree: Tree, table: Table, stack: Stack, path: np.ndarray, first: int, out: Output
) -> None:
    """Each turn tries to add `term` to the present model, or backs up when no term is left."""
    sums, terms, root = out[0], len(tree.log_odds), len(path)
    for level in range(root):
        if not _push(tree, stack, level, path[level], sums):
            return
    level, term, is_new = root, terms - 1, True
    while True:
        if is_new:
            _visit(tree, table, stack, level, out)
        if term >= (first if level == root else stack.terms[level - 1] + 1):
            # Terms are tried from the last, so the mass so far is of models without this one.
            sums.outside[term] += stack.mass[level]
            is_new = level < tree.max_terms and _push(tree, stack, level, term, sums)
            level, term = (level + 1, terms - 1) if is_new else (level, term - 1)
        elif level > root:
            level, is_new = level - 1, False
            _pop(tree, stack, level, sums)
            term = stack.terms[level] - 1
        else:
            break
    for term in range(first):
        sums.outside[term] += 0.0 if _is_in(stack, term) else stack.mass[root]
    for level in range(root - 1, -1, -1):
        _pop(tree, stack, level, sums)


@entry
def walk(tree: Tree, table: Table, stack: Stack, path: np.ndarray, first: int, out: Output) -> None:
    """Sum over the models that hold the terms of `path`, any from `first` on, and no others."""
    _walk(tree, table, stack, path, first, out)
