"""From the text of a hypothesis to a formula in the signs of contrasts. Nothing is evaluated.

hypothesis = all {("|" | "or") all}
all        = claim {("&" | "and") claim}
claim      = "(" hypothesis ")" | sum relation sum {relation sum}
sum        = product {("+" | "-") product}
product    = factor {("*" | "/") factor}
factor     = number | name | ("+" | "-") factor | "(" sum ")" | "abs(" sum ")"
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from pymc_moms.hypotheses.parameters import Combination, Parameters
from pymc_moms.hypotheses.regions import (
    NEGATIVE,
    NONZERO,
    POSITIVE,
    ROUNDING,
    ZERO,
    Contrasts,
    Formula,
    sign_bits,
)

RELATIONS = {"<": NEGATIVE, ">": POSITIVE, "=": ZERO, "==": ZERO, "!=": NONZERO, "≠": NONZERO}
RELATIONS |= dict.fromkeys(("<=", "≤"), NEGATIVE | ZERO) | dict.fromkeys(
    (">=", "≥"), POSITIVE | ZERO
)
MOST_CONTRASTS, MOST_PARTS, MOST_CASES, DEEPEST = 60, 8, 16, 30

_ONE = ("", 0)
"""The element whose weight is a combination's constant."""
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOL = re.compile(r"[<>=!]=|&&|\|\||[-−+*/()<>=&|≤≥≠]")
_WORD = re.compile(r"(::|:)?[^\W\d][\w.]*(::[^\W\d][\w.]*)*")
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "−": "-"}
_HINTS = {
    ",": " Join comparisons with '&'.",
    ";": " Join comparisons with '&', and give a rival hypothesis as `against`.",
    "^": " A hypothesis is linear: declare anything else with pm.Deterministic.",
}
_LINEAR = (
    "A hypothesis must be linear in the parameters. Multiply out, as in x > 0.1 * sigma, or "
    "declare the quantity with pm.Deterministic."
)


class Token(NamedTuple):
    kind: str
    """A symbol itself, or "number", "name" or "end"."""
    text: str
    start: int


class _Case(NamedTuple):
    """What an expression equals where some conditions hold. Each `abs` doubles the cases."""

    conditions: tuple[Formula, ...]
    value: Combination


def _add(first: Combination, second: Combination, factor: float) -> Combination:
    found = {}
    for element in first | second:
        a, b = first.get(element, 0.0), factor * second.get(element, 0.0)
        if abs(a + b) > ROUNDING * (abs(a) + abs(b)) or not math.isfinite(a + b):
            found[element] = a + b
    return found


