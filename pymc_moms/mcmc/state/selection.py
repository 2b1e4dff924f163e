"""The model that a chain is in, and the prior ratio of a change to it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.acceptance import choose
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import Tableau, evaluate_flips, pivot
from pymc_moms.space.model_space import ModelSpace


class Selection(NamedTuple):
    """Which terms are in the model, with the prior over models. Model spaces lie end to end."""

    coefficients: np.ndarray
    """Each term's coefficients, packed by `pack`. So are its parents, children and ancestors."""
    parents: np.ndarray
    children: np.ndarray
    ancestors: np.ndarray
    log_odds: np.ndarray
    """By term: the prior log odds of inclusion, as in `ModelSpace`."""
    owner: np.ndarray
    """The model space of each term."""
    size_weight: np.ndarray
    """The log prior weight of a model's size, by model space and number of terms."""
    tally: np.ndarray
    """By model space: the terms that are in, and the columns that there is still room for."""
    included: np.ndarray
    locked: np.ndarray
    """The terms that no move may flip, whatever their prior."""
    terms: np.ndarray
    """All the terms' numbers, since a kernel cannot allocate them."""
    change: np.ndarray
    """The terms that a move proposes to flip."""
    changed: np.ndarray
    """The coefficients of the terms in `change`."""


def pack(lists: Sequence[Sequence[int]]) -> np.ndarray:
    """Lists of unequal length in one array: where each starts, and then their items."""
    starts = np.cumsum([len(lists) + 1, *map(len, lists)])
    return np.concatenate([starts, np.fromiter(itertools.chain(*lists), np.int64)])


def number_terms(spaces: Sequence[ModelSpace]) -> np.ndarray:
    """The number of each coefficient's term, counting on from one model space to the next."""
    offsets = np.cumsum([0, *(len(space.names) for space in spaces)])
    return np.concatenate([np.zeros(0, np.int64), *(s.term + o for s, o in zip(spaces, offsets))])


def new_selection(spaces: Sequence[ModelSpace]) -> Selection:
    """A selection over these model spaces, with no term included."""
    counts = [len(space.names) for space in spaces]
    offsets, term = np.cumsum([0, *counts]), number_terms(spaces)
    starts = np.cumsum([offsets[-1] + 1, *np.bincount(term)])
    size_weight = np.full((len(spaces), max(counts, default=0) + 1), -np.inf)
    for row, space in zip(size_weight, spaces):
        row[: len(space.size_weight)] = space.size_weight

    def links(kind: str) -> np.ndarray:
        if not any(space.requires for space in spaces):  # There may be very many empty lists.
            return np.full(offsets[-1] + 1, offsets[-1] + 1)
        each = zip(spaces, offsets)
        return pack([[t + o for t in row] for space, o in each for row in getattr(space, kind)])

    return Selection(
        coefficients=np.concatenate([starts, np.argsort(term, kind="stable")]),
        parents=links("parents"),
        children=links("children"),
        ancestors=links("ancestors"),
        log_odds=np.concatenate([np.zeros(0), *(space.log_odds for space in spaces)]),
        owner=np.repeat(np.arange(len(spaces)), counts),
        size_weight=size_weight,
        tally=np.array([[0, space.max_columns] for space in spaces], np.int64).reshape(-1, 2),
        included=np.zeros(offsets[-1], bool),
        locked=np.zeros(offsets[-1], bool),
        terms=np.arange(offsets[-1]),
        change=np.zeros(offsets[-1] + 3, np.int64),
        changed=np.zeros(len(term), np.int64),
    )


def widest_change(spaces: Sequence[ModelSpace]) -> int:
    """The most coefficients that one move can flip: three terms, or a term with its ancestors."""
    three = 3 * max((int(space.width.max()) for space in spaces), default=1)
    families = (s.width[[t, *s.ancestors[t]]].sum() for s in spaces for t, _ in s.requires)
    return int(max([three, *families]))


@inline
def listed(packed: np.ndarray, term: int) -> range:
    """The positions of one list's items in an array made by `pack`."""
    return range(packed[term], packed[term + 1])


@inline
def width(selection: Selection, term: int) -> int:
    return selection.coefficients[term + 1] - selection.coefficients[term]


@inline
def first_coefficient(selection: Selection, term: int) -> int:
    return selection.coefficients[selection.coefficients[term]]


@inline
def toggle(selection: Selection, term: int) -> None:
    """Include a term if it is out, or exclude it if it is in, and update `tally`."""
    step = -1 if selection.included[term] else 1
    selection.included[term] = step > 0
    selection.tally[selection.owner[term], 0] += step
    selection.tally[selection.owner[term], 1] -= step * width(selection, term)


@kernel
def match(selection: Selection, values: np.ndarray) -> None:
    """Include exactly the terms whose coefficients are not 0."""
    for term in range(len(selection.included)):
        if selection.included[term] != (values[first_coefficient(selection, term)] != 0):
            toggle(selection, term)


