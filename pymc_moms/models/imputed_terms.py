"""A design's columns as tensors, in the rows where they depend on imputed values.

Any expression of imputed factors is evaluated for each of their levels, and looked up. An imputed
number can pass only through the smooth functions that are listed here. Every step works row by
row, so that the sampler can sum each row's missing levels out on their own.
"""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_moms.common.checks import listing
from pymc_moms.formula.coding import CodedTerm, Grouping, RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.formula.syntax import Node
from pymc_moms.formula.terms import columns_in
from pymc_moms.formula.variables import Variables
from pymc_moms.priors.graphs import Tensor

_MOST_COMBINATIONS = 2_500
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_OPERATORS["^"] = operator.pow
_PREFIXES = {"+": 1, "-": -1}
_IN_NUMPY_TOO = "abs exp expm1 log2 log10 log1p sqrt sin cos sinh cosh tanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{np_ + name: getattr(pt, name) for name in _IN_NUMPY_TOO.split() for np_ in ("", "np.")},
    **dict.fromkeys(["I", "as.numeric"], lambda x: x),
    **dict.fromkeys(["log", "np.log"], lambda x, base=math.e: pt.log(x) / pt.log(base)),
    **dict.fromkeys(["pmin", "np.minimum"], pt.minimum),
    **dict.fromkeys(["pmax", "np.maximum"], pt.maximum),
    "np.square": pt.square,
    "np.power": operator.pow,
    "plogis": lambda q: pt.sigmoid(q),
}
_POLYNOMIALS = ("scale", "standardize", "center", "poly")
_ABOVE = {np_ + name: 0.0 for name in ("log", "log2", "log10", "sqrt") for np_ in ("", "np.")}
_ABOVE |= {"log1p": -1.0, "np.log1p": -1.0}
"""The functions whose argument must exceed some number."""


class Imputed(NamedTuple):
    """An incomplete column in the model."""

    missing: np.ndarray
    values: Tensor
    """In every row: the number, or the position among `levels`."""
    levels: np.ndarray | None
    """The values that a discrete column can take, as the design's table has them."""


def _refusal(variable: Node, names: Collection[str], problem: str) -> ValueError:
    return ValueError(
        f"The term {variable.name!r} cannot be used with the missing values of {listing(names)}: "
        f"{problem}. Compute it as a column of the table, with NaN where it is unknown, so that it "
        'is imputed itself; or change the term, or pass missing="drop".'
    )


def _used(design: Design, nodes: Collection[Node], among: Collection[str]) -> list[str]:
    """Those of these columns on which some expressions depend, other than through a summary."""
    found = []
    for node in nodes:
        if node.kind == "name":
            found += columns_in([node], design.table.columns)
        elif not isinstance(design.variables.learnt.get(node), float | tuple):
            found += _used(design, node.args, among)
    return [name for name in dict.fromkeys(found) if name in among]


def _must_exceed(design: Design, node: Node) -> list[tuple[Node, float]]:
    """The arguments of one operation that are restricted, each with the number it must exceed."""
    if node.calls(*_ABOVE):
        return [(each, _ABOVE[node.value]) for each in node.args]
    if node.calls("np.power") or (node.kind == "chain" and "^" in node.value):
        base, *powers = node.args
        plain = [design.variables.numbers(each) for each in powers]
        varying = bool(_used(design, powers, design.table.columns))
        whole = not varying and all(((each % 1 == 0) & (each >= 0)).all() for each in plain)
        return [] if whole else [(base, 0.0)]
    signs = node.value if node.kind == "chain" else ()
    return [(each, 0.0) for sign, each in zip(signs, node.args[1:]) if sign == "/"]


