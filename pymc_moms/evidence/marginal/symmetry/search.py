"""The search for sets of variables that can be relabelled or negated together.

There are too many sets to try. But every map that we look for leaves the origin where it is. So
with all other variables at the origin, a symmetry acts on one variable alone, and each variable
can be screened by itself. Few pass, and subsets of those are then tried at posterior draws.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, compress
from math import comb
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.marginal.symmetry.groups import (
    Block,
    Group,
    along,
    along_both,
    jointly,
    negation,
)
from pymc_moms.evidence.marginal.symmetry.probe import Probe

MOST_LABELS = 32
MOST_SUBSETS = 500
"""The most subsets of one size to try: enough for all subsets of eleven actions."""
MOST_UNSCREENED_SUBSETS = 30
"""The same, if the density is not finite at the origin, so that the screen passed everything."""


class Action(NamedTuple):
    """One way in which labels may act on a variable, or on several that are one for each label."""

    owners: tuple[int, ...]
    group: Group


class Swap(NamedTuple):
    """A pair of labels to swap, with the allocation variables that are relabelled with them."""

    allocations: Group
    pair: tuple[int, int]
    actions: list[Action]


def find_groups(probe: Probe, draws: np.ndarray) -> list[Group]:
    """Groups that keep the density. They may overlap, and some may be the same."""
    blocks = probe.coordinates.blocks
    actions = [
        Action((index,), group) for index, block in enumerate(blocks) for group in _ways(block)
    ]
    origin = _origin(probe, actions)
    allocations = _allocations(probe, draws, origin)
    actions += _stacks(probe, origin, allocations)
    origin = _origin(probe, actions)
    unallocated = [_allocation(k, ()) for k in sorted({each.group.labels for each in actions})]
    swaps = [
        Swap(each, pair, [action for action in actions if action.group.labels == each.labels])
        for each in unallocated + allocations
        # Both ends, since one class, such as that of the outliers, may have a prior of its own.
        for pair in sorted({(0, 1), (each.labels - 2, each.labels - 1)})
    ]
    # A variable that fails can go back to its draw, which may make others fail.
    while True:
        swaps, informative = _screen(probe, origin, swaps)
        passed = [action for swap in swaps for action in swap.actions]
        previous, origin = origin, _origin(probe, passed)
        if not passed or np.array_equal(origin, previous):
            break
    most = MOST_SUBSETS if informative else MOST_UNSCREENED_SUBSETS
    groups = (_with_classes(probe, each) for swap in swaps for each in _subsets(probe, swap, most))
    return [group for group in groups if group.exchangeable.sum() > group.labels]


def _ways(block: Block) -> Iterator[Group]:
    """The ways in which labels may act on one variable."""
    positions, kind = block
    shape = positions.shape[:-1] if kind == "other" else positions.shape
    axes = [axis for axis, length in enumerate(shape) if 2 <= length <= MOST_LABELS]
    yield from (along(positions, axis) for axis in axes)
    for first, second in combinations(axes, 2):
        if shape[first] == shape[second]:
            yield along_both(positions, (first, second))
    if kind in ("real", "elementwise", "zerosum"):
        yield negation(positions)
    if kind == "elementwise" and shape == (2,):
        # Each of two states' probabilities of moving to the second.
        yield Group(positions[:, None], np.array([[1.0], [-1.0]]))


def _origin(probe: Probe, actions: Sequence[Action]) -> np.ndarray:
    """The first draw, with the actions' variables at values that no action changes."""
    point = probe.draws[:1].copy()
    for owner in {owner for action in actions for owner in action.owners}:
        positions, kind = probe.coordinates.blocks[owner]
        point[0, positions] = point[0, positions].max() if kind == "discrete" else 0
    return point


def _allocation(labels: int, variables: Sequence[tuple[np.ndarray, float]]) -> Group:
    return Group(np.empty((labels, 0), int), np.empty((labels, 0)), allocations=tuple(variables))


def _allocations(probe: Probe, draws: np.ndarray, origin: np.ndarray) -> list[Group]:
    """The sets of discrete variables whose values may be labels."""
    by_labels = defaultdict(list)
    for positions, kind in probe.coordinates.blocks:
        if kind == "discrete":
            values = draws[:, positions.ravel()]
            labels = int(np.ptp(values)) + 1
            if 2 <= labels <= MOST_LABELS:
                by_labels[labels].append((positions.ravel(), values.min()))
    groups = [
        _allocation(labels, subset)
        for labels, variables in by_labels.items()
        for size in range(1, len(variables) + 1)
        if size == len(variables) or comb(len(variables), size) <= 6
        for subset in combinations(variables, size)
    ]
    if not groups:
        return []
    origin = _without_twins(probe, origin)
    ends = [g.swap(origin, pair) for g in groups for pair in [(0, 1), (g.labels - 2, g.labels - 1)]]
    values = probe([origin, *ends])
    first, last = probe.differ(values[1:], values[0]).reshape(-1, 2).T
    return list(compress(groups, ~(first & last)))


