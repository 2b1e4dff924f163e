"""The least-squares fits of a walk over subsets, for one part in each lane.

Each level keeps the later columns and the response orthogonalized against the included columns
(modified Gram-Schmidt), followed by their coefficients on those. Cross-products are never formed,
so the error grows with the condition number and not with its square. Most subsets are near the
leaves, where few columns are left, so one costs O(p) on average.

The lanes start from different paths, and then all add the same terms. A lane that may not add a
term is *idle* until the walk takes that term out again: its log odds are −inf.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.enumeration.parts import Parts, Tree
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.lanes import (
    LANES,
    Lanes,
    Pointer,
    any_lane,
    filled,
    lanes,
    new_lanes,
    numbers,
    where,
)

# For each level: the model's log prior odds, its numbers of terms and of columns, and the sums of
# the weights below it and at its level.
LOG_ODDS, SIZE, WIDTH, MASS, LEVEL_MASS = range(5)
# For each depth: the column's `Tree.shift` and `Tree.noise`, the reciprocal of its squared length
# in a path, and the sums of its coefficient's moments.
SHIFT, NOISE, RECIPROCAL, FIRST, SECOND = range(5)
# For each term: whether it is in, whether the part leaves it open, and the sum of the weights of
# the models that add it.
INCLUDED, OPEN, INSIDE = range(3)
# Rows of `Stack.shared`: the term that leads to the next level, the depth, the terms' hash, and at
# level 0 the entries of a vector that come before its coefficients.
TERM, DEPTH, HASH, ENTRIES = range(4)


class Stack(NamedTuple):
    """The way from the paths to the present models. Arrays of floats end in an axis of lanes.

    A *level* counts the terms added to the paths. A *depth* counts columns, those of the paths too,
    which are all made as long as the longest by columns of zeros.
    """

    pivots: np.ndarray
    """By depth, the paths' orthogonalized columns."""
    members: np.ndarray
    """By depth and lane, which columns those are, or −1."""
    vectors: np.ndarray
    """By level, the response and then the later columns, from the last."""
    inverse: np.ndarray
    """By level, the diagonal of (Xγ'Xγ)⁻¹."""
    levels: np.ndarray
    depths: np.ndarray
    terms: np.ndarray
    shared: np.ndarray
    """By level, what is the same in all lanes."""
    hashes: np.ndarray
    """By lane, the hash of its path."""


def new_stack(tree: Tree, parts: Parts) -> Stack:
    width, entries = np.diff(tree.starts), tree.columns.shape[1]
    path = int(np.r_[width, 0][parts.paths].sum(axis=1).max())
    room, later = int(parts.room.max()), width[parts.first.min() :]
    added = int(np.sort(later)[::-1][:room].sum())
    depth, slots = path + min(added, tree.max_columns), 1 + (later.sum() if room > 1 else added)
    return Stack(
        pivots=new_lanes(path, entries + path),
        members=np.full((path, LANES), -1),
        vectors=new_lanes(room + 1, max(slots, 1), entries + depth),
        inverse=new_lanes(room + 1, depth),
        levels=new_lanes(room + 1, 5),
        depths=new_lanes(depth, 5),
        terms=new_lanes(len(width), 3),
        shared=np.zeros((4, room + 1), np.int64),
        hashes=np.zeros(LANES, np.int64),
    )


@inline
def dot(left: Pointer, right: Pointer, entries: int) -> Lanes:
    found = filled(0.0)
    for i in range(entries):
        found += left[i] * right[i]
    return found


@kernel
def _orthogonalize(
    new: Pointer, old: Pointer, pivot: Pointer, entries: int, depth: int, reciprocal: Lanes
) -> None:
    """Regress a vector on the pivot that enters at this depth."""
    slope = dot(pivot, old, entries) * reciprocal
    for i in range(entries + depth):
        new[i] = old[i] - slope * pivot[i]
    new[entries + depth] = slope


@kernel
def _reciprocal(pivot: Pointer, depths: np.ndarray, entries: int, depth: int) -> Lanes:
    """One over a pivot's squared length, or 0 if it could be rounding error in the data."""
    squared = dot(pivot, pivot, entries)
    if not any_lane(squared <= 1e-6):
        return 1 / squared
    rounding = lanes(depths, depth)[NOISE]
    for i in range(depth):
        slope = pivot[entries + i]
        rounding += where(slope < 0, 0 - slope, slope) * lanes(depths, i)[NOISE]
    return where((squared <= 1e-6) * (squared <= rounding * rounding), 0, 1 / squared)


