"""From a formula's text to its tree, by R's grammar. Every character is read or refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymc_moms.data.columns import name_end, quoted

MAX_DEPTH = 100

# How tightly each operator binds, as in R. `//`, `%` and `**` are Python's spellings.
_BINDING = {
    operator: strength
    for strength, operators in enumerate(
        ["~", "| ||", "& &&", "", "== != < <= > >=", "+ -", "* / // %", "%in% %% %/%", ":", "", "^"]
    )
    for operator in operators.split()
}
_PREFIX = {"!": 3, "+": 9, "-": 9}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<quoted>`(?:[^`]|``)*`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[=!<>]=|[-+*/%^:~|&!<>=,()\[\]{}])""",
    re.VERBOSE,
)
_PACKAGE = re.compile(r"(base|stats|splines|survival)::")
_QUOTE_IT = "Put a name with spaces or signs in backticks, as in `dose (mg)`."


class Token(NamedTuple):
    """A name, number, text or symbol, at position `start` of the formula `source`."""

    kind: str
    text: str
    start: int
    source: str

    @property
    def symbol(self) -> str | None:
        if self.kind != "symbol":
            return None
        return "^" if self.text == "**" else self.text

    def error(self, problem: str) -> ValueError:
        """An error that shows the formula, with a mark under this token."""
        first, last = max(self.start - 50, 0), self.start + 40
        before = "..." * (first > 0) + self.source[first : self.start]
        line = before + self.source[self.start : last] + "..." * (last < len(self.source))
        shown = "".join(" " if each.isspace() else each for each in line)
        mark = " " * len(before) + "^" * min(max(len(self.text), 1), 40)
        return ValueError(f"The formula cannot be read. {problem}\n    {shown}\n    {mark}")


@dataclass(frozen=True)
class Node:
    """A part of a formula. Two are equal if they mean the same, however they are spelt.

    ============= ====================================== ====================
    kind          value                                  args
    ============= ====================================== ====================
    ``name``      the name, without backticks
    ``dot``
    ``number``    a float
    ``text``      the text, without quotes
    ``call``      the function's name                    its arguments
    ``keyword``   the argument's name                    its value
    ``level``     the level in ``y[level]``              the name
    ``prefix``    the operator                           its operand
    ``chain``     operators that bind equally tightly    their operands
    ============= ====================================== ====================

    A sum of any length is one chain, so that only nesting makes a tree deep.
    """

    kind: str
    value: Any
    args: tuple["Node", ...] = ()
    tokens: tuple[Token, ...] = field(default=(), compare=False, repr=False)
    bracketed: bool = field(default=False, compare=False, repr=False)
    depth: int = field(default=1, compare=False, repr=False)

    def error(self, problem: str) -> ValueError:
        return self.tokens[0].error(problem) if self.tokens else ValueError(problem)

    def walk(self) -> Iterator["Node"]:
        """This node and all the nodes below it."""
        yield self
        for each in self.args:
            yield from each.walk()

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    @property
    def name(self) -> str:
        """The expression as results show it."""
        return self._show(False)

    @property
    def source(self) -> str:
        """Text that `parse` reads as this node."""
        return self._show(True)

    def _show(self, quote: bool) -> str:
        """The expression as text, with backticks where needed if `quote`."""
        args = [
            f"({a._show(quote)})" if a.bracketed and a.args else a._show(quote) for a in self.args
        ]
        match self.kind:
            case "name":
                return quoted(self.value) if quote else self.value
            case "number":
                written = self.tokens[0].text.rstrip("L")
                return written if written.isdigit() or "e" in written.lower() else str(self.value)
            case "call" if self.tokens[0].text == "[":
                return f"[{', '.join(args)}]"
            case "call":
                return f"{self.value}({', '.join(args)})"
            case "keyword":
                return f"{quoted(self.value) if quote else self.value}={args[0]}"
            case "level":
                return f"{args[0]}[{quoted(self.value) if quote else self.value}]"
            case "prefix":
                return f"{self.value}{args[0]}"
            case "chain":
                signs = [t.text if t.text in ("^", ":") else f" {t.text} " for t in self.tokens]
                return args[0] + "".join(sign + arg for sign, arg in zip(signs, args[1:]))
        return self.tokens[0].text


def parse(text: str) -> Node:
    """The tree of a formula, or of any expression in one."""
    parser = _Parser(text)
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


def _scan(text: str) -> Iterator[Token]:
    """Split a formula into tokens, dropping R's package prefixes such as ``splines::``."""
    at = 0
    while at < len(text):
        if package := _PACKAGE.match(text, at):
            end = name_end(text, package.end())
            at = package.end() if text[end : end + 1] == "(" else at
        if found := _TOKEN.match(text, at):
            kind, end = str(found.lastgroup), found.end()
        elif (end := name_end(text, at)) > at:
            kind = "name"
        else:
            raise Token("symbol", text[at], at, text).error(_stray(text[at]))
        if kind != "space":
            yield Token(kind, text[at:end], at, text)
        at = end
    yield Token("end", "", at, text)


def _stray(character: str) -> str:
    """The error message for a character that starts no token."""
    if character in "`'\"":
        return f"This {character} is never closed."
    if character == "$":
        return "Write a column's name alone, as x for data$x."
    if plain := {"−": "-", "–": "-", "—": "-", "×": "*", "∼": "~", "˜": "~"}.get(character):
        return f"{character!r} is a typographic sign. Type {plain!r}."
    return f"{character!r} has no meaning in a formula. {_QUOTE_IT}"


