"""An enumeration as independent tasks, whose results add up to the same whoever runs them."""

import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import Mixing, Table, new_table
from pymc_moms.linear.enumeration import reservoir, subsets
from pymc_moms.linear.enumeration.reservoir import Models
from pymc_moms.linear.enumeration.subsets import REFERENCE, Sums, Tree
from pymc_moms.linear.problem import Problem
from pymc_moms.mcmc.state.selection import pack

MODELS_PER_TASK = 2**21
_local = threading.local()


class Result(NamedTuple):
    sums: Sums
    best: Models
    sample: Models


def arrange(problem: Problem) -> tuple[Tree, np.ndarray, np.ndarray]:
    """The tree, and the original number of each of its terms and columns."""
    space = problem.space
    possible = np.flatnonzero(space.log_odds > -np.inf)
    terms = np.array(
        sorted(possible, key=lambda t: (not space.always[t], len(space.ancestors[t]))), int
    )
    place = np.full(len(space.names), len(terms))
    place[terms] = np.arange(len(terms))
    columns = np.argsort(place[space.term], kind="stable")[: space.width[terms].sum()]
    vectors = problem.columns[np.r_[columns, -1]]
    tree = Tree(
        columns=vectors,
        noise=problem.noise[columns],
        shift=_certain_slopes(vectors, problem.mixing.rows),
        starts=np.cumsum([0, *space.width[terms]]),
        parents=pack([place[space.parents[t]].tolist() for t in terms]),
        log_odds=np.where(space.always, 0.0, space.log_odds)[terms],
        size_weight=space.size_weight,
        marks=np.random.default_rng(0).integers(2**63, size=len(terms)),
        max_terms=int(
            min(len(terms), problem.largest, np.flatnonzero(np.isfinite(space.size_weight))[-1])
        ),
        max_columns=min(problem.largest, len(columns)),
    )
    return tree, terms, columns


def _certain_slopes(vectors: np.ndarray, rows: int) -> np.ndarray:
    """The full model's slopes where they are over 100 standard errors from 0, and 0 elsewhere."""
    if not 0 < len(vectors) - 1 <= rows - 2:
        return np.zeros(len(vectors) - 1)
    inverse = np.linalg.pinv(vectors[:-1].T)
    slopes = inverse @ vectors[-1]
    error = np.linalg.norm(vectors[-1] - slopes @ vectors[:-1]) * np.linalg.norm(inverse, axis=1)
    return np.where(np.abs(slopes) * math.sqrt(rows - len(vectors)) > 100 * error, slopes, 0.0)


def with_head_start(tree: Tree, mixing: Mixing, always: int, count: float) -> Tree:
    """Let every task skip the moments of models that together weigh under 1e-9 of the best."""
    depth = always
    while depth < min(tree.max_terms, always + 6) and math.comb(
        len(tree.log_odds) - always, depth + 1 - always
    ) < min(count / 100, 2e5):
        depth += 1
    small = run(tree._replace(max_terms=depth), mixing, np.arange(always), always, 1, 1)
    return tree._replace(reference=small.sums.scalars[REFERENCE], negligible=1e-9 / count)


def split(tree: Tree, always: int) -> Iterator[tuple[np.ndarray, int]]:
    """Pairs of a path and the first term left open, which between them cover each model once."""
    terms = len(tree.log_odds)
    parents = [
        set(tree.parents[tree.parents[t] : tree.parents[t + 1]].tolist()) for t in range(terms)
    ]
    pending = [(list(range(always)), always)]
    while pending:
        path, first = pending.pop()
        available = set(path)
        for term in range(first, terms):
            available.update([term] if parents[term] <= available else [])
        open_terms = len(available) - len(path)
        room = min(open_terms, tree.max_terms - len(path))
        if room > 0 and sum(math.comb(open_terms, k) for k in range(room + 1)) > MODELS_PER_TASK:
            term = min(available.difference(path))
            pending += [(path, term + 1), ([*path, term], term + 1)]
        else:
            yield np.array(path, np.int64), first


def _table(mixing: Mixing, largest: int) -> Table:
    """This thread's table, which its tasks fill between them."""
    if getattr(_local, "key", None) != (mixing, largest):
        _local.key, _local.table = (mixing, largest), new_table(mixing, largest)
    return _local.table


def run(tree: Tree, mixing: Mixing, path: np.ndarray, first: int, best: int, sample: int) -> Result:
    terms, columns, stack = len(tree.log_odds), len(tree.shift), subsets.new_stack(tree)
    lengths = (terms, terms, columns, columns, terms + 1, terms**2)
    sums = Sums(*(np.zeros(length) for length in lengths), np.array([tree.reference, 0.0, 0.0]))  # type: ignore[call-arg]
    lists = reservoir.new_kept(best, len(stack.mask)), reservoir.new_kept(sample, len(stack.mask))
    subsets.walk(tree, _table(mixing, tree.max_columns), stack, path, first, sums, *lists)
    return Result(sums, reservoir.contents(lists[0], best), reservoir.contents(lists[1], sample))


def combine(one: Result, other: Result, best: int, sample: int) -> Result:
    references = np.array([each.sums.scalars[REFERENCE] for each in (one, other)])
    factors = np.exp(references - references.max()) if references.max() > -np.inf else np.zeros(2)
    totals = [factors[0] * a + factors[1] * b for a, b in zip(one.sums[:-1], other.sums[:-1])]
    scalars = one.sums.scalars + other.sums.scalars
    scalars[REFERENCE] = references.max()
    return Result(
        Sums._make([*totals, scalars]),
        reservoir.largest([one.best, other.best], best),
        reservoir.largest([one.sample, other.sample], sample),
    )
