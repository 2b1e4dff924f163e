"""Exact sums over all models that obey a set of restrictions, without listing the models.

Sums are kept by *degree*, a model's size in terms or columns, as the coefficients of a generating
polynomial. The polynomials of terms that no restriction links multiply. Linked terms are split by
deciding one of them. Parts of the same shape are solved once, which makes all two-way interactions
among m predictors cost about m² steps in place of 2^m.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

MAX_PARTS = 50_000


class Problem(NamedTuple):
    """Undecided terms, numbered from 0, and the restrictions among them."""

    log_odds: tuple[float, ...]
    degree: tuple[int, ...]
    """What each term adds to a model's degree, the measure of size that is being tracked."""
    requires: tuple[tuple[int, int], ...]
    """(child, parent) pairs."""
    excludes: tuple[tuple[int, ...], ...]
    """Sets of terms that cannot all be in."""


class Sums(NamedTuple):
    """The log summed weight of a problem's models. The last axis of each array is the degree."""

    log_mass: np.ndarray
    share: np.ndarray
    """The probability that each term is in, given the degree."""
    draw: Callable[[int, np.random.Generator], np.ndarray]
    """Draws a model of a given degree."""


def pick(log_weights: np.ndarray, rng: np.random.Generator) -> int:
    """Draw an index in proportion to exp(`log_weights`), by the Gumbel-max method."""
    return int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))


def _normalize(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's log sum and its shares, which are 0 in a column without mass."""
    top = np.nan_to_num(log_weights.max(axis=0), neginf=0.0)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=0)
    with np.errstate(divide="ignore"):
        return top + np.log(total), weights / np.where(total > 0, total, 1.0)


def _closure(start: Iterable[int], edges: Iterable[tuple[int, int]]) -> set[int]:
    """All that can be reached from `start` along directed `edges`."""
    onward: dict[int, list[int]] = {}
    for source, target in edges:
        onward.setdefault(source, []).append(target)
    reached, stack = set(start), list(start)
    while stack:
        fresh = [term for term in onward.get(stack.pop(), ()) if term not in reached]
        reached.update(fresh)
        stack += fresh
    return reached


def _restrict(problem: Problem, kept: list[int], inside: set[int]) -> Problem:
    """The problem over `kept`, given that of the other terms exactly `inside` are in."""
    new = {term: i for i, term in enumerate(kept)}
    open_sets = ([t for t in each if t not in inside] for each in problem.excludes)
    return Problem(
        tuple(problem.log_odds[t] for t in kept),
        tuple(problem.degree[t] for t in kept),
        tuple((new[c], new[p]) for c, p in problem.requires if c in new and p in new),
        tuple(tuple(new[t] for t in s) for s in open_sets if s and all(t in new for t in s)),
    )


def _components(problem: Problem) -> list[list[int]]:
    """The sets of terms that restrictions connect, by union-find."""
    root = list(range(len(problem.degree)))

    def find(term: int) -> int:
        while root[term] != term:
            root[term] = term = root[root[term]]
        return term

    for first, *others in (*problem.requires, *problem.excludes):
        for other in others:
            root[find(other)] = find(first)
    found: dict[int, list[int]] = {}
    for term in range(len(root)):
        found.setdefault(find(term), []).append(term)
    return list(found.values())


