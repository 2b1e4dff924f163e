"""A formula's variables on the complete rows of a table, checked but not yet coded as columns."""

import logging
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pymc_moms.common.checks import as_list, check_flag, listing, warn
from pymc_moms.data import cautions
from pymc_moms.data.columns import level_text, quoted, read_column, read_labels, read_numbers
from pymc_moms.data.frames import as_column, as_frame, complete_rows, has_labels, require_columns
from pymc_moms.formula import case_weights, functions
from pymc_moms.formula.gaps import fill_gaps
from pymc_moms.formula.syntax import Node, parse
from pymc_moms.formula.terms import Formula, columns_in, expand
from pymc_moms.formula.variables import Factor, Variables

_log = logging.getLogger("pymc")
_ADDITIONS = {"trials": ("A number of trials", "binomial"), "event": ("A censored time", "weibull")}
_ADDITIONS |= {"start": ("A start time", "cox"), "strata": ("strata()", "cox")}


class ModelFrame:
    """A formula with the rows and columns that it uses, like R's `model.frame`.

    Its options are:

    - `factors`: columns to read as factors, whatever they hold.
    - `extras`: more columns for the same rows, such as weights, each a name in `data` or values.
      Those called ``trials`` count the rows, as trials on the left side do.
    - `additions`: the roles that the caller can use, of those that a left side may give.
    - `revise`: changes the terms before any data are read for them.
    - `fill`: whether to fill the predictors' gaps provisionally, for a model that imputes them.
    - `curves`, `select_groups`: whether the caller takes ``s(x)``, and selects random effects.
    - `counting`: whether the extra called ``weights`` counts cases. The attribute `weights` then
      has their values, unless all are 1.
    - `needs_terms`: whether to refuse a formula that has no term.

    Its attributes are:

    - `formula`: the terms, offsets and random effects.
    - `table`, `variables`: the clean columns of the right side, and what evaluates a variable.
    - `response`, `additions`, `extras`: columns on the same rows, as the user gave them.
    - `index`, `dropped`: what the data call those rows; and how many were left out, by the reason.
    - `gaps`: for each column of `table` that was filled, whether each row was.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        missing: str = "raise",
        factors: Any = None,
        extras: Mapping[str, Any] | None = None,
        additions: Collection[str] = ("trials",),
        revise: Callable[[Formula], Formula] = lambda formula: formula,
        fill: bool = False,
        curves: bool = False,
        select_groups: bool = False,
        counting: bool = False,
        needs_terms: bool = True,
    ) -> None:
        if not isinstance(formula, str):
            raise TypeError(f"`formula` must be text such as 'y ~ a + b', not {type(formula)}.")
        if data is None:
            raise TypeError("A formula needs its data: pass a table after it.")
        frame, factors = as_frame(data, "data"), as_list(factors)
        extras = {name: value for name, value in (extras or {}).items() if value is not None}
        named = [value for value in extras.values() if isinstance(value, str)]

        cautions.refuse_misread(frame)
        expanded, written = expand(tree := parse(formula), formula, list(frame.columns), named)
        require_columns(frame, [*written, *named, *factors], "The data lack")
        self.formula = revise(expanded)
        _check_selectable(self.formula, curves, select_groups, needs_terms)
        _check_formula(self.formula, frame.columns, additions)

        left = [self.formula.response, *self.formula.additions.values()]
        self.predictors = columns_in(self.formula.variables, frame.columns)
        outcomes = columns_in(left, frame.columns)
        used = list(dict.fromkeys([*outcomes, *self.predictors, *self.formula.groupings]))
        for name in ("trials", "se", *["weights"] * counting):
            if isinstance(extras.get(name), numbers.Real):
                extras[name] = np.full(len(frame), extras[name])
        given = {
            name: frame[value]
            if isinstance(value, str)
            else as_column(value, name, frame, has_labels(data))
            for name, value in extras.items()
        }
        self._factors = set(factors)
        self._declared = {*factors, *_made_factors(self.formula.variables)}
        labels = {*self._declared, *_made_factors(left), *self.formula.groupings}
        cautions.refuse_header_rows(frame, set(used) - labels)
        self._counting, weightless = counting and "weights" in given, {}
        if self._counting:
            to_impute = frame[self.predictors].isna().any(axis=1).to_numpy() & fill
            counted, weights = case_weights.rows_to_use(given["weights"], to_impute)
            weightless = {"having weight 0": len(frame) - len(np.unique(counted))}
            frame, given = frame.iloc[counted], {k: v.iloc[counted] for k, v in given.items()}
            given["weights"] = weights
        frame, gaps = fill_gaps(frame, self.formula, given, self._declared) if fill else (frame, {})
        tables = [frame[used], *(each.to_frame() for each in given.values())]
        keep = complete_rows(tables, missing, partial(_can_spare, self.formula, frame.columns))
        self.dropped = {"missing values": int((~keep).sum())} | weightless
        rows = self._read(frame[used], given, keep)
        if (empty := self._rows_without_trials()).size:
            keep[np.flatnonzero(keep)[empty]] = False
            self.dropped["having no trials"] = len(empty)
            rows = self._read(frame[used], given, keep)
        self.gaps = {name: lacks[keep] for name, lacks in gaps.items() if lacks[keep].any()}

        self._warn_of_data(rows, frame, keep, [name for name in used if name not in self._declared])
        self._warn_of_factors()
        _warn_of_powers(tree)
        _log.info("%s", self.formula.describe(select_groups))

    def _read(self, frame: pd.DataFrame, extras: dict[str, Any], keep: np.ndarray) -> pd.DataFrame:
        """Set the attributes from the rows to `keep`, and return those rows as given."""
        rows, self.index = frame[keep].reset_index(drop=True), frame.index[keep]
        self.extras = {name: column[keep].reset_index(drop=True) for name, column in extras.items()}
        self.response = read_outcome(self.formula.response, rows)
        self.additions = {role: read_outcome(v, rows) for role, v in self.formula.additions.items()}
        trials = None  # So it stays if they are invalid, which the model's family then reports.
        if (column := self.additions.get("trials", self.extras.get("trials"))) is not None:
            counts = read_numbers(column)
            trials = counts if ((counts >= 0) & (counts % 1 == 0)).all() and counts.any() else None
        weights = self.extras["weights"].to_numpy() if self._counting else np.ones(1)
        self.weights = None if (weights == 1).all() else weights
        if self.weights is not None:
            trials = weights if trials is None else weights * trials
        observations = len(rows) if trials is None else math.ceil(trials.sum())
        self.table = self._clean(rows, observations)
        self.variables = Variables(self.table, trials=trials)
        return rows

    def _rows_without_trials(self) -> np.ndarray:
        """The rows with no trials, if they must go because some level has no others."""
        trials, weights = self.variables.trials, 1 if self.weights is None else self.weights
        if trials is None or trials.all() or (weights * read_numbers(self.response) > trials).any():
            return np.zeros(0, int)
        for each in self.formula.variables:
            value = self.variables.value(each)
            if isinstance(value, Factor) and not (totals := np.bincount(value.codes, trials)).all():
                warn(
                    f"The level {listing(np.array(value.levels)[totals == 0])} of {each.name!r} "
                    f"has no trials, so the {(trials == 0).sum()} rows without any were dropped."
                )
                return np.flatnonzero(trials == 0)
        return np.zeros(0, int)

    def _clean(self, rows: pd.DataFrame, observations: int) -> pd.DataFrame:
        """The columns of the right side: each is floats, or a factor whose levels are text."""
        clean = {name: read_labels(rows[name]) for name in self.formula.groupings}
        for name in self.predictors:
            column, named, declared = rows[name], name in self._factors, name in self._declared
            as_labels = named or (declared and not is_numeric_dtype(column))
            column = read_labels(column) if as_labels else read_column(column)
            if column.dtype == "category" and not named:
                column = read_labels(column)
                if not declared:
                    cautions.refuse_identifier(column, observations)
            clean[name] = column
        return pd.DataFrame(clean, index=rows.index)

    def _warn_of_data(
        self, rows: pd.DataFrame, whole: pd.DataFrame, keep: np.ndarray, undeclared: list[str]
    ) -> None:
        """Warn of likely mistakes in the data. `undeclared` are not declared factors."""
        dotted, predictors = self.formula.dotted, set(self.predictors)
        cautions.warn_of_row_numbers(
            rows[[name for name in self.predictors if name in dotted]],
            "`.` took it as a predictor. Write '. - {name}', or name it in the formula to keep it.",
        )
        cautions.warn_of_numeric_levels(rows[[name for name in undeclared if name in predictors]])
        labels = set(self.formula.groupings)
        names = [n for n in undeclared if n not in labels and is_numeric_dtype(rows[n])]
        values = rows[names].to_numpy(float)
        cautions.warn_of_missing_codes(values, names)
        cautions.warn_of_totals_row(values, names, whole[keep], keep)

    def _warn_of_factors(self) -> None:
        """Warn of a grouping that `.` made a predictor, and of measurements made a factor."""
        for name in self.formula.groupings:
            if name in self.formula.dotted:
                warn(
                    f"The grouping {name!r} is also a predictor, because `.` took it in. Write "
                    f"'. - {quoted(name)}'."
                )
        for each in self.formula.variables:
            value = self.variables.value(each) if each.calls(*functions.FACTORS) else None
            if not isinstance(value, Factor) or not value.arranged:
                continue
            if len(value.levels) > max(20, self.variables.observations / 2):
                warn(
                    f"{each.name!r} makes a factor of {len(value.levels)} levels from "
                    f"{len(self.table)} rows. If these are measurements, write the name alone."
                )


def _can_spare(formula: Formula, columns: Collection[str], names: set[str]) -> bool:
    """Whether a formula keeps its left side and a term without these columns."""
    left = [formula.response, *formula.additions.values()]
    return any(names.isdisjoint(columns_in([*left, *term], columns)) for term in formula.terms)


def _check_selectable(formula: Formula, curves: bool, select_groups: bool, needed: bool) -> None:
    """Refuse a formula with nothing to select, or with a curve that the caller cannot fit."""
    check_flag(
        "select_groups",
        select_groups,
        'To keep some random effects in every model, name them in `always`, as in always="1 | g".',
    )
    if formula.smooths and not curves:
        raise formula.smooths[0].call.error(
            "A penalized curve needs models.regression. Here, write a spline that is one term, "
            "such as bs(x, df=5)."
        )
    if needed and not (formula.terms or formula.smooths or (select_groups and formula.random)):
        cure = " To select its random effects, pass select_groups=True to models.regression."
        raise ValueError(
            f"The formula {formula.text!r} has no term to select.{cure * bool(formula.random)}"
        )


def _check_formula(formula: Formula, columns: Collection[str], additions: Collection[str]) -> None:
    """Refuse a formula with a constant term, or with a misused response."""
    for each in (variable for term in formula.terms for variable in term):
        if not columns_in([each], columns):
            texts = [n.value for n in each.walk() if n.kind == "text" and n.value in columns]
            cure = "Remove it"
            if texts:
                cure = f"For the column, write {quoted(texts[0])} without quotes"
            raise each.error(f"{each.name!r} uses no column, so it is constant. {cure}.")
    for role in formula.additions:
        if role not in additions:
            what, family = _ADDITIONS[role]
            raise formula.response.error(
                f'{what} does not suit this model. Use models.regression with family="{family}".'
            )
    outcomes = columns_in([formula.response], columns)
    if not outcomes:
        raise formula.response.error("The response must be a column, or a function of columns.")
    if set(outcomes) <= {*columns_in(formula.variables, columns), *formula.groupings}:
        raise ValueError(f"The response {outcomes[0]!r} is also a predictor. Remove it there.")


def _warn_of_powers(node: Node) -> None:
    """Warn of ``x^2``, which in a formula is ``x`` itself."""
    if node.kind == "call":
        return
    is_power = node.kind == "chain" and node.value[0] == "^"
    if is_power and node.args[0].kind in ("name", "call") and not node.source.startswith("("):
        warn(
            f"As in R, {node.source} is the term {node.args[0].source} itself: '^' crosses terms. "
            f"For a power write I({node.source})."
        )
    for each in node.args:
        _warn_of_powers(each)


def _made_factors(variables: list[Node]) -> list[str]:
    """The columns that the formula itself calls factors."""
    calls = [node for each in variables for node in each.walk() if node.calls(*functions.FACTORS)]
    return [call.args[0].value for call in calls if call.args and call.args[0].kind == "name"]


def read_outcome(node: Node, rows: pd.DataFrame, fitting: bool = True) -> pd.Series:
    """Evaluate a variable of the left side. A plain column is left for its family to check."""
    if node.kind == "name":
        return rows[node.value]
    if node.calls("strata"):
        parts = [read_labels(read_outcome(each, rows, fitting)) for each in node.args]
        labels = [tuple(each) for each in zip(*parts)]
        return pd.Series(labels, rows.index, object, node.name)
    if node.kind == "level":
        column = rows[node.args[0].value]
        labels = column.astype(object).map(level_text)
        if not (chosen := (labels == node.value) | (column.astype(str) == node.value)).any():
            raise ValueError(
                f"The response {column.name!r} has no level {node.value!r}. It has "
                f"{listing(labels.unique())}."
            )
        return chosen
    table, declared = {}, _made_factors([node])
    for name in columns_in([node], rows.columns):
        as_is = name in declared and not is_numeric_dtype(rows[name])
        column = rows[name] if as_is else read_column(rows[name])
        table[name] = column if column.dtype == float else read_labels(column)
    variables = Variables(pd.DataFrame(table, index=rows.index), None if fitting else {})
    if isinstance(value := variables.value(node), Factor):
        factor = pd.Categorical.from_codes(value.codes, value.levels, ordered=value.arranged)
        return pd.Series(factor, name=node.name)
    return pd.Series(variables.numbers(node), name=node.name)