@kernel
def _extend_inverse(
    new: Pointer, old: Pointer, pivot: Pointer, entries: int, depth: int, reciprocal: Lanes
) -> None:
    for i in range(depth):
        new[i] = old[i] + reciprocal * (pivot[entries + i] * pivot[entries + i])
    new[depth] = reciprocal


@kernel
def _remove_paths(vector: Pointer, stack: Stack, entries: int, depth: int) -> None:
    """Orthogonalize a vector against the first `depth` columns of the paths."""
    for i in range(depth):
        reciprocal = lanes(stack.depths, i)[RECIPROCAL]
        _orthogonalize(vector, vector, lanes(stack.pivots, i), entries, i, reciprocal)


@kernel
def _load(vector: Pointer, stack: Stack, column: Pointer, entries: int) -> None:
    """Fill a vector of level 0: a column of the data, fitted on the paths."""
    for i in range(entries):
        vector[i] = filled(column[i])
    _remove_paths(vector, stack, entries, numbers(stack.shared, DEPTH)[0])


@kernel
def _read_path(tree: Tree, stack: Stack, lane: int, path: np.ndarray, first: int) -> int:
    """Describe a part in one lane. Returns how many of its columns the lane already held."""
    for term in range(len(tree.log_odds)):
        numbers(stack.terms, term, INCLUDED)[lane] = 0.0
        numbers(stack.terms, term, OPEN)[lane] = term >= first
    log_odds, bits, size, depth, kept = 0.0, 0, 0, 0, len(stack.members)
    for term in path:
        if term >= 0:
            log_odds, bits, size = (
                log_odds + tree.log_odds[term],
                bits ^ tree.hashes[term],
                size + 1,
            )
            numbers(stack.terms, term, INCLUDED)[lane] = 1.0
            for column in range(tree.starts[term], tree.starts[term + 1]):
                members = numbers(stack.members, depth)
                kept = kept if members[lane] == column else min(kept, depth)
                members[lane], depth = column, depth + 1
    for i in range(depth, len(stack.members)):
        numbers(stack.members, i)[lane] = -1
    numbers(stack.levels, 0, LOG_ODDS)[lane], numbers(stack.hashes)[lane] = log_odds, bits
    numbers(stack.levels, 0, SIZE)[lane], numbers(stack.levels, 0, WIDTH)[lane] = size, depth
    return min(kept, depth)


@kernel
def start(tree: Tree, stack: Stack, paths: np.ndarray, first: Pointer) -> bool:
    """Fit up to `LANES` paths. Returns whether one had dependent columns."""
    entries, kept, depth = tree.columns.shape[1], len(stack.members), int(np.int64(0))
    for lane in range(LANES):
        part = min(lane, len(paths) - 1)
        kept = min(kept, _read_path(tree, stack, lane, paths[part], first[part]))
        if lane > part:
            numbers(stack.levels, 0, LOG_ODDS)[lane] = -math.inf
    root, inverse, dependent = lanes(stack.levels), lanes(stack.inverse), filled(0.0)
    while any_lane(root[WIDTH] > depth):
        pivot, here = lanes(stack.pivots, depth), lanes(stack.depths, depth)
        if depth >= kept:  # Many terms may be always in, and those are fitted only once.
            for lane in range(LANES):
                member = numbers(stack.members, depth)[lane]
                column = max(member, 0)
                numbers(stack.depths, depth, SHIFT)[lane] = tree.shift[column]
                numbers(stack.depths, depth, NOISE)[lane] = tree.noise[column]
                for i in range(entries):
                    value = numbers(tree.columns, column)[i] if member >= 0 else 0.0
                    numbers(stack.pivots, depth, i)[lane] = value
            _remove_paths(pivot, stack, entries, depth)
            here[RECIPROCAL] = _reciprocal(pivot, stack.depths, entries, depth)
        dependent += (here[RECIPROCAL] <= 0) * (root[WIDTH] > depth)
        _extend_inverse(inverse, inverse, pivot, entries, depth, here[RECIPROCAL])
        depth += 1
    root[LOG_ODDS] = where(dependent, -math.inf, root[LOG_ODDS])
    numbers(stack.shared, DEPTH)[0], numbers(stack.shared, ENTRIES)[0] = depth, entries
    _load(lanes(stack.vectors), stack, numbers(tree.columns, len(tree.shift)), entries)
    return any_lane(dependent)


