"""An enumeration as independent tasks, whose results add up to the same whoever runs them."""

import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_moms.common.tasks import Workers, progress
from pymc_moms.evidence.closed_form import Mixing, new_table
from pymc_moms.linear.enumeration import subsets
from pymc_moms.linear.enumeration.subsets import MODELS, REFERENCE, Models, Sums, Tree, largest
from pymc_moms.linear.problem import Problem
from pymc_moms.mcmc.state.selection import pack

MODELS_PER_TASK = 2**21
_this_thread = threading.local()


class Result(NamedTuple):
    """The posterior sums over some models, the best of them, and a priority sample of them."""

    sums: Sums
    best: Models
    sample: Models

    @property
    def log_total(self) -> float:
        """The log of the sum of prior weight times Bayes factor."""
        return self.sums.scalars[REFERENCE] + math.log(self.sums.by_size.sum())


def arrange(problem: Problem) -> tuple[Tree, np.ndarray, np.ndarray]:
    """The tree of subsets to enumerate, and the original number of each term and column in it."""
    space = problem.space
    possible = np.flatnonzero(space.log_odds > -np.inf)
    order = sorted(possible, key=lambda t: (not space.always[t], len(space.ancestors[t])))
    terms, most_terms = np.array(order, int), np.flatnonzero(np.isfinite(space.size_weight))[-1]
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
        hashes=np.random.default_rng(0).integers(2**63, size=len(terms)),
        max_terms=int(min(len(terms), problem.largest, most_terms)),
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


def with_reference(tree: Tree, mixing: Mixing, always: int, count: float) -> Tree:
    """The tree with the weight of the best small model, from a quick pilot enumeration.

    Every task can then skip the moments of models that together weigh under 1e-9 of the best.
    """
    depth, free = always, len(tree.log_odds) - always
    deepest, most_models = min(tree.max_terms, always + 6), min(count / 100, 2e5)
    while depth < deepest and math.comb(free, depth + 1 - always) < most_models:
        depth += 1
    small = _run_part(tree._replace(max_terms=depth), mixing, np.arange(always), always)
    return tree._replace(reference=small.sums.scalars[REFERENCE], negligible=1e-9 / count)


def split(tree: Tree, always: int) -> Iterator[tuple[np.ndarray, int]]:
    """Parts that cover each model once: the terms that are in, and the first term left open."""
    terms, links = len(tree.log_odds), tree.parents
    parents = [set(links[links[t] : links[t + 1]].tolist()) for t in range(terms)]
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


def _run_part(
    tree: Tree, mixing: Mixing, path: np.ndarray, first: int, best: int = 1, sample: int = 1
) -> Result:
    """Enumerate one part from `split`, keeping `best` models and a sample of `sample`."""
    # Each thread has its own table of Bayes factors, which its tasks fill between them.
    if getattr(_this_thread, "key", None) != (key := (mixing, tree.max_columns)):
        _this_thread.key, _this_thread.table = key, new_table(*key)
    terms, columns, stack = len(tree.log_odds), len(tree.shift), subsets.new_stack(tree)
    lengths = (terms, terms, columns, columns, terms + 1, terms**2)
    sums = Sums._make([*map(np.zeros, lengths), np.array([tree.reference, 0.0, 0.0])])
    top, drawn = (subsets.new_reservoir(size, len(stack.mask)) for size in (best, sample))
    subsets.walk(tree, _this_thread.table, stack, path, first, (sums, top, drawn))
    return Result(sums, subsets.contents(top, best), subsets.contents(drawn, sample))


def run_all(
    problem: Problem,
    pool: Workers,
    progressbar: bool,
    tree: Tree,
    count: float,
    best: int = 1,
    sample: int = 1,
) -> Result:
    """Enumerate the tree's `count` models in parallel, and add up the parts in a fixed order."""
    parts = split(tree, int(problem.space.always.sum()))
    tasks, total = ((tree, problem.mixing, *part, best, sample) for part in parts), None
    with progress("Enumerating", count, progressbar and count > MODELS_PER_TASK) as advance:
        for result in pool.map(_run_part, tasks):
            total = result if total is None else _combine(total, result, best, sample)
            advance(result.sums.scalars[MODELS])
    assert total is not None
    return total


def _combine(one: Result, other: Result, best: int, sample: int) -> Result:
    """The result of two parts together, in units of the larger reference weight."""
    references = np.array([each.sums.scalars[REFERENCE] for each in (one, other)])
    factors = np.exp(references - references.max()) if references.max() > -np.inf else np.zeros(2)
    totals = [factors[0] * a + factors[1] * b for a, b in zip(one.sums[:-1], other.sums[:-1])]
    scalars = one.sums.scalars + other.sums.scalars
    scalars[REFERENCE] = references.max()
    kept = largest([one.best, other.best], best), largest([one.sample, other.sample], sample)
    return Result(Sums._make([*totals, scalars]), *kept)
