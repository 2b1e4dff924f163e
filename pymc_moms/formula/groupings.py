"""The levels and the columns of random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.columns import read_labels
from pymc_moms.formula.coding import Coding, code_terms
from pymc_moms.formula.terms import Block
from pymc_moms.formula.variables import Variables


class RandomTerm(NamedTuple):
    """The effects that vary by one grouping."""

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
    """All the blocks of one grouping, as they were coded on the fitted rows."""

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