@kernel
def shorten(tree: Tree, stack: Stack, first: int) -> None:
    """Rotate the response and the columns from a term on into as few entries as they number.

    They are replaced by the triangle of their QR factorization, which has the same fits and loses
    no digits. Level 1 holds it meanwhile. It pays only if the walk goes some levels deep.
    """
    vectors, entries, end = stack.vectors, tree.columns.shape[1], len(tree.shift)
    count, depth = end - numbers(tree.starts)[first] + 1, numbers(stack.shared, DEPTH)[0]
    if len(vectors) < 6 or 4 * count > 3 * entries:
        return
    for place in range(1, count):
        _load(lanes(vectors, 0, place), stack, numbers(tree.columns, end - place), entries)
    for i in range(count):
        pivot, own = lanes(vectors, 0, i), lanes(vectors, 1, i)
        own[i] = squared = dot(pivot, pivot, entries)
        for lane in range(LANES):
            numbers(vectors, 1, i, i)[lane] = math.sqrt(numbers(vectors, 1, i, i)[lane])
        reciprocal = where(squared > 1e-200, 1 / squared, 0)
        for place in range(i + 1, count):
            other = lanes(vectors, 0, place)
            slope = dot(pivot, other, entries) * reciprocal
            for k in range(entries):
                other[k] -= slope * pivot[k]
            lanes(vectors, 1, place)[i], own[place] = slope * own[i], filled(0.0)
        for k in range(count + depth):
            pivot[k] = own[k] if k < count else pivot[entries + k - count]
    numbers(stack.shared, ENTRIES)[0] = count


@inline
def push(tree: Tree, stack: Stack, level: int, term: int) -> tuple[bool, bool]:
    """Extend the models at this level by a term, in the lanes that allow it.

    Returns whether any lane did, and whether any found its columns dependent. At each level the
    terms must be tried in turn from the last, because that is when level 0 loads their columns,
    unless `shorten` has.
    """
    vectors, entries, starts = (
        stack.vectors,
        numbers(stack.shared, ENTRIES)[0],
        numbers(tree.starts),
    )
    first, stop, depths = starts[term], starts[term + 1], numbers(stack.shared, DEPTH)
    # Columns are placed by counting back from here. With room for one term, all share its places.
    end = stop if len(vectors) == 2 else len(tree.shift)
    for column in range(first, stop if level == 0 and entries == tree.columns.shape[1] else first):
        _load(lanes(vectors, 0, end - column), stack, numbers(tree.columns, column), entries)

    old, new = lanes(stack.levels, level), lanes(stack.levels, level + 1)
    new[SIZE], new[WIDTH] = old[SIZE] + 1, old[WIDTH] + (stop - first)
    allowed = lanes(stack.terms, term)[OPEN] * (old[LOG_ODDS] > -math.inf)
    allowed *= (new[SIZE] <= tree.max_terms) * (new[WIDTH] <= tree.max_columns)
    parents = numbers(tree.parents)
    for at in range(parents[term], parents[term + 1]):
        allowed *= lanes(stack.terms, parents[at])[INCLUDED]
    if not any_lane(allowed):
        return False, False

    goes_on = level + 2 < len(vectors) and any_lane(allowed * (new[SIZE] < tree.max_terms))
    active, source, depth, last = allowed, level, depths[level], end if goes_on else stop
    for column in range(first, stop):
        pivot, here = lanes(vectors, source, end - column), lanes(stack.depths, depth)
        here[SHIFT] = filled(numbers(tree.shift)[column])
        here[NOISE] = filled(numbers(tree.noise)[column])
        reciprocal = active * _reciprocal(pivot, stack.depths, entries, depth)
        for later in range(column + 1, last + 1):
            place = end - later if later < last else 0
            after, before = lanes(vectors, level + 1, place), lanes(vectors, source, place)
            _orthogonalize(after, before, pivot, entries, depth, reciprocal)
        after, before = lanes(stack.inverse, level + 1), lanes(stack.inverse, source)
        _extend_inverse(after, before, pivot, entries, depth, reciprocal)
        active, source, depth = reciprocal > 0, level + 1, depth + 1
    lanes(stack.terms, term)[INCLUDED] += active
    new[LOG_ODDS] = where(active, old[LOG_ODDS] + numbers(tree.log_odds)[term], -math.inf)
    hashes = numbers(stack.shared, HASH)
    hashes[level + 1] = hashes[level] ^ numbers(tree.hashes)[term]
    numbers(stack.shared, TERM)[level], depths[level + 1] = term, depth
    return any_lane(active), any_lane(allowed - active)
