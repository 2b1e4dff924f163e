"""A formula and its data as a design: columns, the terms that group them, and their heredity."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms._checks import as_list, listing
from pymc_moms.tables.columns import read_column, read_factor, read_numbers
from pymc_moms.tables.frames import as_column, as_frame, complete_rows, require_columns
from pymc_moms.tables.parsing import Parsed, callee
from pymc_moms.tables.terms import ENVIRONMENT, CodedTerm, code_terms, explained, finite


class RandomTerm(NamedTuple):
    """The effects that vary by one grouping."""

    name: str
    levels: list[str]
    effects: list[str]
    codes: np.ndarray
    """The level of each row."""
    matrix: np.ndarray
    """A column for each effect. Slopes are standardized, so that their units do not matter."""


class Rows(NamedTuple):
    matrix: np.ndarray
    offset: np.ndarray | None
    random: list[RandomTerm]


def _as_text(factor: pd.Series) -> pd.Series:
    """A factor with text levels in their present order, 2.0 and 2 being the same level."""
    levels = [
        str(int(v)) if isinstance(v, float) and v.is_integer() else str(v)
        for v in factor.cat.categories
    ]
    return factor.cat.rename_categories(levels).cat.as_ordered()


class Design:
    """Everything that a formula makes of a table, and the means to do the same to new rows.

    Attributes
    ----------
    matrix, labels, groups
        The selectable columns, and each one's label and term.
    response, trials, offset, random, extras
        The rest of the formula, and the columns named in `extras`, on the same rows.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        missing: str = "raise",
        heredity: bool = True,
        centre: bool = True,
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        if data is None:
            raise TypeError("A formula needs its data: pass a table after it.")
        frame, labelled = as_frame(data, "data"), isinstance(data, pd.DataFrame)
        extras = {name: value for name, value in (extras or {}).items() if value is not None}
        named = [value for value in extras.values() if isinstance(value, str)]
        self.parsed = parsed = Parsed(formula, [name for name in frame if name not in named])
        self.options = {"heredity": bool(heredity), "centre": centre}
        self.groupings = [name for by in parsed.random for name in by]
        used = list(
            dict.fromkeys(
                map(parsed.restore, [*parsed.outcomes, *parsed.predictors, *self.groupings])
            )
        )
        require_columns(frame, [*used, *named], "The data lack")
        if both := set(parsed.outcomes[:1]) & set(parsed.predictors):
            raise ValueError(
                f"The response {parsed.restore(both.pop())!r} is also a predictor. Remove it there."
            )
        given = {
            name: frame[value]
            if isinstance(value, str)
            else as_column(value, name, frame, labelled)
            for name, value in extras.items()
        }
        keep = complete_rows([frame[used], *(each.to_frame() for each in given.values())], missing)
        frame = frame.loc[keep, used].reset_index(drop=True)
        self.extras = {name: column[keep].reset_index(drop=True) for name, column in given.items()}
        self.response, self.trials = self._outcome(frame)
        self._fit(self._clean(frame, True))

    def _clean(self, frame: pd.DataFrame, random: bool) -> pd.DataFrame:
        """The variables on the right side, under their names in the parsed formula."""
        parsed, clean = self.parsed, {}
        for name in self.groupings if random else ():
            clean[name] = _as_text(read_factor(frame[parsed.restore(name)]))
        for name in parsed.predictors:
            column = frame[parsed.restore(name)]
            if name not in parsed.as_factors:
                column = read_column(column)
            elif not pd.api.types.is_numeric_dtype(column):
                column = read_factor(column)
            elif ((column := read_column(column)) % 1 == 0).all():
                column = column.astype(np.int64)
            clean[name] = (
                _as_text(column) if isinstance(column.dtype, pd.CategoricalDtype) else column
            )
        return pd.DataFrame(clean)

    def _outcome(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series | None]:
        parsed, response = self.parsed, self.parsed.response
        name = parsed.restore(response.name)
        if callee(response) is None:
            chosen = response.reference
            if chosen is not None and not (frame[name].astype(str) == str(chosen)).any():
                raise ValueError(f"The response {name!r} has no level {chosen!r}.")
            return frame[name] if chosen is None else frame[name].astype(str) == str(chosen), None
        numbers = pd.DataFrame(
            {each: read_numbers(frame[parsed.restore(each)]) for each in parsed.outcomes}
        )
        calls = (
            response.call.args
            if callee(response) in ("p", "prop", "proportion")
            else [response.call]
        )
        with explained(name):
            values = [
                np.broadcast_to(call.eval(numbers, ENVIRONMENT), len(frame)) for call in calls
            ]
        series = [
            pd.Series(finite(each, name), name=parsed.restore(str(call)))
            for each, call in zip(values, calls)
        ]
        return series[0], series[1] if series[1:] else None

    def _fit(self, table: pd.DataFrame) -> None:
        parsed, self.table = self.parsed, table
        for name in parsed.predictors:
            levels = len(table[name].cat.categories) if table[name].dtype == "category" else 0
            if levels > max(20, len(table) / 2):
                raise ValueError(
                    f"Column {parsed.restore(name)!r} is text with {levels} different values in "
                    f"{len(table)} rows, like an identifier. Leave it out of the formula, "
                    "or convert it."
                )
        centre = self.options["centre"] and not self.options["heredity"]
        self.terms = code_terms(parsed.fixed, True, table, centre, parsed.restore)
        self.labels = [label for term in self.terms for label in term.labels]
        self.groups = [term.name for term in self.terms for _ in term.labels]
        if len(set(self.labels)) < len(self.labels):
            twice = {label for label in self.labels if self.labels.count(label) > 1}
            raise ValueError(
                f"The formula makes two columns named {listing(twice)}. Rename a variable."
            )

        # Random slopes code factors alphabetically, so the reference level cannot matter.
        plain = table.apply(
            lambda c: (
                c.cat.reorder_categories(sorted(c.cat.categories)) if c.dtype == "category" else c
            )
        )
        self.slopes: dict[tuple[str, ...], list[CodedTerm]] = {
            by: code_terms(
                [t for t in terms if t is not None],
                any(t is None for t in terms),
                plain,
                False,
                parsed.restore,
            )
            for by, terms in parsed.random.items()
        }
        self.matrix = np.column_stack([term.matrix for term in self.terms])
        self.offset = self._offset(table)
        self.random = [
            self._random(by, table, [t.matrix for t in self.slopes[by]]) for by in self.slopes
        ]

    def _offset(self, table: pd.DataFrame) -> np.ndarray | None:
        total = None
        for each in self.parsed.offsets:
            with explained(name := self.parsed.restore(each.name)):
                values = np.broadcast_to(each.call.args[0].eval(table, ENVIRONMENT), len(table))
            total = finite(values, name) + (0.0 if total is None else total)
        return total

    def _random(
        self, by: tuple[str, ...], table: pd.DataFrame, slopes: list[np.ndarray]
    ) -> RandomTerm:
        name, terms = self.parsed.restore(":".join(by)), self.slopes[by]

        def keys(frame: pd.DataFrame) -> pd.MultiIndex:
            return pd.MultiIndex.from_frame(frame[list(by)])

        known = keys(self.table).unique().sort_values()
        if len(known) < 2:
            raise ValueError(f"The grouping {name!r} has only one level. Remove it.")
        index = known.get_indexer(keys(table))
        if (index < 0).any():
            unseen = [":".join(map(str, key)) for key in keys(table)[index < 0].unique()]
            raise ValueError(
                f"The grouping {name!r} has the level {listing(unseen)}, unseen in the fit. Pass "
                "random_effects=False to predict for a typical level."
            )
        intercept = any(term is None for term in self.parsed.random[by])
        columns = [np.ones((len(table), 1))] * intercept
        for term, values in zip(terms, slopes):
            if not term.matrix.std(axis=0).all():
                raise ValueError(f"The random slope {term.name!r} is constant. Remove it.")
            columns.append(
                (values - term.matrix.mean(axis=0) * intercept) / term.matrix.std(axis=0)
            )
        effects = ["intercept"] * intercept + [label for term in terms for label in term.labels]
        return RandomTerm(
            name, [":".join(map(str, key)) for key in known], effects, index, np.hstack(columns)
        )

    def evaluate(self, frame: pd.DataFrame, random: bool = True) -> Rows:
        """New rows, coded as the fitted ones were."""
        parsed = self.parsed
        used = list(
            dict.fromkeys(map(parsed.restore, [*parsed.predictors, *self.groupings * random]))
        )
        require_columns(frame, used, "The new data lack")
        complete_rows([frame[used]], None)
        frame = frame[used].reset_index(drop=True)
        for name in parsed.predictors:
            fitted, shown = self.table[name], parsed.restore(name)
            if fitted.dtype == "category":
                frame[shown] = read_factor(frame[shown])
            else:
                frame[shown] = read_numbers(frame[shown])
        table = self._clean(frame, random)
        for name in parsed.predictors:
            is_factor = self.table[name].dtype == "category" or name in parsed.as_factors
            if is_factor and (unseen := set(table[name].unique()) - set(self.table[name].unique())):
                raise ValueError(
                    f"Column {parsed.restore(name)!r} has the level {listing(sorted(unseen))}, "
                    f"unseen in the fit, which knows {listing(self.table[name].unique())}. "
                    "Recode or remove those rows."
                )
        matrix = np.column_stack([term.evaluate(table) for term in self.terms])
        varying = self.slopes.items() if random else ()
        return Rows(
            matrix,
            self._offset(table),
            [self._random(by, table, [t.evaluate(table) for t in terms]) for by, terms in varying],
        )

    def find(self, names: Any) -> list[Any]:
        """Terms as the design names them, whatever the backticks or the order in an interaction."""
        known = {frozenset(term.name.replace(" ", "").split(":")): term.name for term in self.terms}
        plain = [
            name.replace("`", "") if isinstance(name, str) else name for name in as_list(names)
        ]
        return [
            name
            if name in self.groups
            else known.get(frozenset(str(name).replace(" ", "").split(":")), name)
            for name in plain
        ]

    def links(self, requires: Mapping[Any, Any] | None) -> dict[Any, list[Any]]:
        """Strong heredity, unless it is switched off, and the user's own `requires`."""
        links = {
            term.name: [
                each.name
                for each in self.terms
                if each.parts < term.parts and self.options["heredity"]
            ]
            for term in self.terms
            if len(term.parts) > 1
        }
        for child, parents in (requires or {}).items():
            links.setdefault(self.find([child])[0], []).extend(self.find(parents))
        return links

    def to_record(self) -> tuple[dict[str, Any], np.ndarray]:
        """What rebuilds this design: its description, and its variables as one matrix."""
        levels = {
            name: list(c.cat.categories) if c.dtype == "category" else c.dtype.name
            for name, c in self.table.items()
        }
        columns = [c.cat.codes if c.dtype == "category" else c for _, c in self.table.items()]
        record = {"formula": self.parsed.text, "quoted": self.parsed.quoted, "variables": levels}
        return record | self.options, np.column_stack(columns).astype(float)

    @classmethod
    def from_record(cls, record: Mapping[str, Any], table: np.ndarray) -> "Design":
        design = cls.__new__(cls)
        design.parsed = Parsed(record["formula"], [])
        design.parsed.quoted = record["quoted"]
        design.options = {name: record[name] for name in ("heredity", "centre")}
        design.groupings = [name for by in design.parsed.random for name in by]
        columns = {
            name: values.astype(kind)
            if isinstance(kind, str)
            else pd.Categorical.from_codes(values.astype(int), kind, ordered=True)
            for (name, kind), values in zip(record["variables"].items(), table.T)
        }
        design._fit(pd.DataFrame(columns))
        return design