class Solver:
    """Solves problems up to a largest degree, remembering the parts that it has met."""

    def __init__(self, max_degree: int) -> None:
        self.length = max_degree + 1
        self.solved: dict[Problem, Sums] = {}

    def given(self, problem: Problem, fixed: Mapping[int, bool]) -> Sums:
        """Solve with some terms decided, and with all that follows from them."""
        count = len(problem.degree)
        inside = _closure([t for t in fixed if fixed[t]], problem.requires)
        outside = _closure([t for t in fixed if not fixed[t]], (e[::-1] for e in problem.requires))
        shift = sum(problem.degree[t] for t in inside)
        clash = inside & outside or any(inside.issuperset(each) for each in problem.excludes)
        if clash or shift >= self.length:
            return Sums(np.full(1, -np.inf), np.zeros((count, 1)), lambda *_: np.zeros(count, bool))

        kept = [t for t in range(count) if t not in inside and t not in outside]
        rest = self._solve(_restrict(problem, kept, inside))
        length = min(self.length, shift + len(rest.log_mass))
        log_mass, share = np.full(length, -np.inf), np.zeros((count, length))
        log_mass[shift:] = rest.log_mass[: length - shift]
        log_mass += math.fsum(problem.log_odds[t] for t in inside)
        share[kept, shift:] = rest.share[:, : length - shift]
        share[list(inside)] = 1.0

        def draw(degree: int, rng: np.random.Generator) -> np.ndarray:
            model = np.zeros(count, bool)
            model[list(inside)] = True
            model[kept] = rest.draw(degree - shift, rng)
            return model

        return Sums(log_mass, share, draw)

    def _solve(self, problem: Problem) -> Sums:
        """Solve a problem in which no term is decided, or look up its solution."""
        if not problem.degree:
            return Sums(np.zeros(1), np.zeros((0, 1)), lambda *_: np.zeros(0, bool))
        if problem not in self.solved:
            if len(self.solved) > MAX_PARTS + 4 * len(problem.degree):
                raise ValueError(
                    f"`requires` links the terms in more than {MAX_PARTS:,} distinct ways, too "
                    "many for an exact prior. Give linked terms one inclusion probability, or "
                    "drop some of the links."
                )
            parts = _components(problem)
            split = self._multiply(problem, parts) if len(parts) > 1 else self._branch(problem)
            self.solved[problem] = split
        return self.solved[problem]

    def _branch(self, problem: Problem) -> Sums:
        """Add the sums with the most restricted term out and with it in."""
        links = Counter([p for _, p in problem.requires] + [t for s in problem.excludes for t in s])
        term = max(range(len(problem.degree)), key=links.__getitem__)
        sides = [self.given(problem, {term: inside}) for inside in (False, True)]
        length = max(len(side.log_mass) for side in sides)
        masses, share = np.full((2, length), -np.inf), np.zeros((len(problem.degree), length))
        for mass, side in zip(masses, sides):
            mass[: len(side.log_mass)] = side.log_mass
        log_mass, weights = _normalize(masses)
        for weight, side in zip(weights, sides):
            share[:, : len(side.log_mass)] += side.share * weight[: len(side.log_mass)]
        return Sums(log_mass, share, lambda k, rng: sides[pick(masses[:, k], rng)].draw(k, rng))

    def _multiply(self, problem: Problem, parts: list[list[int]]) -> Sums:
        """Convolve the sums of two halves of the independent `parts`."""
        middle = len(parts) // 2
        halves = [sorted(t for p in half for t in p) for half in (parts[:middle], parts[middle:])]
        left, right = (self._solve(_restrict(problem, half, set())) for half in halves)
        length = min(self.length, len(left.log_mass) + len(right.log_mass) - 1)

        def joint(one: Sums, other: Sums, degrees: np.ndarray) -> np.ndarray:
            """Log mass by the degree of `one` (rows) and the degree of the whole (columns)."""
            rest = degrees - np.arange(len(one.log_mass))[:, None]
            padded = np.append(other.log_mass, -np.inf)
            return one.log_mass[:, None] + padded[np.clip(rest, -1, len(other.log_mass))]

        share = np.empty((len(problem.degree), length))
        for half, one, other in zip(halves, (left, right), (right, left)):
            log_mass, weights = _normalize(joint(one, other, np.arange(length)))
            share[half] = one.share @ weights

        def draw(degree: int, rng: np.random.Generator) -> np.ndarray:
            first = pick(joint(left, right, np.array([degree]))[:, 0], rng)
            model = np.empty(len(problem.degree), bool)
            model[halves[0]] = left.draw(first, rng)
            model[halves[1]] = right.draw(degree - first, rng)
            return model

        return Sums(log_mass, share, draw)


def total(log_mass: np.ndarray) -> float:
    """The log of a sum given in logs; minus infinity if there is no mass."""
    return float(scipy.special.logsumexp(log_mass)) if np.isfinite(log_mass).any() else -np.inf
