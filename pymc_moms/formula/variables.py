"""The values of a formula's variables, in the fitted rows and in new ones."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing
from pymc_moms.data.columns import level_text
from pymc_moms.formula import functions
from pymc_moms.formula.case_weights import total_of
from pymc_moms.formula.contrasts import Contrast, Sum, Treatment
from pymc_moms.formula.syntax import Node

MOST_TRIALS = 1_000_000
"""Summaries and bases are learnt from about so many trials at most, in proportion to all."""


class Factor(NamedTuple):
    """A categorical variable: each row's code, the levels, and any contrast that was asked for."""

    codes: np.ndarray
    levels: list[str]
    contrast: Contrast | None = None
    arranged: bool = False
    """Whether the levels' order is that of numbers, or was given in the formula."""

    def position(self, level: Any) -> int:
        """The code of a level, given as text, as a number or as a truth value."""
        spellings = [level_text(level), str(level)]
        if isinstance(level, bool):
            spellings.append(str(int(level)))
        for text in spellings:
            if text in self.levels:
                return self.levels.index(text)
        raise ValueError(f"there is no level {spellings[0]!r} among {listing(self.levels)}")

    def reordered(self, levels: Sequence[str]) -> "Factor":
        if absent := [level for level in self.levels if level not in levels]:
            raise ValueError(f"its levels lack {listing(absent)}")
        codes = pd.Index(levels).get_indexer(self.levels)[self.codes]
        return self._replace(codes=codes, levels=list(levels))


