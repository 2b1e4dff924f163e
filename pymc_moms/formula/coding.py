"""From terms to columns: contrasts for factors, and products for interactions."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from formulae.categorical import Treatment

from pymc_moms.common.checks import listing, warn
from pymc_moms.formula.syntax import Node
from pymc_moms.formula.terms import Term, term_name
from pymc_moms.formula.variables import Factor, Variables
from pymc_moms.numerics.qr import triangle

MAX_WIDTH = 10_000
"""The most columns of one term."""


class Coding(NamedTuple):
    """The choices that turn terms into columns."""

    contrasts: str = "treatment"
    """``"sorted"`` takes the levels alphabetically. ``"orthonormal"`` is the ANOVA's coding: always
    contrasts that treat all levels alike, and every column of an interaction, of centred numbers.
    """
    heredity: bool = True
    centre: bool = False
    """Whether to centre contrasts whose margin can be out of a model that they are in."""
    implied_margins: bool = True
    """Whether a margin counts as present if an earlier term spans it. It did not in format 1."""


class CodedVariable:
    """One variable's columns within a term.

    Attributes
    ----------
    value
        Its `Factor` or its numbers, in the fitted rows.
    contrasts
        For a factor, a row for each of `value.levels`. None for numbers.
    """

    def __init__(
        self, node: Node, value: Factor | np.ndarray, every_level: bool, style: str
    ) -> None:
        self.node, self.name, self.value = node, node.name, value
        self.contrasts: np.ndarray | None = None
        self.every_level = every_level and isinstance(self.value, Factor)
        if not isinstance(self.value, Factor):
            width = self.value.size // len(self.value)
            self.labels = [f"{self.name}[{j}]" for j in range(width)] if width > 1 else [self.name]
            return
        levels = self.value.levels
        if len(levels) < 2:
            raise ValueError(f"{self.name!r} is constant: it has only one level. Remove it.")
        _check_width(self.name, len(levels))
        if style == "orthonormal" and not every_level:
            self.contrasts = scipy.linalg.helmert(len(levels)).T
            suffixes = [f"contrast {j}" for j in range(1, len(levels))]
        else:
            order = sorted(levels) if style == "sorted" and not self.value.arranged else levels
            scheme = self.value.contrast or Treatment()
            code = scheme.code_with_intercept if every_level else scheme.code_without_intercept
            coded, row = code(order), {level: j for j, level in enumerate(order)}
            self.contrasts = coded.matrix[[row[level] for level in levels]].astype(float)
            suffixes = coded.labels
        self.labels = [f"{self.name}[{suffix}]" for suffix in suffixes]

    def columns(self, value: Factor | np.ndarray) -> np.ndarray:
        if isinstance(value, Factor):
            assert self.contrasts is not None
            return self.contrasts[value.codes]
        return value.reshape(len(value), -1)


class CodedTerm:
    """One term's columns.

    Attributes
    ----------
    parts
        The term as a set of variables.
    lower
        The other terms whose variables it holds.
    """

    def __init__(
        self, term: Term, variables: list[CodedVariable], centred: set[Node], fitted: Variables
    ) -> None:
        self.name, self.parts, self.variables = term_name(term), frozenset(term), variables
        self.lower: list[CodedTerm] = []
        self.has_factor = any(each.contrasts is not None for each in variables)
        _check_width(self.name, math.prod(len(each.labels) for each in variables))
        values = [each.columns(each.value) for each in variables]
        # Centred contrasts span the same space whichever level is the reference.
        self.centres = [fitted.mean(x) if each in centred else 0.0 for each, x in zip(term, values)]
        self.labels = [":".join(each) for each in itertools.product(*(v.labels for v in variables))]
        self.kept = np.arange(len(self.labels))
        self.matrix = self._multiply(values)

    def _multiply(self, values: list[np.ndarray]) -> np.ndarray:
        centred = [each - centre for each, centre in zip(values, self.centres)]
        product = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), centred
        )
        return product[:, self.kept]

    def drop_redundant(self, fitted: Variables, quiet: bool) -> None:
        """Drop the columns of an interaction that its lower-order terms already span."""
        if not self.has_factor or len(self.parts) == 1:
            return
        known = np.column_stack([np.ones(len(self.matrix)), *(each.matrix for each in self.lower)])
        columns = fitted.observed(np.column_stack([known, self.matrix]))
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        basis: list[np.ndarray] = []
        fresh = []
        for column in triangle(columns).T:
            for direction in basis * 2:
                column = column - (direction @ column) * direction
            fresh.append(np.linalg.norm(column) > 1e-11)
            basis += [column / np.linalg.norm(column)] if fresh[-1] else []
        self.kept = np.flatnonzero(fresh[known.shape[1] :])
        if not len(self.kept):
            raise ValueError(
                f"The term {self.name!r} adds nothing to its lower-order terms in these "
                "data. Remove it."
            )
        dropped = [label for j, label in enumerate(self.labels) if j not in self.kept]
        if dropped and not quiet and not any(each.every_level for each in self.variables):
            warn(f"The term {self.name!r} has empty cells, so it goes without {listing(dropped)}.")
        self.labels, self.matrix = [self.labels[j] for j in self.kept], self.matrix[:, self.kept]

    def evaluate(self, new: Variables) -> np.ndarray:
        return self._multiply([each.columns(new.value(each.node)) for each in self.variables])


def _check_width(name: str, width: int) -> None:
    if width > MAX_WIDTH:
        raise ValueError(
            f"The term {name!r} has {width:,} columns, and the limit is {MAX_WIDTH:,}. Merge "
            "levels, or make it a grouping in models.regression, as in (1 | g)."
        )


def code_terms(
    terms: Sequence[Term],
    variables: Variables,
    coding: Coding,
    intercept: bool = True,
    quiet: bool = False,
) -> list[CodedTerm]:
    """As in R, a factor gets contrasts if its margin is present, and else all its dummies.

    The margin is the term without that factor. In ``x:g + x:h`` the first term spans the margin
    ``x`` of the second, and in ``0 + g + h`` it spans the intercept.
    """
    values = {node: variables.value(node) for node in dict.fromkeys(itertools.chain(*terms))}
    factors = {node for node, value in values.items() if isinstance(value, Factor)}
    present = {frozenset(term) for term in [*terms, *[()] * intercept]}
    plain = coding.contrasts != "orthonormal"
    coded: dict[frozenset[Node], CodedTerm] = {}
    for term in sorted(terms, key=len):
        margins = {each: frozenset(term) - {each} for each in term if each in factors}
        stated = {each for each, margin in margins.items() if margin in present or not plain}
        implied = {
            each
            for each in margins.keys() - stated
            if coding.implied_margins
            and any(margins[each] < other and other - margins[each] <= factors for other in coded)
        }
        parts = [
            CodedVariable(each, values[each], each not in stated | implied, coding.contrasts)
            for each in term
        ]
        centred = implied if coding.heredity else stated | implied
        centred = centred if plain else set(term) - factors
        centre = (coding.centre or not plain) and len(term) > 1
        coded[frozenset(term)] = CodedTerm(term, parts, centred if centre else set(), variables)
    found = [coded[frozenset(term)] for term in terms]
    _find_lower(found)
    for each in coded.values() if intercept and plain else ():
        each.drop_redundant(variables, quiet)
    return found


def _find_lower(coded: list[CodedTerm]) -> None:
    position = {term.parts: j for j, term in enumerate(coded)}
    for term in coded:
        if 2 ** len(term.parts) > len(coded):
            term.lower = [each for each in coded if each.parts < term.parts]
        else:
            sizes = range(1, len(term.parts))
            subsets = (frozenset(s) for k in sizes for s in itertools.combinations(term.parts, k))
            term.lower = [coded[j] for j in sorted(position[s] for s in subsets if s in position)]
