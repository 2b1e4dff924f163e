"""The formulas of fits that were saved in format 1 (docs/format.md).

That format stored only the text, which the formulae package had parsed. `upgrade` has formulae
parse it again, without evaluating anything, and writes the terms in format 2.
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

from pymc_moms.data.columns import quoted
from pymc_moms.formula.terms import MAX_TERMS

_ALIAS = re.compile(r"Q(\d+)Q_")
_COMPARISONS = {"==": "equal", "!=": "not_equal", "<": "less", ">": "greater"}
_COMPARISONS |= {"<=": "less_equal", ">=": "greater_equal"}


def upgrade(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A record of format 1 in format 2: twice if it matters which of formulae's `bs` it used."""
    model = _parse_format_1(record["formula"])
    translators = (_Translator(record["quoted"], old_splines) for old_splines in (False, True))
    one, other = (_rewrite(record, model, each) for each in translators)
    return [one] if one == other else [one, other]


def _rewrite(record: Mapping[str, Any], model: Any, translator: "_Translator") -> dict[str, Any]:
    """The record in format 2, from formulae's description `model` of its formula."""
    common = [term for term in model.common_terms if not isinstance(term, Intercept)]
    offsets = [term for term in common if _callee(term.components[0]) == "offset"]

    # All the effects of a grouping were correlated, in however many brackets they stood.
    effects: dict[tuple[str, ...], list[Any]] = {}
    for term in model.group_terms:
        names = [sorted(filter(None, c.var_names), key=c.name.find) for c in term.factor.components]
        by = tuple(translator.restore(name) for each in names for name in each)
        effects.setdefault(by, []).append(term.expr)

    response = model.response.term.components[0]
    paired = _callee(response) in ("p", "prop", "proportion")
    return {
        "formula": translator.restore(record["formula"]),
        "response": quoted(translator.restore(response.name)),
        "additions": {"trials": translator.source(response.call.args[1])} if paired else {},
        "terms": translator.terms([t for t in common if _callee(t.components[0]) != "offset"]),
        "offsets": [translator.source(term.components[0].call.args[0]) for term in offsets],
        "random": [
            {
                "by": by,
                "intercept": any(isinstance(term, Intercept) for term in terms),
                "terms": translator.terms([t for t in terms if not isinstance(t, Intercept)]),
            }
            for by, terms in effects.items()
        ],
        "variables": {translator.restore(name): kind for name, kind in record["variables"].items()},
        "heredity": record["heredity"],
        "centre": record["centre"],
        "contrasts": "treatment",
        "implied_margins": False,
        "checksums": {},
    }


def _parse_format_1(text: str) -> Any:
    """Parse a formula with formulae, unless that would hang or expand without bound."""
    try:
        # Format 1 has aliases for backticks, and formulae's scanner never returns from a lone one.
        if "`" in text or _most_terms(Parser(Scanner(text).scan()).parse()) > 10 * MAX_TERMS:
            raise ValueError("no release can have fitted it")
        return model_description(text)
    except Exception as error:
        raise ValueError(f"The fit's formula {text[:200]!r} cannot be read: {error}.") from error


def _most_terms(tree: Any) -> int:
    """An upper bound on the number of terms, found without expanding anything."""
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


class _Translator:
    """Writes formulae's terms and expressions in our grammar, keeping their meaning."""

    def __init__(self, aliased: Sequence[str], old_splines: bool) -> None:
        self.aliased, self.old_splines = aliased, old_splines

    def restore(self, text: str) -> str:
        """Put back the column names for which format 1 has aliases."""
        return _ALIAS.sub(lambda found: self.aliased[int(found[1])], text) if self.aliased else text

    def terms(self, terms: Sequence[Any]) -> list[list[str]]:
        """The distinct terms, each as the source text of its variables."""
        distinct: dict[frozenset[str], Any] = {}
        for term in terms:
            distinct.setdefault(frozenset(each.name for each in term.components), term.components)
        return [list(map(self.variable, components)) for components in distinct.values()]

    def variable(self, part: Any) -> str:
        return self.source(part.call) if _callee(part) else quoted(self.restore(part.name))

    def source(self, tree: Any) -> str:
        """An expression as text that means in our grammar what it meant in the fit."""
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
