"""A formula's terms and its table, as a fit stores them (docs/format.md).

Format 2 stores the expanded terms, so no later change in how formulas are read can alter its
columns. They come back through the same grammar and list of functions as a user's text.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.formula import functions
from pymc_moms.formula.smooths import read_smooth
from pymc_moms.formula.syntax import Node, parse
from pymc_moms.formula.terms import Block, Formula, Term


def write(formula: Formula, table: pd.DataFrame) -> tuple[dict[str, Any], np.ndarray]:
    """The formula's description in format 2, and the table as one matrix of floats."""

    def sources(terms: list[Term]) -> list[list[str]]:
        return [[each.source for each in term] for term in terms]

    factors = {name: c.cat for name, c in table.items() if c.dtype == "category"}
    record = {
        "formula": formula.text,
        "response": formula.response.source,
        "additions": {role: each.source for role, each in formula.additions.items()},
        # A release without curves refuses one among the terms, and would overlook a new key.
        "terms": sources([*formula.terms, *((each.call,) for each in formula.smooths)]),
        "offsets": [each.source for each in formula.offsets],
        "random": [
            {"by": by, "intercept": intercept, "terms": sources(terms)}
            for by, intercept, terms, _ in formula.random
        ],
        "variables": {
            name: list(factors[name].categories) if name in factors else "float64" for name in table
        },
    }
    columns = [factors[name].codes if name in factors else c for name, c in table.items()]
    return record, np.column_stack([np.empty((len(table), 0)), *columns]).astype(float)


def read(record: Mapping[str, Any], values: np.ndarray) -> tuple[Formula, pd.DataFrame]:
    """The formula and the table, from what `write` returned."""
    columns = {
        name: column.astype(float)
        if isinstance(levels, str)
        else pd.Categorical.from_codes(column.astype(int), levels, ordered=True)
        for (name, levels), column in zip(record["variables"].items(), values.T)
    }
    table = pd.DataFrame(columns, index=range(len(values)))

    def variable(source: str) -> Node:
        functions.check(node := parse(source), table.columns)
        return node

    def terms(sources: list[list[str]]) -> list[Term]:
        return [tuple(map(variable, term)) for term in sources]

    response = parse(record["response"])  # Never evaluated again.
    additions = {role: variable(each) for role, each in record["additions"].items()}
    firsts = [parse(term[0]) for term in record["terms"]]
    smooths = tuple(read_smooth(each) for each in firsts if each.calls("s"))
    fixed = terms([term for term, first in zip(record["terms"], firsts) if not first.calls("s")])
    offsets = [variable(each) for each in record["offsets"]]
    random = [Block(tuple(b["by"]), b["intercept"], terms(b["terms"])) for b in record["random"]]
    formula = Formula(record["formula"], response, additions, fixed, offsets, random)
    return formula._replace(smooths=smooths), table