def _twins(probe: Probe) -> list[list[int]]:
    """Sets of continuous variables of one shape and kind."""
    alike = defaultdict(list)
    for index, (positions, kind) in enumerate(probe.coordinates.blocks):
        if kind != "discrete":
            alike[positions.shape, kind].append(index)
    return [indices for indices in alike.values() if len(indices) > 1]


def _without_twins(probe: Probe, origin: np.ndarray) -> np.ndarray:
    """The origin, with 0 also for the variables that may be swapped with each other."""
    origin = origin.copy()
    for indices in _twins(probe):
        for index in indices:
            origin[0, probe.coordinates.blocks[index].positions] = 0
    return origin


def _stacks(probe: Probe, origin: np.ndarray, allocations: Sequence[Group]) -> Iterator[Action]:
    """Separate variables, as mu1 and mu2, on which the same value has the same effect."""
    blocks, twins, seen = probe.coordinates.blocks, _twins(probe), set()
    owners = [(index, indices[0]) for indices in twins for index in indices]
    points = _without_twins(probe, origin).repeat(len(owners), axis=0)
    for point, (index, first) in zip(points, owners):
        point[blocks[index].positions] = probe.draws[0, blocks[first].positions]
    for group in [_allocation(1, ()), *allocations] if twins else []:
        # The sum over rotations of the allocations' values favours no label.
        rotations = (np.roll(np.arange(group.labels), shift) for shift in range(group.labels))
        values = probe(group.apply(points, order[None]) for order in rotations)
        effects = dict(zip((index for index, _ in owners), values.reshape(group.labels, -1).sum(0)))
        for indices in twins:
            effect = np.array([effects[index] for index in indices])
            equal = ~probe.differ(effect[:, None], effect)
            for row in equal[equal.sum(axis=1) > 1]:
                stack = tuple(compress(indices, row))
                if stack not in seen and len(stack) <= MOST_LABELS:
                    seen.add(stack)
                    yield Action(stack, along(np.stack([blocks[i].positions for i in stack]), 0))


def _screen(probe: Probe, origin: np.ndarray, swaps: Sequence[Swap]) -> tuple[list[Swap], bool]:
    """Drop the actions that change the density when only their variable is off the origin.

    Also tell whether any density was finite.
    """
    blocks = probe.coordinates.blocks
    starts: dict[tuple[int, ...], np.ndarray] = {}
    for owners in {action.owners for swap in swaps for action in swap.actions}:
        starts[owners] = origin.copy()
        for owner in owners:
            starts[owners][0, blocks[owner].positions] = probe.draws[0, blocks[owner].positions]

    def points() -> Iterator[np.ndarray]:
        yield from starts.values()
        for allocations, pair, actions in swaps:
            for owners, group in actions:
                yield group._replace(allocations=allocations.allocations).swap(starts[owners], pair)

    values = probe(points())
    before = dict(zip(starts, values))
    expected = np.array([before[action.owners] for swap in swaps for action in swap.actions])
    failed = iter(probe.differ(values[len(starts) :], expected))
    kept = [swap._replace(actions=[a for a in swap.actions if not next(failed)]) for swap in swaps]
    return [swap for swap in kept if swap.actions], bool(np.isfinite(values).any())


def _subsets(probe: Probe, swap: Swap, most: int) -> Iterator[Group]:
    """The smallest sets of actions under which the swap keeps the density of the draws."""
    actions, left = swap.actions, list(range(len(swap.actions)))

    def disjoint(subset: Sequence[int]) -> bool:
        owners = [owner for index in subset for owner in actions[index].owners]
        return len(owners) == len(set(owners))

    def group(subset: Sequence[int]) -> Group:
        return jointly([swap.allocations, *(actions[index].group for index in subset)])

    for size in range(1, len(actions) + 1):
        if comb(len(left), size) > most:
            continue
        subsets = list(filter(disjoint, combinations(left, size)))
        for witnesses in (1, len(probe.draws)):
            images = (group(each).swap(probe.draws[:witnesses], swap.pair) for each in subsets)
            subsets = list(compress(subsets, probe.keeps(images, witnesses)))
        yield from map(group, subsets)
        left = [index for index in left if not any(index in subset for subset in subsets)]


def _with_classes(probe: Probe, group: Group) -> Group:
    """The group, cut down to the labels that are exchangeable."""
    classes, left = np.arange(group.labels), np.arange(group.labels)
    while len(left) > 1:
        first, others = left[0], left[1:]
        same = probe.keeps(group.swap(probe.draws, (first, other)) for other in others)
        classes[others[same]], left = first, others[~same]
    return group._replace(classes=classes)
