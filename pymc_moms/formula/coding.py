"""From terms to columns: contrasts for factors, products for interactions, random effects."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.columns import read_labels
from pymc_moms.formula.contrasts import Treatment
from pymc_moms.formula.syntax import Node
from pymc_moms.formula.terms import Block, Term, lower_order_terms, term_name
from pymc_moms.formula.variables import Factor, Variables
from pymc_moms.numerics.qr import triangle

MAX_WIDTH = 10_000
"""The most columns of one term."""


class Coding(NamedTuple):
    """The choices that turn terms into columns."""

    contrasts: str = "treatment"
    """``"sorted"`` is treatment coding in alphabetical order. ``"orthonormal"`` is the ANOVA's: its
    contrasts treat all levels alike, and an interaction keeps every column and centres its numbers.
    """
    heredity: bool = True
    centre: bool = False
    """Whether to centre contrasts whose margin can be out of a model that they are in."""
    implied_margins: bool = True
    """Whether a margin counts as present if an earlier term spans it. It did not in format 1."""


class CodedVariable:
    """One variable's columns within a term.

    `value` is its `Factor` or its numbers. A factor has `contrasts`, with a row for each level.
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
            matrix, suffixes = (self.value.contrast or Treatment()).code(order, every_level)
            row = {level: j for j, level in enumerate(order)}
            self.contrasts = matrix[[row[level] for level in levels]]
        self.labels = [f"{self.name}[{suffix}]" for suffix in suffixes]

    def columns(self, value: Factor | np.ndarray) -> np.ndarray:
        if isinstance(value, Factor):
            assert self.contrasts is not None
            return self.contrasts[value.codes]
        return value.reshape(len(value), -1)


class CodedTerm:
    """One term's columns in the fitted rows (`matrix`), with its set of variables (`parts`)."""

    def __init__(
        self, term: Term, variables: list[CodedVariable], centred: set[Node], fitted: Variables
    ) -> None:
        self.name, self.parts, self.variables = term_name(term), frozenset(term), variables
        self.has_factor = any(each.contrasts is not None for each in variables)
        _check_width(self.name, math.prod(len(each.labels) for each in variables))
        values = [each.columns(each.value) for each in variables]
        # Centred contrasts span the same space whichever level is the reference.
        self.centres = [fitted.mean(x) if each in centred else 0.0 for each, x in zip(term, values)]
        self.labels = [":".join(each) for each in itertools.product(*(v.labels for v in variables))]
        self.kept = np.arange(len(self.labels))
        self.matrix = self.multiply(values)

    def multiply(self, values: list[np.ndarray]) -> np.ndarray:
        """The term's columns, from those of each of its variables."""
        centred = [each - centre for each, centre in zip(values, self.centres)]
        return row_products(centred, len(centred[0]))[:, self.kept]

    def drop_redundant(self, lower: list["CodedTerm"], fitted: Variables, quiet: bool) -> None:
        """Drop the columns of an interaction that its lower-order terms already span."""
        if not self.has_factor or len(self.parts) == 1:
            return
        known = np.column_stack([np.ones(len(self.matrix)), *(each.matrix for each in lower)])
        columns = fitted.observed(np.column_stack([known, self.matrix]))
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        basis: list[np.ndarray] = []
        independent = []
        for column in triangle(columns).T:
            for direction in basis * 2:  # Gram-Schmidt, twice against rounding.
                column = column - (direction @ column) * direction
            independent.append(np.linalg.norm(column) > 1e-11)
            basis += [column / np.linalg.norm(column)] if independent[-1] else []
        self.kept = np.flatnonzero(independent[known.shape[1] :])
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
        """The term's columns in new rows."""
        return self.multiply([each.columns(new.value(each.node)) for each in self.variables])


def row_products(parts: list[np.ndarray], rows: int) -> np.ndarray:
    """The row-wise Kronecker product of matrices with so many rows: an interaction's columns."""
    product, *others = parts or [np.ones((rows, 1))]
    for part in others:
        product = (product[:, :, None] * part[:, None]).reshape(rows, -1)
    return product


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
    """Code each term. As in R, a factor gets contrasts if its margin is present, or else dummies.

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
    if intercept and plain:
        lower = dict(zip(found, lower_order_terms([each.parts for each in found])))
        for each in coded.values():
            each.drop_redundant([found[j] for j in lower[each]], variables, quiet)
    return found


class RandomTerm(NamedTuple):
    """The random effects of one grouping, evaluated on some rows."""

    name: str
    levels: list[str]
    effects: list[str]
    codes: np.ndarray
    """The level of each row."""
    matrix: np.ndarray
    """A column for each effect. Slopes are standardized, so that their units do not matter."""
    blocks: list[int]
    """How many successive effects are correlated with each other, block by block."""


class Grouping:
    """The coding of all the random effects that vary by one grouping."""

    def __init__(
        self, blocks: Sequence[Block], variables: Variables, coding: Coding, quiet: bool
    ) -> None:
        self.blocks, self.by, self.fitted = blocks, blocks[0].by, variables
        self.name = ":".join(self.by)
        self.known = self._keys(variables.table).unique().sort_values()
        if len(self.known) < 2:
            raise ValueError(f"The grouping {self.name!r} has only one level. Remove it.")
        # Factors are coded alphabetically here, so the reference level cannot matter.
        self.orthonormal = coding.contrasts == "orthonormal"
        coding = coding if self.orthonormal else coding._replace(contrasts="sorted", centre=False)
        self.slopes = [code_terms(b.terms, variables, coding, b.intercept, quiet) for b in blocks]
        for term in (term for terms in self.slopes for term in terms):
            if not np.ptp(variables.observed(term.matrix), axis=0).all():
                raise ValueError(f"The random slope {term.name!r} is constant. Remove it.")
        for block, terms in zip(blocks, self.slopes):
            if block.split and terms and len(terms[0].labels) > 1 and not self.orthonormal:
                warn(
                    f"As in lme4, '||' separates whole terms: the levels of {terms[0].name!r} are "
                    "correlated with each other. For independent ones, give each a column."
                )

    def _keys(self, table: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([read_labels(table[name]) for name in self.by])

    def evaluate(self, variables: Variables) -> RandomTerm:
        """The levels and columns of the fitted rows, or of new ones."""
        keys = self._keys(variables.table)
        index = self.known.get_indexer(keys)
        if (index < 0).any():
            unseen = [":".join(key) for key in keys[index < 0].unique()]
            raise ValueError(
                f"The grouping {self.name!r} has the level {listing(unseen)}, unseen in the fit. "
                "Pass random_effects=False to predict for a typical level."
            )
        columns: list[np.ndarray] = []
        effects: list[str] = []
        sizes: list[int] = []
        for block, terms in zip(self.blocks, self.slopes):
            columns += [np.ones((len(index), 1))] * block.intercept
            for term in terms:
                # Only a correlation with the intercept can make up for a shift of the slope's zero.
                centre = self.fitted.mean(term.matrix) * block.intercept
                values, spread = term.evaluate(variables), self.fitted.sd(term.matrix)
                columns.append(values if self.orthonormal else (values - centre) / spread)
            labels = ["intercept"] * block.intercept + [x for term in terms for x in term.labels]
            effects += [f"{x}.{len(sizes)}" if x in effects else x for x in labels]
            sizes.append(len(labels))
        levels = [":".join(key) for key in self.known]
        return RandomTerm(self.name, levels, effects, index, np.hstack(columns), sizes)