def lower_bounds(design: Design, numeric: Collection[str]) -> dict[str, float]:
    """What some of the incomplete numbers must exceed, to keep logs, roots and ratios defined."""
    bounds: dict[str, float] = {}

    def keep_above(node: Node, least: float) -> bool:
        """Set bounds under which this expression cannot fall below `least`; False if none do."""
        values, names = design.variables.numbers(node), _used(design, [node], numeric)
        if not names:
            return bool((values >= least).all())
        column = design.table[names[0]].to_numpy()
        centre, spread = column.mean(), column.std()
        slope, level = np.polyfit((column - centre) / spread, values, 1)
        straight = np.allclose(level + slope * (column - centre) / spread, values, 0, 1e-9 * slope)
        if straight and slope > 0 and not names[1:]:
            bound = centre + spread * (least - level) / slope
            bound = 0.0 if abs(bound) < 1e-9 * spread else float(f"{bound:.10g}")
            bounds[names[0]] = max(bound, bounds.get(names[0], -math.inf))
            return bool(values.min() > least and column.min() > bound)
        if node.calls("I") or (node.kind == "chain" and set(node.value) <= set("+*/")):
            return all(keep_above(each, 0.0) for each in node.args)
        if node.kind == "chain" and set(node.value) == {"^"}:
            even = node.args[1].kind == "number" and node.args[1].value % 2 == 0
            return even or keep_above(node.args[0], 0.0)
        return node.kind == "call" and node.value.removeprefix("np.") in ("exp", "abs", "sqrt")

    for variable in design.formula.variables:
        for node in (each for each in variable.walk() if _used(design, [each], numeric)):
            for argument, least in _must_exceed(design, node):
                if (names := _used(design, [argument], numeric)) and not keep_above(
                    argument, least
                ):
                    problem = f"an imputed value may not keep {argument.name} above {least:g}"
                    raise _refusal(variable, names, problem)
    return bounds


class _Rows:
    """Evaluates expressions in some rows, with the imputed values in their gaps."""

    def __init__(self, design: Design, imputed: Mapping[str, Imputed], rows: np.ndarray) -> None:
        self.design, self.imputed, self.rows = design, imputed, rows
        self.numeric = [name for name, each in imputed.items() if each.levels is None]

    def term(self, term: CodedTerm) -> Tensor:
        """As `CodedTerm.evaluate`."""
        product = pt.ones((len(self.rows), 1))
        for each, centre in zip(term.variables, term.centres):
            if _used(self.design, [each.node], self.numeric):
                columns = self._numbers(each.node, each.node)
            else:
                columns = self._look_up(each.node, lambda new, v=each: v.columns(new.value(v.node)))  # type: ignore[misc]
            product = product[:, :, None] * (columns - centre)[:, None, :]
            product = product.reshape((len(self.rows), -1))
        return product[:, term.kept]

    def _look_up(self, node: Node, evaluate: Callable[[Variables], np.ndarray]) -> Any:
        """The columns of an expression that has no imputed numbers, but perhaps imputed levels."""
        names = [n for n in _used(self.design, [node], self.imputed) if n not in self.numeric]
        levels: list[Any] = [self.imputed[name].levels for name in names]
        if math.prod(map(len, levels)) > _MOST_COMBINATIONS:
            raise _refusal(node, names, "their levels have too many combinations")
        found, position = [], 0
        for combination in itertools.product(*levels):
            table = self.design.table.iloc[self.rows].copy()
            for name, level in zip(names, combination):
                table.loc[self.imputed[name].missing[self.rows], name] = level
            found.append(evaluate(self.design.variables.on(table)))
        for name, each in zip(names, levels):
            position = position * len(each) + self.imputed[name].values[self.rows]
        if not names:
            return pt.as_tensor(found[0])
        return pt.as_tensor(np.stack(found, axis=1))[np.arange(len(self.rows)), position]

    def _numbers(self, node: Node, variable: Node) -> Any:
        """The columns of a part of a `variable`, or a constant."""
        if not (names := _used(self.design, [node], self.numeric)):
            if not _used(self.design, [node], self.design.table.columns):
                return self.design.variables.numbers(node)[0]
            return self._look_up(node, lambda new: new.numbers(node)[:, None])
        if node.kind == "name":
            return self.imputed[node.value].values[self.rows, None]
        if node.calls(*_POLYNOMIALS) and node.args[0].kind != "keyword":
            return self._polynomial(node, self._numbers(node.args[0], variable))
        if node.kind == "prefix" and node.value in _PREFIXES:
            return _PREFIXES[node.value] * self._numbers(node.args[0], variable)
        if node.kind == "chain" and set(node.value) <= _OPERATORS.keys():
            value, *others = (self._numbers(each, variable) for each in node.args)
            for sign, other in zip(node.value, others):
                value = _OPERATORS[sign](value, other)
            return value
        if node.calls(*_FUNCTIONS):
            args = [self._numbers(a, variable) for a in node.args if a.kind != "keyword"]
            named = {a.value: a.args[0] for a in node.args if a.kind == "keyword"}
            keywords = {key: self._numbers(each, variable) for key, each in named.items()}
            return _FUNCTIONS[node.value](*args, **keywords)
        what = f"{node.value}()" if node.kind == "call" else repr(node.name)
        raise _refusal(variable, names, f"{what} cannot be applied to an imputed number")

    def _polynomial(self, node: Node, argument: Tensor) -> Tensor:
        """A basis of polynomials, whose coefficients are read off its values in the fitted rows."""
        x = self.design.variables.numbers(node.args[0])
        basis = np.reshape(np.asarray(self.design.variables.value(node)), (len(x), -1))
        *others, total = np.polynomial.polynomial.polyfit(
            (x - x.mean()) / x.std(), basis, basis.shape[1]
        )
        for coefficients in others[::-1]:
            total = (argument - x.mean()) / x.std() * total + coefficients
        return total