class Variables:
    """Evaluates variables on a clean table, and keeps for new rows what it learns, such as knots.

    A value is a `Factor`, an array with an entry for each row, or a constant, of which a tuple
    is a list. A row with several `trials` counts as that many rows in all that is learnt.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        learnt: dict[Node, Any] | None = None,
        trials: np.ndarray | None = None,
    ) -> None:
        self.table, self.fitting, self.trials = table, learnt is None, trials
        self.learnt = {} if learnt is None else learnt
        self.observations = len(table) if trials is None else total_of(trials)

    def on(self, table: pd.DataFrame) -> "Variables":
        """An evaluator for new rows, which reuses what this one learnt."""
        return Variables(table, self.learnt)

    def observed(self, values: np.ndarray) -> np.ndarray:
        """The rows of `values` that have any trials."""
        return values if self.trials is None else values[self.trials > 0]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of each column, weighted by the trials."""
        return np.average(values, axis=0, weights=self.trials)

    def sd(self, values: np.ndarray) -> np.ndarray:
        """The SD of each column, weighted by the trials and dividing by their number."""
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def _by_trial(self, value: Any) -> Any:
        """Repeat each entry of a column once for each trial. Anything else is unchanged."""
        if self.trials is None or not isinstance(value, np.ndarray):
            return value
        return np.repeat(value, np.ceil(self._copies() * self.trials).astype(np.int64), axis=0)

    def _copies(self) -> float:
        """How many repeats stand for one trial: 1, unless the trials are many or not whole."""
        if self.trials is None:
            return 1.0
        most = MOST_TRIALS / self.observations
        return most if (self.trials % 1).any() else min(1.0, most)

    def value(self, variable: Node) -> Factor | np.ndarray:
        """Evaluate a variable to a factor, or to finite numbers for each row."""
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(variable)
            if not isinstance(value, Factor | np.ndarray | float):
                raise TypeError("it has no value for each row")
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            # Python's complaint about arguments starts with a name that the user has never seen.
            reason = re.sub(r"^\S+\(\) (?=got|missing|takes)", "", str(error)).rstrip(".")
            message = f"The term {variable.name!r} cannot be evaluated: {reason}."
            raise ValueError(message) from error
        if isinstance(value, Factor):
            return value
        values = np.full(len(self.table), value) if isinstance(value, float) else value
        if bad := int((~np.isfinite(values.reshape(len(values), -1))).any(axis=1).sum()):
            raise ValueError(
                f"The term {variable.name!r} is NaN or infinite in {bad} rows. Check its "
                "argument's range."
            )
        return values

    def numbers(self, variable: Node) -> np.ndarray:
        """Evaluate a variable that must be one number for each row."""
        value = self.value(variable)
        if isinstance(value, Factor) or value.size != len(value):
            raise ValueError(f"{variable.name!r} must be one column of numbers.")
        return value.ravel()

    def _learn(self, node: Node, learn: Callable[[], Any]) -> Any:
        """What `learn` returned for this node on the fitted rows."""
        if node not in self.learnt:
            if not self.fitting:
                raise ValueError(f"the fit does not hold {node.name!r}")
            self.learnt[node] = learn()
        return self.learnt[node]

    def _evaluate(self, node: Node) -> Any:
        """The value of any expression, which may be a constant."""
        if node.kind in ("number", "text"):
            return node.value
        if node.kind == "name":
            if node.value not in self.table.columns:
                return functions.CONSTANTS[node.value]
            column = self.table[node.value]
            if column.dtype == "category":
                return Factor(column.cat.codes.to_numpy(np.int64), list(column.cat.categories))
            return column.to_numpy(float)
        if node.kind == "prefix":
            return _rowwise(functions.PREFIXES[node.value], self._evaluate(node.args[0]))
        if node.kind == "chain":
            value = self._evaluate(node.args[0])
            for sign, operand in zip(node.value, node.args[1:]):
                value = _operate(sign, value, self._evaluate(operand))
            return value
        if node.value in functions.SUMMARIES:
            return self._learn(node, lambda: self._call(node))
        return self._call(node)

    def _call(self, node: Node) -> Any:
        """Evaluate a call, by the table of `functions` that holds its name."""
        name = node.value
        args = [self._evaluate(each) for each in node.args if each.kind != "keyword"]
        named = {a.value: self._evaluate(a.args[0]) for a in node.args if a.kind == "keyword"}
        if len(args) + len(named) < len(node.args):
            raise TypeError("an argument is given twice")
        if name in ("ifelse", "np.where") and any(isinstance(a, str | Factor) for a in args[1:]):
            return self._factor(node, _choose_labels(*args, **named))
        if name in functions.ROWWISE:
            return _rowwise(functions.ROWWISE[name], *args, **named)
        if name in functions.SUMMARIES:
            named.pop("na.rm", None)  # No row has a gap by now.
            args = [self._by_trial(_numeric(each)) for each in args]
            named = {key: self._by_trial(each) for key, each in named.items()}
            adds = name.endswith(("sum", "size")) and isinstance(args and args[0], np.ndarray)
            return _constant(functions.SUMMARIES[name](*args, **named) / self._copies() ** adds)
        if name in functions.CONTRASTS:
            return functions.CONTRASTS[name](*args, **named)
        if name in functions.BASES:
            return self._basis(node, args, named)
        if name in functions.LOOKUPS:
            if any(isinstance(each, np.ndarray) for each in (*args[1:], *named.values())):
                raise TypeError("it takes one column, and then only lists of numbers")
            return _rowwise(lambda x: functions.LOOKUPS[name](x, *args[1:], **named), args[0])
        if name in functions.FACTORS or name in ("binary", "B"):
            if not args:
                raise TypeError("it needs a column")
            return _RECODINGS.get(name, _relabel)(self._factor(node, args[0]), *args[1:], **named)
        return _PLAIN[name](*args, **named)

    def _basis(self, node: Node, args: list[Any], named: dict[str, Any]) -> np.ndarray:
        """Evaluate a call to one of `functions.BASES`."""
        is_new = node not in self.learnt
        basis = self._learn(node, functions.BASES[node.value])
        if "Boundary.knots" in named:
            named["lower_bound"], named["upper_bound"] = named.pop("Boundary.knots")
        options = inspect.signature(basis).bind(*args, **named).arguments
        x = _numeric(options.pop("x"))
        if np.ndim(x) != 1 or not isinstance(x, np.ndarray):
            raise TypeError("it takes one column")
        if not np.isfinite(x).all():
            return x
        options = {name: functions.basis_option(name, value) for name, value in options.items()}
        is_polynomial = self.fitting and node.value == "poly"
        if is_polynomial and len(np.unique(self.observed(x))) <= options.get("degree", 1):
            raise ValueError("its degree must be less than the number of distinct values")
        if is_new and self.trials is not None:
            basis(self._by_trial(x), **options)
        if not (columns := np.asarray(basis(x, **options), float)).size:
            raise ValueError("it has no columns")
        return columns

    def _factor(self, node: Node, values: Any) -> Factor:
        """Make a factor of a column, with the levels that the fitted rows had."""
        if isinstance(values, Factor):
            return values
        if not isinstance(values, np.ndarray) or values.ndim != 1:
            raise TypeError("it takes one column")
        numeric = values.dtype.kind == "f"
        if numeric and not np.isfinite(values).all():
            raise ValueError("its argument is NaN or infinite")
        known = self._learn(node, lambda: np.unique(values))
        show = level_text if numeric and (known % 1 == 0).all() else str
        levels, codes = [show(v) for v in known.tolist()], pd.Index(known).get_indexer(values)
        if (codes < 0).any():
            unseen = map(level_text, np.unique(values[codes < 0]).tolist())
            raise ValueError(
                f"it has the level {listing(unseen)}, unseen in the fit, which knows "
                f"{listing(levels)}. Recode or remove those rows"
            )
        return Factor(codes, levels, arranged=numeric)


