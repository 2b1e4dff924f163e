"""The levels of a factor, or the cells of several, as weighted sums of a fit's coefficients."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import as_list, listing, suggestion, warn
from pymc_moms.data.columns import level_text
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import SelectionRecord, read_records, read_regression
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.coding import CodedVariable
from pymc_moms.formula.design import Design
from pymc_moms.formula.terms import columns_in
from pymc_moms.formula.variables import Factor
from pymc_moms.linear.prediction import read_design

MOST_CELLS = 10_000


class Cells(NamedTuple):
    """The combinations of some factors' levels. The last factor varies fastest."""

    levels: dict[str, list[str]]
    weights: np.ndarray
    """By cell and column of the design: what the slopes add to the cell's linear predictor."""
    regression: Any = None
    """The `FittedRegression`, if the fit is of `models.regression`."""

    @property
    def index(self) -> pd.Index:
        index = pd.MultiIndex.from_product(list(self.levels.values()), names=list(self.levels))
        return index if len(self.levels) > 1 else index.get_level_values(0)


def read_cells(fit: Fit, term: str | Sequence[str]) -> Cells:
    """The cells of `term`. Other factors' levels count equally; covariates are at their means."""
    record = read_records(fit, required=False).get("beta")
    if read_regression(fit) is not None:
        from pymc_moms.models.fitted import FittedRegression  # It imports PyMC.

        regression = FittedRegression(fit)
        return _of_design(regression.design, term)._replace(regression=regression)
    if isinstance(record, SelectionRecord) and record.method is not None:
        if isinstance(slab := record.slab, AnovaSlab):
            covariates = [n for names in slab.variables for n in names if n not in slab.levels]
            levels = _choose(term, slab.levels, covariates)
            size = len(record.space.term)
            means = slab.cell_means(record.space.term, np.zeros(size), np.eye(size), list(levels))
            return Cells(levels, means.reshape(size, -1).T)
        if record.design is not None:
            return _of_design(read_design(fit, record.design), term)
    raise ValueError(
        "`fit` has no factors, because it was not made from a formula. Pass a fit of linear.anova "
        "or models.regression. To compare the parameters of any other fit, use `hypothesis`."
    )


def _choose(
    term: Any, factors: Mapping[str, list[str]], covariates: Sequence[str]
) -> dict[str, list[str]]:
    """The factors that `term` names, with their levels."""
    names = as_list(term)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`term` must name a factor, or several as in "a:b", not {term!r}.')
    known = [*factors, *covariates]
    parts = [part for n in names for part in ([n] if _find(n, known) else n.split(":"))]
    found = [_find(part, known) for part in parts]
    for part, name in zip(parts, found):
        if not name:
            hint = suggestion(part.strip(), list(factors)) if factors else "It has no factors."
            raise ValueError(f"`term` names {part.strip()!r}, which is no fixed term. {hint}")
        if name not in factors:
            raise ValueError(
                f"{name!r} was fitted as a slope, so it has no levels. If its values are "
                f"conditions, fit again with factors=[{name!r}]."
            )
        if found.count(name) > 1:
            raise ValueError(f"`term` names {name!r} twice.")
    levels = {name: factors[name] for name in found}
    if (count := math.prod(map(len, levels.values()))) > MOST_CELLS:
        raise ValueError(f"`term` has {count:,} cells, and the limit is {MOST_CELLS:,}.")
    return levels


def _find(name: str, known: Sequence[str]) -> str:
    """A variable as the fit spells it, or "". A column also finds the factor made of it."""
    plain = {each.replace("`", "").replace(" ", ""): each for each in known}
    key = name.replace("`", "").replace(" ", "")
    wrapped = re.compile(rf"(C|T|S|factor|as\.factor|ordered|relevel)\({re.escape(key)}[,)]")
    return plain.get(key) or next((plain[each] for each in plain if wrapped.match(each)), "")


def _of_design(design: Design, term: Any) -> Cells:
    variables = {each.name: each for coded in design.terms for each in coded.variables}
    factors = {name: found[0] for name, each in variables.items() if (found := _by_level(each))}
    levels = _choose(term, factors, [name for name in variables if name not in factors])
    _check_separate(design, variables, list(levels))
    grid = np.indices([len(each) for each in levels.values()]).reshape(len(levels), -1)
    codes = dict(zip(levels, grid))

    def columns(variable: CodedVariable) -> np.ndarray:
        if not (found := _by_level(variable)):
            average = design.variables.mean(variable.columns(variable.value))
        elif variable.name in codes:
            return found[1][codes[variable.name]]
        else:
            average = found[1].mean(axis=0)
        return np.tile(average, (grid.shape[1], 1))

    for coded in design.terms:
        width = math.prod(len(each.labels) for each in coded.variables)
        if len(coded.labels) < width and _has_empty_cell(coded.variables):
            warn(
                f"The term {coded.name!r} has empty cells. Their means, and averages over them, "
                "depend on which level of each factor comes first."
            )
    blocks = [coded.multiply(list(map(columns, coded.variables))) for coded in design.terms]
    return Cells(levels, np.hstack(blocks))


def _by_level(variable: CodedVariable) -> tuple[list[str], np.ndarray] | None:
    """The levels and their columns, of a factor or of a number that has only two values."""
    if isinstance(variable.value, Factor):
        assert variable.contrasts is not None
        return variable.value.levels, variable.contrasts
    if len(variable.labels) == 1 and len(values := np.unique(variable.value)) == 2:
        return list(map(level_text, values.tolist())), values[:, None]
    return None


def _has_empty_cell(variables: Sequence[CodedVariable]) -> bool:
    factors = [each.value for each in variables if isinstance(each.value, Factor)]
    seen = np.unique([each.codes for each in factors], axis=1).shape[1]
    return seen < math.prod(len(each.levels) for each in factors)


def _check_separate(
    design: Design, variables: Mapping[str, CodedVariable], names: list[str]
) -> None:
    """Refuse a factor whose column is also in another variable, which could not stay as it is."""
    uses = {n: set(columns_in([each.node], design.table.columns)) for n, each in variables.items()}
    for name in names:
        if others := [other for other in uses if other != name and uses[other] & uses[name]]:
            raise ValueError(
                f"{name!r} cannot change alone: {listing(others)} is made of the same column. "
                "Write interactions with ':' or '*', or use models.predict for rows of your choice."
            )
