"""The design of a fit in format 1, rewritten in format 2.

Format 1 holds only a formula's text, and its columns are those that formulae's parser made of
that, where it differs from R too. So that parser reads it again. It evaluates nothing: its terms
are written out in our grammar, and then pass the same checks as any others.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from formulae import expr, model_description
from formulae.parser import Parser
from formulae.scanner import Scanner
from formulae.terms import Intercept
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyVariable

from pymc_moms.data.names import quoted
from pymc_moms.formula.terms import MAX_TERMS

_ALIAS = re.compile(r"Q(\d+)Q_")
_COMPARISONS = {
    "==": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}


def upgrade(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Its possible readings. Format 1 does not say which of formulae's two `bs` it had."""
    model = _describe(record["formula"])
    one, other = (_rewrite(record, model, _Writer(record["quoted"], old)) for old in (False, True))
    return [one] if one == other else [one, other]


def _rewrite(record: Mapping[str, Any], model: Any, writer: "_Writer") -> dict[str, Any]:
    common = [term for term in model.common_terms if not isinstance(term, Intercept)]
    offsets = [term for term in common if _callee(term.components[0]) == "offset"]

    # All the effects of a grouping were correlated, in however many brackets they stood.
    effects: dict[tuple[str, ...], list[Any]] = {}
    for term in model.group_terms:
        names = [sorted(filter(None, c.var_names), key=c.name.find) for c in term.factor.components]
        by = tuple(writer.restore(name) for each in names for name in each)
        effects.setdefault(by, []).append(term.expr)

    response = model.response.term.components[0]
    paired = _callee(response) in ("p", "prop", "proportion")
    return {
        "formula": writer.restore(record["formula"]),
        "response": quoted(writer.restore(response.name)),
        "additions": {"trials": writer.source(response.call.args[1])} if paired else {},
        "terms": writer.terms([t for t in common if _callee(t.components[0]) != "offset"]),
        "offsets": [writer.source(term.components[0].call.args[0]) for term in offsets],
        "random": [
            {
                "by": by,
                "intercept": any(isinstance(term, Intercept) for term in terms),
                "terms": writer.terms([t for t in terms if not isinstance(t, Intercept)]),
            }
            for by, terms in effects.items()
        ],
        "variables": {writer.restore(name): kind for name, kind in record["variables"].items()},
        "heredity": record["heredity"],
        "centre": record["centre"],
        "contrasts": "treatment",
        "implied_margins": False,
        "checksums": {},
    }


def _describe(text: str) -> Any:
    try:
        # Format 1 has aliases for backticks, and formulae's scanner never returns from a lone one.
        if "`" in text or _most_terms(Parser(Scanner(text).scan()).parse()) > 10 * MAX_TERMS:
            raise ValueError("no release can have fitted it")
        return model_description(text)
    except Exception as error:
        raise ValueError(f"The fit's formula {text[:200]!r} cannot be read: {error}.") from error


def _most_terms(tree: Any) -> int:
    """An upper bound, found without expanding anything."""
    if isinstance(tree, expr.Grouping):
        return _most_terms(tree.expression)
    if isinstance(tree, expr.Unary):
        return _most_terms(tree.right)
    if not isinstance(tree, expr.Binary):
        return 1
    left, right = _most_terms(tree.left), _most_terms(tree.right)
    if tree.operator.kind == "STAR_STAR":
        order = min(int(getattr(tree.right, "value", left)), left, 30)
        return max(left, sum(math.comb(left, k + 1) for k in range(order)))
    if tree.operator.kind == "COLON":
        return left * right
    return left + right + left * right * (tree.operator.kind not in ("PLUS", "MINUS", "TILDE"))


def _callee(component: Any) -> str | None:
    return component.call.callee if hasattr(component, "call") else None


def _is_boolean(tree: Any) -> bool:
    return isinstance(tree, LazyOperator) and (
        tree.symbol in _COMPARISONS or (tree.symbol in "+*" and all(map(_is_boolean, tree.args)))
    )


class _Writer:
    def __init__(self, aliased: Sequence[str], old_splines: bool) -> None:
        self.aliased, self.old_splines = aliased, old_splines

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda found: self.aliased[int(found[1])], text) if self.aliased else text

    def terms(self, terms: Sequence[Any]) -> list[list[str]]:
        distinct: dict[frozenset[str], Any] = {}
        for term in terms:
            distinct.setdefault(frozenset(each.name for each in term.components), term.components)
        return [
            [
                self.source(c.call) if _callee(c) else quoted(self.restore(c.name))
                for c in components
            ]
            for components in distinct.values()
        ]

    def source(self, tree: Any) -> str:
        if isinstance(tree, LazyVariable):
            return quoted(self.restore(tree.name))
        if isinstance(tree, LazyCall):
            args = [*map(self.source, tree.args)]
            args += [f"{quoted(name)}={self.source(value)}" for name, value in tree.kwargs.items()]
            args += ["drop_first=True"] * (tree.callee == "bs" and self.old_splines)
            return f"{'I' if tree.callee == 'offset' else quoted(tree.callee)}({', '.join(args)})"
        if not isinstance(tree, LazyOperator):
            return f"'{tree.value}'" if isinstance(tree.value, str) else str(tree.value)
        computed = any(isinstance(each, LazyCall | LazyOperator) for each in tree.args)
        labelled = any(isinstance(getattr(each, "value", None), str) for each in tree.args)
        if tree.symbol in _COMPARISONS and computed and not labelled:
            # numpy's comparisons take an undefined value as false, as they did in the fit.
            return f"np.{_COMPARISONS[tree.symbol]}({', '.join(map(self.source, tree.args))})"
        # pandas added truth values by "or".
        symbol = "|" if tree.symbol == "+" and _is_boolean(tree) and tree.args[1:] else tree.symbol
        args = [
            f"({self.source(each)})" if isinstance(each, LazyOperator) else self.source(each)
            for each in tree.args
        ]
        return f" {symbol} ".join(args) if args[1:] else symbol + args[0]
