"""The tree of subsets, and its division into parts of like shape, which are walked side by side.

A *part* is the models that hold the terms of its *path*, any terms from its `first` on, and no
others. Its *room* is the most terms that it can add. The parts cover each model once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from pymc_moms.numerics.lanes import LANES

MOST_VECTORS = 2048
"""A part is divided if its walk would hold more columns than this, over all its levels."""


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


class Parts(NamedTuple):
    """Some parts, one in each row."""

    paths: np.ndarray
    """The terms of each path, and then −1."""
    first: np.ndarray
    room: np.ndarray


def tasks(tree: Tree, always: int, count: float, per_task: float) -> Iterator[Parts]:
    """The tree's `count` models as tasks of about `per_task`, with like parts side by side."""
    # Small parts keep the lanes full, but each must fit its path, and all must be listed.
    most = min(count / (4 * LANES), max(count / 2048, 1024), max(per_task / LANES, count / 2**20))
    parts, models, shapes = _divide(tree, always, most)
    order = np.lexsort(((parts.paths >= 0).sum(axis=1), shapes, models, parts.room))
    # A part that can add only one term may have very many to try. It is kept from those that hold
    # all their columns at once.
    for rows in (order[parts.room[order] > 1], order[parts.room[order] <= 1]):
        before = (np.cumsum(models[rows]) - models[rows])[::LANES] * min(count / models.sum(), 1)
        starts = LANES * np.unique(before // per_task, return_index=True)[1]
        for chosen in np.split(rows, starts)[1:]:
            yield Parts._make(each[chosen] for each in parts)


def _divide(tree: Tree, always: int, most: float) -> tuple[Parts, np.ndarray, np.ndarray]:
    """Decide one term after another, until no part has over `most` models or much room.

    Also returns a bound on each part's models, and a number that stands for its open terms.
    """
    terms, width = len(tree.log_odds), np.diff(tree.starts)
    descendants, last_parent, log_choices = _families(tree)
    paths = np.full((1, max(tree.max_terms, always)), -1, np.int32)
    paths[0, :always] = np.arange(always)
    size, columns = np.array([always]), np.array([tree.starts[always]])
    is_open, done = np.arange(terms)[None] >= always, []
    for term in range(always, terms + 1):
        is_open &= width <= tree.max_columns - columns[:, None]
        choices = is_open.sum(axis=1)
        room = np.clip(tree.max_terms - size, 0, choices)
        ways = np.arange(room.max() + 1)
        by_size = comb(choices[:, None], ways).sum(axis=1, where=ways <= room[:, None])
        by_family = np.exp(np.minimum((is_open & (last_parent < term)) @ log_choices, 700))
        models = np.minimum(by_size, by_family).round()
        vectors = room * (tree.starts[-1] - tree.starts[term])
        small = (room <= 1) | ((models <= most) & (vectors <= MOST_VECTORS))
        shapes = is_open[small] @ tree.hashes
        done.append((paths[small], np.full(len(shapes), term), room[small], models[small], shapes))
        if small.all():
            break
        without = np.flatnonzero(~small)
        rows = np.r_[without, without[is_open[without, term]]]
        paths, size, columns, is_open = paths[rows], size[rows], columns[rows], is_open[rows]
        taking = np.arange(len(without), len(rows))
        paths[taking, size[taking]] = term
        size[taking] += 1
        columns[taking] += width[term]
        is_open[:, term] = is_open[: len(without), descendants[term]] = False
    paths, first, room, models, shapes = (np.concatenate(each) for each in zip(*done))
    longest = (paths >= 0).sum(axis=1).max()
    return Parts(np.ascontiguousarray(paths[:, :longest]), first, room), models, shapes


def _families(tree: Tree) -> tuple[list[list[int]], np.ndarray, np.ndarray]:
    """By term: its descendants, its last parent or −1, and the log of a bound on its choices.

    Those are the subsets of the term and its descendants, if each needed only its last parent.
    """
    terms, links = len(tree.log_odds), tree.parents
    descendants: list[set[int]] = [set() for _ in range(terms)]
    last_parent, log_choices = np.full(terms, -1), np.zeros(terms)
    for term in range(terms - 1, -1, -1):
        log_choices[term] = np.logaddexp(0, log_choices[term])
        if parents := links[links[term] : links[term + 1]].tolist():
            last_parent[term] = max(parents)
            log_choices[max(parents)] += log_choices[term]
        for parent in parents:
            descendants[parent] |= {term, *descendants[term]}
    return [sorted(each) for each in descendants], last_parent, log_choices
