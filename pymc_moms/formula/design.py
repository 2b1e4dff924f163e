"""A formula and its data as a design: columns, the terms that group them, and their heredity."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import as_list, check_choice, listing
from pymc_moms.data.columns import read_labels, read_like
from pymc_moms.data.frames import complete_rows, require_columns
from pymc_moms.formula import functions, saved
from pymc_moms.formula.coding import Coding, Grouping, RandomTerm, code_terms
from pymc_moms.formula.model_frame import ModelFrame, read_outcome
from pymc_moms.formula.smooths import CodedSmooth
from pymc_moms.formula.terms import Formula, columns_in, requirements
from pymc_moms.formula.variables import Variables


class Rows(NamedTuple):
    """New rows as a design codes them: fixed columns, offset, random effects and curves."""

    matrix: np.ndarray
    offset: np.ndarray | None
    random: list[RandomTerm]
    curves: dict[str, np.ndarray]
    """By the name of a curve's draws, the matrix from its values at the knots to these rows."""


class Design:
    """The design matrix, response and random effects that a formula makes of a table.

    `heredity`, `centre` and `contrasts` are those of `Coding`, and `reading` goes to `ModelFrame`.
    The attributes are those of that frame, and:

    - `terms`, `matrix`: each selectable term's coding, and all their columns.
    - `labels`, `groups`: each column's label, and the name of its term.
    - `offset`, `random`, `smooths`: the rest of the right side, on the same rows.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        heredity: bool = True,
        centre: bool = True,
        contrasts: str = "treatment",
        **reading: Any,
    ) -> None:
        check_choice("contrasts", contrasts, ("treatment", "orthonormal"))
        self.coding = Coding(contrasts, bool(heredity), centre)
        frame = ModelFrame(formula, data, **reading)
        self.response, self.additions, self.extras = frame.response, frame.additions, frame.extras
        self.index, self.dropped, self.gaps = frame.index, frame.dropped, frame.gaps
        self.trials, self.weights = self.additions.get("trials"), frame.weights
        self._code(frame.formula, frame.variables, quiet=False)

    def _code(self, formula: Formula, variables: Variables, quiet: bool) -> None:
        """Make the columns of the fitted rows. `quiet` silences warnings already given."""
        self.formula, self.variables, self.table = formula, variables, variables.table
        self.predictors = columns_in(formula.variables, self.table.columns)
        self.smooths = [CodedSmooth(each, variables) for each in formula.smooths]
        self.terms = code_terms(formula.terms, variables, self.coding, quiet=quiet)
        self.labels = [label for term in self.terms for label in term.labels]
        self.groups = [term.name for term in self.terms for _ in term.labels]
        for names in (self.labels, [term.name for term in self.terms]):
            if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
                raise ValueError(
                    f"The formula makes two columns named {listing(twice)}. Rename a variable."
                )
        self.groupings = [
            Grouping([b for b in self.formula.random if b.by == by], variables, self.coding, quiet)
            for by in dict.fromkeys(block.by for block in self.formula.random)
        ]
        self.matrix = _side_by_side([term.matrix for term in self.terms], len(self.table))
        self.offset = self._offset(self.variables)
        self.random = [each.evaluate(self.variables) for each in self.groupings]

    def _offset(self, variables: Variables) -> np.ndarray | None:
        offsets = [variables.numbers(each) for each in self.formula.offsets]
        return np.sum(offsets, axis=0) if offsets else None

    def needs(self, random: bool = True) -> list[str]:
        """The columns that new rows must have."""
        if random:
            return list(dict.fromkeys([*self.predictors, *self.formula.groupings]))
        return columns_in(self.formula._replace(random=[]).variables, self.table.columns)

    def evaluate(self, frame: pd.DataFrame, random: bool = True) -> Rows:
        """New rows, coded as the fitted ones were."""
        used, predictors = self.needs(random), set(self.predictors)
        require_columns(frame, used, "The new data lack")
        complete_rows([frame[used]], None)
        rows = frame[used].reset_index(drop=True)
        table = {
            name: read_like(column, self.table[name]) if name in predictors else read_labels(column)
            for name, column in rows.items()
        }
        new = self.variables.on(pd.DataFrame(table, index=rows.index))
        curves = {each.draws_name: each.evaluate(new) for each in self.smooths}
        matrix = _side_by_side([term.evaluate(new) for term in self.terms], len(rows))
        groupings = [each.evaluate(new) for each in self.groupings if random]
        return Rows(matrix, self._offset(new), groupings, curves)

    def evaluate_addition(self, role: str, frame: pd.DataFrame) -> pd.Series:
        """A column that the left side gives, such as the trials, in new rows."""
        node = self.formula.additions[role]
        used = columns_in([node], frame.columns)
        lack = f"Pass `{role}`, since the new data lack"
        require_columns(frame, used, "The new data lack" if role == "strata" else lack)
        complete_rows([frame[used]], None)
        return read_outcome(node, frame[used].reset_index(drop=True), fitting=False)

    def find(self, names: Any) -> list[Any]:
        """Terms as the design names them, whatever the spelling or the order in an interaction."""
        exact, wanted = set(self.groups), as_list(names)
        if all(isinstance(name, str) and name in exact for name in wanted):
            return wanted
        known = {_spelling_key(name, True): name for name in self.groups}
        known |= {_spelling_key(name, False): name for name in self.groups}

        def respell(name: str) -> str:
            close = known.get(_spelling_key(name, False)) or known.get(_spelling_key(name, True))
            return close or name.replace("`", "")

        return [respell(n) if isinstance(n, str) and n not in exact else n for n in wanted]

    def requirements(self, requires: Mapping[Any, Any] | None) -> dict[Any, list[Any]]:
        """The terms that each term requires, by heredity and by the user's `requires`."""
        terms = {term.name: term.parts for term in self.terms}
        return requirements(terms, self.coding.heredity, requires, self.find)

    def _checksums(self) -> dict[str, list[float]]:
        """Sums over each term with a basis, to notice if a library later changes it."""
        weights = np.cos(np.arange(len(self.table)))
        return {
            term.name: [float(np.sum(weights @ term.matrix)), float(np.abs(term.matrix).sum())]
            for term in self.terms
            if any(node.calls(*functions.BASES) for each in term.parts for node in each.walk())
        }

    def to_record(self) -> tuple[dict[str, Any], np.ndarray]:
        """The description and the matrix of variables that `from_record` takes."""
        record, values = saved.write(self.formula, self.table)
        return record | self.coding._asdict() | {"checksums": self._checksums()}, values

    @classmethod
    def from_record(
        cls,
        record: Mapping[str, Any],
        values: np.ndarray,
        misfit: Callable[[np.ndarray], float] = lambda matrix: 0.0,
        trials: np.ndarray | None = None,
    ) -> "Design":
        """Rebuild a saved design, which can code new rows but has no response.

        A record of format 1 can have two readings. `misfit` then says how badly a reading's matrix
        agrees with the rest of the fit. `trials` are those by which the fitted rows were counted.
        """
        records: Sequence[Mapping[str, Any]] = [record]
        if "terms" not in record:
            from pymc_moms.formula.format_1 import upgrade  # It imports formulae, which is slow.

            records = upgrade(record)
        designs = [cls._rebuild(each, values, trials) for each in records]
        return min(designs, key=lambda each: misfit(each.matrix)) if designs[1:] else designs[0]

    @classmethod
    def _rebuild(
        cls, record: Mapping[str, Any], values: np.ndarray, trials: np.ndarray | None
    ) -> "Design":
        """The design of a record in format 2, checked against its checksums."""
        design = cls.__new__(cls)
        design.coding = Coding._make(record[name] for name in Coding._fields)
        formula, table = saved.read(record, values)
        design._code(formula, Variables(table, trials=trials), quiet=True)
        for name, now in design._checksums().items():
            then = record["checksums"].get(name, now)
            if not np.allclose(now, then, rtol=0, atol=1e-7 * then[1]):
                raise ValueError(
                    f"The term {name!r} no longer has the columns that it was fitted with. Install "
                    "the version of formulae that made the fit, or fit it again."
                )
        return design


def _side_by_side(matrices: list[np.ndarray], rows: int) -> np.ndarray:
    return np.column_stack(matrices) if matrices else np.zeros((rows, 0))


def _spelling_key(name: str, without_brackets: bool) -> frozenset[str]:
    """A term's name without its spaces, backticks and order of variables."""
    ignored = "` ()" if without_brackets else "` "
    return frozenset("".join(c for c in name.replace("**", "^") if c not in ignored).split(":"))
