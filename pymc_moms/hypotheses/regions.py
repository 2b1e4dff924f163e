"""Regions of the parameter space, given by the signs of some contrasts.

A *contrast* is a linear combination of parameters, plus a constant. A region allows each of some
contrasts a set of signs, as bits. A contrast can be 0 in two ways. On a point mass it is exactly 0,
which is the sign `ZERO`. Otherwise the region has no probability, and only a density.
"""

import abc
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_moms.evidence.estimates import LazyEstimate
from pymc_moms.evidence.estimator import Work

NEGATIVE, ZERO, POSITIVE = SIGNS = 1, 2, 4
NONZERO, ANY = NEGATIVE | POSITIVE, 7
ROUNDING = 1e-13
"""A sum that is so much smaller than its summands is 0."""
MOST_REGIONS = 64

Element = tuple[str, int]
"""A variable of the posterior, and a position in its flattened draws."""
Formula = Any
"""True, False, ``(row, signs)``, or "and" or "or" with a tuple of formulas."""


class RuledOut(Exception):
    """A distribution gives a region neither probability nor density."""


def product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A matrix product in which sums that cancel are exactly 0."""
    found = values @ matrix
    return np.where(np.abs(found) > ROUNDING * (np.abs(values) @ np.abs(matrix)), found, 0.0)


@dataclass(frozen=True)
class Contrasts:
    """Contrasts by row, with a column of `matrix` for each of the `elements`."""

    elements: list[Element]
    matrix: np.ndarray
    constant: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.elements))

    def columns(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The positions in one variable that are used, and their columns of the matrix."""
        own = [j for j, each in enumerate(self.elements) if each[0] == name]
        return np.array([self.elements[j][1] for j in own], int), self.matrix[:, own]

    def at(self, values: np.ndarray) -> np.ndarray:
        """The contrasts by draw, from the elements by draw."""
        with_ones = np.column_stack([values, np.ones(len(values))])
        return product(with_ones, np.vstack([self.matrix.T, self.constant]))


def sign_bits(values: np.ndarray) -> np.ndarray:
    return NEGATIVE * (values < 0) + ZERO * (values == 0) + POSITIVE * (values > 0)


class Region(NamedTuple):
    """The signs that each contrast may have, and the rows whose density at 0 is wanted."""

    signs: np.ndarray
    dense: tuple[int, ...] = ()

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each row of values has the right signs."""
        return (sign_bits(values) & self.signs > 0).all(axis=1)


class Distribution(abc.ABC):
    """The prior or the posterior of some contrasts."""

    values: np.ndarray
    """Draws of the contrasts, by row."""

    @abc.abstractmethod
    def log_measure(self, regions: Sequence[Region], work: Work) -> LazyEstimate:
        """The log of the summed probability, or density, of disjoint regions.

        May raise `RuledOut` or `Unreliable`.
        """

    def holds(self, regions: Sequence[Region]) -> np.ndarray:
        """Whether each of the `values` lies in one of the regions."""
        return np.any([each.holds(self.values) for each in regions], axis=0)


def _given(formula: Formula, row: int, sign: int) -> Formula:
    """What is left of a formula once one contrast's sign is known."""
    if isinstance(formula, bool):
        return formula
    head, rest = formula
    if not isinstance(head, str):
        return bool(rest & sign) if head == row else formula
    parts, decisive = [_given(each, row, sign) for each in rest], head == "or"
    if any(each is decisive for each in parts):
        return decisive
    parts = [each for each in parts if not isinstance(each, bool)]
    return (head, tuple(parts)) if parts else not decisive


def partition(formula: Formula, rows: int) -> Iterator[tuple[bool, Region]]:
    """Disjoint regions that cover everything, each with whether the formula holds in it."""
    pending = [(_given(formula, -1, ANY), np.full(rows, ANY))]
    while pending:
        first, signs = formula, _ = pending.pop()
        if isinstance(formula, bool):
            yield formula, Region(signs)
            continue
        while isinstance(first[0], str):
            first = first[1][0]
        outcomes: dict[Formula, int] = {}
        for sign in SIGNS:
            left = _given(formula, first[0], sign)
            outcomes[left] = outcomes.get(left, 0) | sign
        is_split = np.arange(rows) == first[0]
        pending += [(left, np.where(is_split, bits, signs)) for left, bits in outcomes.items()]