def _in_gaps(
    design: Design, imputed: Mapping[str, Imputed], term: CodedTerm
) -> tuple[np.ndarray, Tensor] | None:
    """The rows in which a term depends on imputed values, and its columns there; or None."""
    if not (names := _used(design, term.parts, imputed)):
        return None
    rows = np.flatnonzero(np.any([imputed[name].missing for name in names], axis=0))
    return rows, _Rows(design, imputed, rows).term(term)


def fixed_effects(
    design: Design, imputed: Mapping[str, Imputed], means: np.ndarray, beta: Tensor
) -> Tensor:
    """The centred design matrix times `beta`, with the imputed values in its gaps."""
    matrix, parts, end = design.matrix - means, [], 0
    for term in design.terms:
        span = slice(end, end := end + len(term.labels))
        if found := _in_gaps(design, imputed, term):
            rows, columns = found
            matrix[rows, span] = 0
            parts.append((rows, (columns - means[span]) @ beta[span]))
    total = matrix @ beta
    for rows, part in parts:
        total = total[rows].inc(part)
    return total


def _with_slopes(
    design: Design, imputed: Mapping[str, Imputed], grouping: Grouping, coded: RandomTerm
) -> RandomTerm:
    """A grouping's `coded` effects, with the imputed values in the columns of its slopes."""
    matrix: Any = coded.matrix
    end = 0
    for block, terms in zip(grouping.blocks, grouping.slopes):
        end += block.intercept
        for term in terms:
            span = slice(end, end := end + len(term.labels))
            if found := _in_gaps(design, imputed, term):
                rows, columns = found
                spread = 1.0 if grouping.orthonormal else design.variables.sd(term.matrix)
                change = (columns - term.matrix[rows]) / spread
                matrix = pt.as_tensor(matrix)[rows, span].inc(change)
    return coded._replace(matrix=matrix)


def random_terms(design: Design, imputed: Mapping[str, Imputed]) -> list[RandomTerm]:
    """As `Design.random`, with the imputed values in its gaps."""
    return [_with_slopes(design, imputed, *each) for each in zip(design.groupings, design.random)]
