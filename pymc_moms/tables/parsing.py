"""A formula's text, taken apart by formulae."""

import re
from collections.abc import Sequence
from typing import Any

from formulae import model_description
from formulae.terms import GroupSpecificTerm, Intercept, Model

_QUOTED = re.compile(r"`([^`]*)`")
_ALIAS = re.compile(r"Q(\d+)Q_")
_DOT = re.compile(r"(?<![\w.)])\.(?![\w.])")


class Parsed:
    """Names in backticks go by plain aliases, so no character in them can confuse a later step.

    Attributes
    ----------
    response, fixed, offsets
        formulae's objects for the left side, the selectable terms and the ``offset()`` calls.
    random
        For each grouping's variables, its terms; None stands for the intercept.
    """

    def __init__(self, formula: str, columns: Sequence[str]) -> None:
        self.quoted: list[str] = []
        self.text = _QUOTED.sub(lambda match: self.alias(match[1]), formula)
        left, tilde, right = self.text.partition("~")
        if not tilde or not left.strip():
            raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ a + b'.")
        if _DOT.search(right):
            used = {self.restore(name) for name in re.findall(r"[\w.]+", left)}
            others = [c if c.isidentifier() else self.alias(c) for c in columns if c not in used]
            self.text = f"{left}~{_DOT.sub('(' + ' + '.join(others) + ')', right)}"
        try:
            model: Model = model_description(self.text)
        except Exception as error:
            raise ValueError(
                f"The formula {formula!r} cannot be read: {error}. Put a name with spaces or "
                "brackets in backticks."
            ) from error
        if not any(isinstance(term, Intercept) for term in model.common_terms):
            raise ValueError(
                f"The formula {formula!r} removes the intercept, which is in every model. "
                "Leave it in."
            )

        self.response = model.response.term.components[0]
        terms = [term for term in model.common_terms if not isinstance(term, Intercept)]
        self.offsets = [
            term.components[0] for term in terms if callee(term.components[0]) == "offset"
        ]
        self.fixed = [term for term in terms if callee(term.components[0]) != "offset"]
        if not self.fixed:
            raise ValueError(f"The formula {formula!r} has no term to select.")
        self.random: dict[tuple[str, ...], list[Any]] = {}
        for term in model.group_terms:
            assert isinstance(term, GroupSpecificTerm)
            by = tuple(name for each in term.factor.components for name in _variables(each))
            self.random.setdefault(by, []).append(
                None if isinstance(term.expr, Intercept) else term.expr
            )

        slopes = [term for each in self.random.values() for term in each if term is not None]
        components = [each for term in (*terms, *slopes) for each in term.components]
        self.predictors = list(
            dict.fromkeys(name for each in components for name in _variables(each))
        )
        self.as_factors = {
            name
            for each in components
            if callee(each) in ("C", "T", "S")
            for name in _variables(each)[:1]
        }
        self.outcomes = _variables(self.response)

    def alias(self, name: str) -> str:
        if name not in self.quoted:
            self.quoted.append(name)
        return f"Q{self.quoted.index(name)}Q_"

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.quoted[int(match[1])], text) if self.quoted else text


def callee(component: Any) -> str | None:
    return component.call.callee if hasattr(component, "call") else None


def _variables(component: Any) -> list[str]:
    """In order of appearance, without contrasts' names such as Sum."""
    names = [name for name in component.var_names if name and name not in ("Sum", "Treatment")]
    return sorted(names, key=component.name.find)