class _Parser:
    """A parser by precedence climbing. Each method reads on from the token `next`."""

    def __init__(self, text: str) -> None:
        self.tokens, self.at, self.depth = list(_scan(text)), 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def check_depth(self, depth: int, token: Token) -> None:
        if depth > MAX_DEPTH:
            raise token.error(
                f"It is nested too deep: the limit is {MAX_DEPTH} levels of brackets and operators."
            )

    def node(self, kind: str, value: Any, args: list[Node], *tokens: Token) -> Node:
        depth = 1 + max((each.depth for each in args), default=0)
        self.check_depth(depth, tokens[0])
        return Node(kind, value, tuple(args), tokens, depth=depth)

    def expression(self, weakest: int = 0) -> Node:
        """Read operands joined by operators that bind at least as tightly as `weakest`."""
        self.depth += 1
        self.check_depth(self.depth, self.next)
        left = self.operand()
        while (strength := _BINDING.get(self.next.symbol or "", -1)) >= weakest:
            operands, signs = [left], []
            while _BINDING.get(self.next.symbol or "") == strength:
                signs.append(self.take())
                # Only powers group from the right.
                operands.append(self.expression(strength + (signs[-1].symbol != "^")))
            if strength == _BINDING["=="] and signs[1:]:
                raise signs[1].error("Comparisons do not chain. Write (a < b) & (b < c).")
            left = self.node("chain", tuple(each.symbol for each in signs), operands, *signs)
        self.depth -= 1
        return left

    def operand(self) -> Node:
        """Read a literal, a name, a call, or a prefixed or bracketed expression."""
        token = self.take()
        if token.kind == "number":
            return self.node("number", float(token.text.rstrip("L")), [], token)
        if token.kind == "text":
            return self.node("text", token.text[1:-1], [], token)
        if token.kind in ("name", "quoted"):
            return self.named(token)
        if token.text in _PREFIX:
            return self.node("prefix", token.text, [self.expression(_PREFIX[token.text])], token)
        if token.text == "[":
            return self.node("call", "c", self.arguments(token), token)
        if token.text in ("(", "{"):
            inner = self.expression()
            self.close(token)
            if token.text == "{":
                return self.node("call", "I", [inner], token)
            return Node(inner.kind, inner.value, inner.args, inner.tokens, True, inner.depth)
        if token.text == "~" and self.at == 1:
            raise token.error("It has no response. Write it as 'y ~ a + b'.")
        place = f"before {token.text!r}" if token.text else "at the end"
        raise token.error(f"A name or a term is missing {place}.")

    def named(self, token: Token) -> Node:
        """Read what starts with a name: the name alone, a call, or ``y[level]``."""
        if token.text == ".":
            return self.node("dot", None, [], token)
        name = _unquoted(token)
        if self.next.symbol == "(":
            return self.node("call", name, self.arguments(self.take()), token)
        node = self.node("name", name, [], token)
        if self.next.symbol != "[":
            return node
        opening, level = self.take(), self.take()
        if level.kind in ("symbol", "end"):
            raise level.error(f"A level is missing, as in y[yes]. {_QUOTE_IT}")
        self.close(opening)
        return self.node("level", _unquoted(level), [node], opening)

    def arguments(self, opening: Token) -> list[Node]:
        """Read a call's arguments, up to the bracket that closes `opening`."""
        found: list[Node] = []
        while self.next.symbol != _CLOSING[opening.text] or found:
            if self.next.kind in ("name", "quoted") and self.tokens[self.at + 1].symbol == "=":
                name, _ = self.take(), self.take()
                found.append(self.node("keyword", _unquoted(name), [self.expression()], name))
            else:
                found.append(self.expression())
            if self.next.symbol != ",":
                break
            self.take()
        self.close(opening)
        return found

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            raise opening.error(f"This {opening.text!r} is never closed.")
        if self.next.symbol != _CLOSING[opening.text]:
            raise self.unexpected()
        self.take()

    def unexpected(self) -> ValueError:
        """The error for whatever follows a complete expression."""
        token = self.next
        if token.symbol == ",":
            return token.error("A comma does not join terms. Write '+'.")
        if token.symbol == "=":
            return token.error("Write '~' after the response, and '==' to compare.")
        if token.symbol in _CLOSING.values():
            return token.error(f"This {token.text!r} closes no bracket of its kind.")
        before = self.tokens[self.at - 1].text
        return token.error(
            f"An operator such as '+' is missing between {before!r} and {token.text!r}. {_QUOTE_IT}"
        )


def _unquoted(token: Token) -> str:
    if token.kind == "quoted":
        return token.text[1:-1].replace("``", "`")
    return token.text[1:-1] if token.kind == "text" else token.text


def is_bar(node: Node) -> bool:
    """Whether a node has the form ``a | b`` or ``a || b``, as a random effect does."""
    return node.kind == "chain" and node.value[0] in ("|", "||")


def as_name(node: Node) -> Node:
    """Read quoted text as a column's name, for places where only a column can stand."""
    return Node("name", node.value, (), node.tokens) if node.kind == "text" else node