@inline
def _lacks_parent(selection: Selection, term: int) -> bool:
    lacking = False
    for at in listed(selection.parents, term):
        lacking |= not selection.included[selection.parents[at]]
    return lacking


@inline
def _has_child(selection: Selection, term: int) -> bool:
    found = False
    for at in listed(selection.children, term):
        found |= selection.included[selection.children[at]]
    return found


@inline
def conditional_log_odds(selection: Selection, term: int) -> float:
    """The prior log odds that a term is in, given all the others."""
    owner, inside = selection.owner[term], selection.included[term]
    if inside:
        if _has_child(selection, term):
            return math.inf
    elif _lacks_parent(selection, term) or width(selection, term) > selection.tally[owner, 1]:
        return -math.inf
    others = selection.tally[owner, 0] - inside
    weights = selection.size_weight[owner]
    return selection.log_odds[term] + (weights[others + 1] - weights[others])


@inline
def _size_weight(selection: Selection) -> float:
    """The log prior weight of the model's size; minus infinity if it has too many columns."""
    total = 0.0
    for owner in range(len(selection.tally)):
        fits = selection.tally[owner, 1] >= 0
        total += selection.size_weight[owner, selection.tally[owner, 0]] if fits else -math.inf
    return total


@inline
def log_prior_ratio(selection: Selection, count: int) -> float:
    """The log prior ratio for flipping the first `count` terms of `change`, or −∞ if ruled out."""
    terms = selection.change[:count]
    log_ratio = -_size_weight(selection)
    for term in terms:
        toggle(selection, term)
    log_ratio += _size_weight(selection)
    for term in terms:
        if selection.locked[term]:
            log_ratio = -math.inf
        elif selection.included[term]:
            log_ratio += -math.inf if _lacks_parent(selection, term) else selection.log_odds[term]
        else:
            log_ratio -= math.inf if _has_child(selection, term) else selection.log_odds[term]
    for term in terms:
        toggle(selection, term)
    return log_ratio


@inline
def list_changed(selection: Selection, count: int) -> int:
    """Put the coefficients of `change` into `changed`, deletions first. Returns their number."""
    found = 0
    for inside in (True, False):
        for term in selection.change[:count]:
            if selection.included[term] == inside:
                for at in listed(selection.coefficients, term):
                    selection.changed[found] = selection.coefficients[at]
                    found += 1
    return found


@kernel
def log_model_ratio(gram: Tableau, selection: Selection, count: int) -> tuple[float, int]:
    """The log prior ratio for flipping the first `count` terms of `selection.change`.

    It includes a g-prior's determinant. Also returns the length of `selection.changed`.
    """
    log_ratio = log_prior_ratio(selection, count) if count > 0 else -math.inf
    if not log_ratio > -math.inf:
        return -math.inf, 0
    changed = list_changed(selection, count)
    if len(gram.linear) > 0:
        log_ratio += 0.5 * evaluate_flips(gram, selection.changed[:changed])[1]
    return -math.inf if math.isnan(log_ratio) else log_ratio, changed


@kernel
def make_change(gram: Tableau, selection: Selection, count: int, changed: int) -> None:
    """Flip the terms whose ratio `log_model_ratio` has just computed."""
    for term in selection.change[:count]:
        toggle(selection, term)
    if len(gram.linear) > 0:
        for j in selection.changed[:changed]:
            pivot(gram, j)


@kernel
def propose_family(selection: Selection, term: int, rng: np.random.Generator) -> int:
    """Propose that a term enters or leaves along with some of its ancestors.

    An interaction can then bring in main effects that would not come alone. The set is drawn
    without regard to the model, so the proposal is symmetric. Returns the length of `change`,
    which is 0 unless the set is all in or all out.
    """
    share, count = min(1.0, 1.5 * rng.random()), 1
    selection.change[0] = term
    for at in listed(selection.ancestors, term):
        if rng.random() < share:
            selection.change[count] = selection.ancestors[at]
            if selection.included[selection.change[count]] != selection.included[term]:
                return 0
            count += 1
    return count


@kernel
def propose_swap(selection: Selection, terms: np.ndarray, rng: np.random.Generator) -> int:
    """Propose that a random included term gives its place to a random excluded one.

    Both are from `terms`, which holds all the included ones. The model's size stays, so the
    proposal is symmetric. Returns the length of `change`.
    """
    inside = 0
    for owner in range(len(selection.tally)):
        inside += selection.tally[owner, 0]
    if inside == 0 or inside == len(terms):
        return 0
    for side in range(2):
        term = terms[choose(len(terms), rng)]
        while selection.included[term] == side:
            term = terms[choose(len(terms), rng)]
        selection.change[side] = term
    return 2


@inline
def propose_set(selection: Selection, terms: np.ndarray) -> int:
    """Propose to flip a fixed set of terms, padded with −1. Doing so twice undoes it."""
    count = 0
    for term in terms:
        if term >= 0:
            selection.change[count] = term
            count += 1
    return count