def _numeric(value: Any) -> Any:
    """Refuse a factor or text where numbers are needed."""
    if isinstance(value, Factor):
        levels = listing(value.levels, 4)
        raise TypeError(f"it needs numbers, and has a factor with levels {levels}")
    if isinstance(value, str | Contrast):
        raise TypeError(f"it needs numbers, and has {value!r}. A column's name goes in backticks")
    return float(value) if isinstance(value, bool) else value


def _constant(value: Any) -> float | tuple[float, ...]:
    values = np.asarray(value, float)
    return tuple(values.ravel().tolist()) if values.ndim else float(values)


def _rowwise(function: Callable[..., Any], *args: Any, **named: Any) -> Any:
    """Apply a function row by row, refusing any broadcasting that would mix rows."""
    given = [*args, *named.values()]
    shapes = {each.shape for each in given if isinstance(each, np.ndarray)}
    if len(shapes) > 1 or (shapes and any(isinstance(each, tuple) for each in given)):
        raise ValueError("it mixes a column with a list or a basis")
    found = function(*map(_numeric, args), **{key: _numeric(v) for key, v in named.items()})
    return np.asarray(found, float) if shapes else _constant(found)


def _operate(sign: str, left: Any, right: Any) -> Any:
    """Apply a binary operator. A factor compares with a level, or with another factor."""
    if sign == "%in%":
        return _among(left, right)
    if sign == ":":
        if not (isinstance(left, float) and isinstance(right, float) and left <= right):
            raise TypeError("inside a function, ':' counts up, as in 1:3. For a product write '*'")
        return _constant(functions.SUMMARIES["np.arange"](left, right + 0.5))
    if sign in functions.OPERATORS:
        return _rowwise(functions.OPERATORS[sign], left, right)
    if isinstance(left, Factor) and isinstance(right, Factor) and sign in ("==", "!="):
        same = np.array(left.levels)[left.codes] == np.array(right.levels)[right.codes]
        return (same == (sign == "==")).astype(float)
    if isinstance(left, Factor) and isinstance(right, str | float | bool):
        left, right = left.codes, left.position(right)
    elif isinstance(right, Factor) and isinstance(left, str | float | bool):
        left, right = right.position(left), right.codes
    return _rowwise(functions.COMPARISONS[sign], left, right)