class Support:
    """The linear constraints that a prior puts on the contrasts, as its draws show them.

    An ANOVA's effects sum to 0, for example, and are all 0 wherever their term is out. The rows
    that are `discrete` have no density, so each of their values is taken to have mass.
    """

    def __init__(self, values: np.ndarray, discrete: Collection[int] = ()) -> None:
        self._discrete = discrete
        self._off_lattice = [
            r for r in discrete if len(set(values[:, r] % 1)) == 1 and values[0, r] % 1
        ]
        values = values[np.isfinite(values).all(axis=1)]
        sizes = [np.median(np.abs(each[each != 0])) if each.any() else 1.0 for each in values.T]
        points = np.column_stack([values / sizes, np.ones(len(values))])
        self._points = points / np.linalg.norm(points, axis=1, keepdims=True)
        self._everywhere = self._identities(self._points)

    @staticmethod
    def _identities(points: np.ndarray) -> np.ndarray:
        """Rows that are orthogonal to all these points."""
        return scipy.linalg.null_space(np.linalg.qr(points, mode="r"), 1e-10).T

    def _allows(self, region: Region, identities: np.ndarray) -> bool:
        """Whether a point has the region's signs and meets the identities."""
        signs, unit = region.signs, np.eye(len(region.signs) + 1)
        free = scipy.linalg.null_space(np.vstack([identities, unit[:-1][signs == ZERO]]), 1e-9)
        if not free.size or (np.abs(free[:-1][signs == NONZERO]).max(axis=1) < 1e-9).any():
            return False
        # The points form a cone, so any strict inequality can be given a margin of 1.
        side = np.r_[np.sign((signs & POSITIVE) / POSITIVE - (signs & NEGATIVE)), 1]
        margin = np.r_[signs & ZERO == 0, 1] * np.abs(side)
        lengths = np.linalg.norm(free, axis=1, keepdims=True)
        bounds = -side[:, None] * np.where(lengths > 1e-9, free / np.maximum(lengths, 1e-9), 0.0)
        found = scipy.optimize.linprog(
            np.zeros(free.shape[1]), bounds, -margin, bounds=(None, None)
        )
        return found.status != 2

    def _classify(self, region: Region, switches: Collection[int]) -> Region | None:
        """The region with its equalities that have no mass as densities; None if it is empty."""
        if not self._allows(region, identities := self._everywhere):
            return None
        signs, dense, unit = region.signs.copy(), [], np.eye(len(region.signs) + 1)
        without_mass = []
        for row in np.flatnonzero(signs == ZERO).tolist():
            if row in self._off_lattice:
                return None
            if row in self._discrete:
                identities = np.vstack([identities, unit[row]])
            elif not len(on_mass := self._points[self._points[:, row] == 0]):
                without_mass.append(row)
            elif self._allows(region, more := np.vstack([identities, self._identities(on_mass)])):
                identities = more
            elif row in switches:
                return None
            else:
                without_mass.append(row)
        for row in without_mass:
            more, rank = np.vstack([identities, unit[row]]), np.linalg.matrix_rank
            is_new = not len(identities) or rank(more, 1e-8) > rank(identities, 1e-8)
            signs[row], identities = NONZERO if is_new else ANY, more
            dense += [row] * int(is_new)
        # a = b > 0 is about models that have both: it is not met by a that is out and b near 0.
        for row in np.flatnonzero(region.signs == ANY).tolist() if dense else ():
            at_zero = Region(np.where(np.arange(len(signs)) == row, ZERO, region.signs))
            signs[row] = ANY if self._allows(at_zero, self._everywhere) else NONZERO
        return Region(signs, tuple(dense))

    def resolve(self, regions: Sequence[Region], switches: Collection[int]) -> list[Region]:
        """Those of the regions that count: the possible ones with the fewest densities.

        `switches` are the rows that are a whole term. They are 0 only by being out, if they can be.
        """
        found = [each for region in regions if (each := self._classify(region, switches))]
        fewest = min((len(each.dense) for each in found), default=0)
        return [each for each in found if len(each.dense) == fewest]