class Reader:
    """Reads hypotheses about one fit, and collects the contrasts that they compare with 0."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, self._rows = parameters, list[Combination]()

    @property
    def contrasts(self) -> Contrasts:
        elements = list(dict.fromkeys(e for row in self._rows for e in row if e != _ONE))
        table = np.array([[row.get(e, 0.0) for e in [*elements, _ONE]] for row in self._rows])
        return Contrasts(elements, table[:, :-1], table[:, -1])

    def read(self, argument: str, text: str) -> Formula:
        if not isinstance(text, str):
            raise TypeError(
                f'`{argument}` must be a text such as "a > b > 0", not a {type(text).__name__}.'
            )
        self._argument, self._text, self._at, self._depth = argument, text, 0, 0
        self._tokens = [*self._split(), Token("end", "", len(text))]
        formula = self._any()
        self._expect("end", "an operator")
        return formula

    def _refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"In `{self._argument}`, {self._text!r}: {problem}")

    # Tokens

    def _split(self) -> Iterator[Token]:
        text, at = self._text, 0
        while at < len(text):
            start = at
            if text[at].isspace():
                at += 1
            elif match := _NUMBER.match(text, at):
                yield Token("number", text[start : (at := match.end())], start)
            elif match := _SYMBOL.match(text, at):
                at = match.end()
                yield Token(_SPELLINGS.get(match[0], match[0]), match[0], start)
            elif (match := _WORD.match(text, at)) and match[0] in _SPELLINGS:
                at = match.end()
                yield Token(_SPELLINGS[match[0]], match[0], start)
            elif text[at] == "`" or (match and text[at] != ":"):
                name = text[start : (at := self._end_of_name(at))]
                if name.startswith("abs(") and self._parameters.find(name) is None:
                    at = start + len("abs")
                    yield Token("abs", "abs", start)
                else:
                    yield Token("name", name, start)
            else:
                hint = _HINTS.get(text[at], " Put a name with odd characters in backticks.")
                self._refuse(f"{text[at]!r} has no meaning here.{hint}")

    def _end_of_name(self, at: int) -> int:
        """Where a name ends: after its brackets, and any other variables of its interaction."""
        text, first = self._text, at
        while at < len(text):
            if text[at] == "`" or text.startswith(":`", at):
                if not (at := text.find("`", text.index("`", at) + 1) + 1):
                    self._refuse("a backtick is not closed.")
            elif text[at] in "[(":
                at = self._end_of_bracket(at)
            elif (match := _WORD.match(text, at)) and (at == first or text[at] == ":"):
                at = match.end()
            else:
                break
        return at

    def _end_of_bracket(self, start: int) -> int:
        opening, depth = self._text[start], 0
        for at in range(start, len(self._text)):
            depth += (self._text[at] == opening) - (self._text[at] == ")]"[opening == "["])
            if not depth:
                return at + 1
        self._refuse(f"a {opening!r} is not closed.")

    def _take(self, *kinds: str) -> Token | None:
        if (token := self._tokens[self._at]).kind not in kinds:
            return None
        self._at += 1
        return token

    def _expect(self, kind: str, wanted: str) -> None:
        if not self._take(kind):
            self._lack(wanted)

    def _lack(self, wanted: str) -> NoReturn:
        token = self._tokens[self._at]
        if token.kind == "end":
            self._refuse(f"it ends where {wanted} must come.")
        hint = " Multiply with '*', and put a name with spaces in backticks." * (
            token.kind in ("name", "number")
        )
        self._refuse(f"{wanted} must come before {self._text[token.start :]!r}.{hint}")

    # Claims

    def _joined(self, symbol: str, word: str, read: Callable[[], Formula]) -> Formula:
        parts = [read()]
        while self._take(symbol):
            parts.append(read())
        return word, tuple(parts)

    def _any(self) -> Formula:
        return self._joined("|", "or", lambda: self._joined("&", "and", self._claim))

    def _opens_a_claim(self) -> bool:
        """Whether the next token is a bracket with a comparison in it."""
        depth = 0
        for token in self._tokens[self._at :]:
            depth += (token.kind == "(") - (token.kind == ")")
            if depth <= 0 or token.kind in RELATIONS:
                break
        return depth > 0

    def _bracketed(self, read: Callable[[], Formula]) -> Formula:
        self._expect("(", "a '('")
        self._depth += 1
        if self._depth > DEEPEST:
            self._refuse(f"brackets are nested more than {DEEPEST} deep.")
        found, self._depth = read(), self._depth - 1
        self._expect(")", "a ')'")
        return found

    def _claim(self) -> Formula:
        if self._opens_a_claim():
            return self._bracketed(self._any)
        left, parts = self._sum(), []
        while relation := self._take(*RELATIONS):
            right, signs = self._sum(), RELATIONS[relation.kind]
            cases = [
                ("and", (*each.conditions, self._compare(each.value, signs)))
                for each in self._combine(left, right, "-")
            ]
            parts.append(("or", tuple(cases)))
            left = right
        if not parts:
            self._lack("a comparison with <, > or =")
        return "and", tuple(parts)

    def _compare(self, value: Combination, signs: int) -> Formula:
        """The formula that a combination has one of these signs. Its multiples share a row."""
        if not all(map(math.isfinite, value.values())):
            self._refuse("a number is too large.")
        if not (elements := sorted(value.keys() - {_ONE})):
            return bool(sign_bits(np.array(value.get(_ONE, 0.0))) & signs)
        if (lead := value[elements[0]]) < 0:
            signs = signs & ZERO | POSITIVE * (signs & NEGATIVE) | (signs & POSITIVE) // POSITIVE
        value = {element: weight / lead for element, weight in value.items()}
        # Whether a = b is possible, and how, can depend on a and b being in.
        if signs in (ZERO, NONZERO) and 1 < len(elements) <= MOST_PARTS:
            for each in elements:
                if each[0] in self._parameters.selections:
                    self._compare({each: 1.0}, signs)
        for row, known in enumerate(self._rows):
            if not _add(known, value, -1.0):
                return row, signs
        if len(self._rows) == MOST_CONTRASTS:
            self._refuse(f"it needs more than {MOST_CONTRASTS} contrasts, which is the limit.")
        self._rows.append(value)
        return len(self._rows) - 1, signs

    # Expressions

    def _combine(self, left: list[_Case], right: list[_Case], operator: str) -> list[_Case]:
        if len(left) * len(right) > MOST_CASES:
            self._refuse(f"one comparison can have abs() at most {math.log2(MOST_CASES):g} times.")
        return [
            _Case(a.conditions + b.conditions, self._operate(a.value, b.value, operator))
            for a in left
            for b in right
        ]

    def _operate(self, left: Combination, right: Combination, operator: str) -> Combination:
        if operator in "+-":
            return _add(left, right, 1.0 if operator == "+" else -1.0)
        if operator == "*" and left.keys() <= {_ONE}:
            left, right = right, left
        if right.keys() - {_ONE}:
            self._refuse(
                f"it {'multiplies' if operator == '*' else 'divides'} by a parameter. {_LINEAR}"
            )
        if not (number := right.get(_ONE, 0.0)) and operator == "/":
            self._refuse("it divides by 0.")
        return _add({}, left, number if operator == "*" else 1 / number)

    def _sum(self) -> list[_Case]:
        found = self._product()
        while operator := self._take("+", "-"):
            found = self._combine(found, self._product(), operator.kind)
        return found

    def _product(self) -> list[_Case]:
        found = self._signed()
        while operator := self._take("*", "/"):
            found = self._combine(found, self._signed(), operator.kind)
        return found

    def _signed(self) -> list[_Case]:
        is_negative = False
        while sign := self._take("+", "-"):
            is_negative ^= sign.kind == "-"
        return self._combine([_Case((), {})], self._factor(), "+-"[is_negative])

    def _factor(self) -> list[_Case]:
        if token := self._take("number"):
            return [_Case((), {_ONE: float(token.text)})]
        if token := self._take("name"):
            whole = re.fullmatch("`([^`]*)`", token.text)
            if (found := self._parameters.find(name := whole[1] if whole else token.text)) is None:
                hint = f" {_LINEAR}" * bool(re.match(r"(exp|log|sqrt|max|min)\(", name))
                self._refuse(self._parameters.explain(name) + hint)
            return [_Case((), found)]
        if self._take("abs"):
            return [
                _Case((*conditions, self._compare(value, signs)), _add({}, value, factor))
                for conditions, value in self._bracketed(self._sum)
                for signs, factor in ((POSITIVE | ZERO, 1.0), (NEGATIVE, -1.0))
            ]
        if self._tokens[self._at].kind != "(":
            self._lack("a name or a number")
        return self._bracketed(self._sum)

    @property
    def is_empty(self) -> bool:
        """Whether nothing that was read depends on a parameter."""
        return not self._rows