def _among(values: Any, chosen: Any) -> np.ndarray:
    """R's ``%in%``: 1 in the rows whose value is one of `chosen`."""
    if isinstance(chosen, np.ndarray | Factor) or not isinstance(values, np.ndarray | Factor):
        raise TypeError("it takes a column and a list, as in g %in% c('a', 'b')")
    chosen = chosen if isinstance(chosen, tuple) else (chosen,)
    if isinstance(values, Factor):
        values, chosen = values.codes, tuple(map(values.position, chosen))
    return np.isin(values, list(map(_numeric, chosen))).astype(float)


def _list(*items: Any) -> tuple[Any, ...]:
    if any(isinstance(each, np.ndarray | Factor) for each in items):
        raise TypeError("c() lists numbers or labels, not columns. Is a '+' missing before '('?")
    return tuple(v for each in items for v in (each if isinstance(each, tuple) else [each]))


def _choose_labels(test: Any, yes: Any, no: Any) -> np.ndarray:
    """R's `ifelse`, for branches that are labels."""
    if not isinstance(test, np.ndarray) or np.isnan(test).any():
        raise ValueError("its condition must be true or false in every row")
    if not all(isinstance(each, str | Factor) for each in (yes, no)):
        raise TypeError("it mixes labels with numbers")
    yes, no = (np.array(v.levels)[v.codes] if isinstance(v, Factor) else v for v in (yes, no))
    return np.where(test, yes, no)


def _choose(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test, yes, no))


def _relabel(factor: Factor, levels: Any = None, labels: Any = None, ordered: Any = None) -> Factor:
    """R's `factor`. Being ordered changes only R's contrasts, and not what they span."""
    spelt = factor.levels
    if levels is not None:
        spelt = [str(v) if str(v) in factor.levels else level_text(v) for v in _list(levels)]
        if len(set(spelt)) < len(spelt):
            raise ValueError("a level is given twice")
        used = factor.reordered([level for level in spelt if level in factor.levels])
        factor = used._replace(arranged=True)
    if labels is not None:
        texts = [level_text(each) for each in _list(labels)]
        if not len(set(texts)) == len(texts) == len(spelt):
            raise ValueError(f"it needs {len(spelt)} different labels")
        factor = factor._replace(levels=[texts[spelt.index(level)] for level in factor.levels])
    return factor


def _contrasted(factor: Factor, contrast: Any = None, levels: Any = None) -> Factor:
    """The formula's ``C()``: a factor with a chosen contrast and order of levels."""
    factor, contrast = _relabel(factor, levels), contrast or factor.contrast
    if not isinstance(contrast, Treatment | Sum | None):
        raise TypeError("its contrast must be Treatment or Sum")
    special = contrast.omit if isinstance(contrast, Sum) else getattr(contrast, "reference", None)
    if special is not None:
        scheme = Sum if isinstance(contrast, Sum) else Treatment
        contrast = scheme(factor.levels[factor.position(special)])
    return factor._replace(contrast=contrast)


def _binary(factor: Factor, success: Any = None) -> np.ndarray:
    """The formula's ``binary()``: 1 for the level `success`, by default the first."""
    if success is None:
        success = factor.levels[0] if factor.arranged else min(factor.levels)
    return (factor.codes == factor.position(success)).astype(float)


_RECODINGS: functions.Table = {
    "C": _contrasted,
    "T": lambda factor, ref=None, levels=None: _contrasted(factor, Treatment(ref), levels),
    "S": lambda factor, omit=None, levels=None: _contrasted(factor, Sum(omit), levels),
    "relevel": lambda factor, ref: _contrasted(factor, Treatment(ref)),
    "binary": _binary,
    "B": _binary,
}
_PLAIN: functions.Table = {
    "I": lambda x: x,
    "c": _list,
    "ifelse": functools.partial(_rowwise, _choose),
    "np.isin": _among,
}
