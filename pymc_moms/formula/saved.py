"""A formula's terms and its table, as a fit holds them (docs/format.md).

A fit holds the terms themselves, so no later reading of a formula can change its columns. They
come back through the same grammar and the same list of functions as a user's text.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.formula import functions
from pymc_moms.formula.syntax import Node, parse
from pymc_moms.formula.terms import Block, Formula, Term


def write(formula: Formula, table: pd.DataFrame) -> tuple[dict[str, Any], np.ndarray]:
    def sources(terms: list[Term]) -> list[list[str]]:
        return [[each.source for each in term] for term in terms]

    factors = {name: c.cat for name, c in table.items() if c.dtype == "category"}
    record = {
        "formula": formula.text,
        "response": formula.response.source,
        "additions": {role: each.source for role, each in formula.additions.items()},
        "terms": sources(formula.terms),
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
    return record, np.column_stack(columns).astype(float)


def read(record: Mapping[str, Any], values: np.ndarray) -> tuple[Formula, pd.DataFrame]:
    table = pd.DataFrame(
        {
            name: column.astype(float)
            if isinstance(levels, str)
            else pd.Categorical.from_codes(column.astype(int), levels, ordered=True)
            for (name, levels), column in zip(record["variables"].items(), values.T)
        }
    )

    def variable(source: str) -> Node:
        functions.check(node := parse(source), table.columns)
        return node

    def terms(sources: list[list[str]]) -> list[Term]:
        return [tuple(map(variable, term)) for term in sources]

    formula = Formula(
        record["formula"],
        parse(record["response"]),  # Never evaluated again.
        {role: variable(each) for role, each in record["additions"].items()},
        terms(record["terms"]),
        [variable(each) for each in record["offsets"]],
        [
            Block(tuple(each["by"]), each["intercept"], terms(each["terms"]))
            for each in record["random"]
        ],
    )
    return formula, table
