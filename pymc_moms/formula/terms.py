"""From a formula's tree to its terms: the algebra of R's `terms`, and lme4's random effects.

A variable is a column or a call, such as ``log(x)``. A term is a set of variables.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pymc_moms.data.columns import quoted
from pymc_moms.formula import functions
from pymc_moms.formula.left_side import read_left
from pymc_moms.formula.smooths import Smooth, read_smooth
from pymc_moms.formula.survival import merge_strata
from pymc_moms.formula.syntax import Node, Token, as_name, is_bar

MAX_TERMS = 10_000
_MAX_PRODUCTS = 200 * MAX_TERMS

Term = tuple[Node, ...]
"""Its variables, in the order in which they were written."""
_Terms = dict[frozenset[int], Term]
"""An ordered set of terms, by their variables' numbers."""


class Block(NamedTuple):
    """Correlated random effects that vary by one grouping, such as ``(1 + x | subject)``."""

    by: tuple[str, ...]
    intercept: bool
    terms: list[Term]
    split: bool = False
    """Whether '||' made it."""

    @property
    def name(self) -> str:
        effects = " + ".join([str(int(self.intercept)), *map(term_name, self.terms)])
        return f"({effects} | {':'.join(self.by)})"

    @property
    def term_names(self) -> list[str]:
        """Its intercept and slopes as selectable terms, such as ``x | subject``."""
        effects = ["1"] * self.intercept + list(map(term_name, self.terms))
        return [f"{each} | {':'.join(self.by)}" for each in effects]


class Formula(NamedTuple):
    """An expanded formula: its response, fixed terms, offsets and random effects."""

    text: str
    response: Node
    additions: dict[str, Node]
    """What else describes the response, by role: ``trials``, ``event``, ``start`` or ``strata``."""
    terms: list[Term]
    offsets: list[Node]
    random: list[Block]
    dotted: frozenset[str] = frozenset()
    """The columns that are predictors only because `.` brought them in."""
    smooths: tuple[Smooth, ...] = ()
    """The curves. The straight line of each is among `terms`, unless it was taken away."""

    @property
    def variables(self) -> list[Node]:
        """The variables of the right side, without the groupings."""
        terms = [*self.terms, *(term for block in self.random for term in block.terms)]
        terms += [(each.variable,) for each in self.smooths]
        return list(dict.fromkeys([*(each for term in terms for each in term), *self.offsets]))

    @property
    def groupings(self) -> list[str]:
        return list(dict.fromkeys(name for block in self.random for name in block.by))

    def describe(self, select_groups: bool = False) -> str:
        """The terms in a sentence, for the log."""
        names = [*map(term_name, self.terms), *(each.name for each in self.smooths)]
        names += [name for block in self.random for name in block.term_names if select_groups]
        count, shown = len(names), ", ".join(names[:50])
        shown += f" and {count - 50} more" * (count > 50)
        others = [f"offset({each.name})" for each in self.offsets]
        others += [block.name for block in self.random if not select_groups]
        text = f"The formula has {count} term{'s' * (count > 1)} to select: {shown}."
        text = text if count else "The formula has no term to select."
        return text + f" Every model has {', '.join(others)}." * bool(others)


def term_name(term: Term) -> str:
    return ":".join(each.name for each in term)


def lower_order_terms(terms: Sequence[frozenset[Any]]) -> list[list[int]]:
    """For each term, given as a set of variables, the positions of its proper subsets."""
    positions: dict[frozenset[Any], list[int]] = {}
    for j, term in enumerate(terms):
        positions.setdefault(term, []).append(j)

    def subsets(term: frozenset[Any]) -> Iterable[frozenset[Any]]:
        if 2 ** len(term) > len(terms):  # Search whichever are fewer: the terms, or the subsets.
            return (other for other in positions if other < term)
        return (frozenset(s) for k in range(1, len(term)) for s in itertools.combinations(term, k))

    return [sorted(j for each in subsets(term) for j in positions.get(each, ())) for term in terms]


def requirements(
    terms: Mapping[str, frozenset[Any]],
    heredity: bool,
    requires: Mapping[Any, Any] | None,
    find: Callable[[Any], list[Any]],
) -> dict[Any, list[Any]]:
    """The terms that each term requires, by name.

    With `heredity`, an interaction requires all its lower-order terms among `terms`: the strong
    heredity of Chipman (1996). The user's `requires` are added, with names resolved by `find`.
    """
    names, lower = list(terms), lower_order_terms(list(terms.values())) if heredity else []
    found = {name: [names[j] for j in each] for name, each in zip(names, lower) if each}
    for child, parents in (requires or {}).items():
        found.setdefault(find([child])[0], []).extend(find(parents))
    return found


def columns_in(nodes: Iterable[Node], columns: Collection[str]) -> list[str]:
    """The columns that these expressions need, in order, whether `columns` has them or not."""
    return list(dict.fromkeys(each.value for node in nodes for each in _names(node, columns)))


def _names(node: Node, columns: Collection[str]) -> Iterator[Node]:
    if node.kind == "name":
        yield node
    for each in node.args:
        if not functions.is_constant(each, node, columns):
            yield from _names(each, columns)


def expand(
    tree: Node, text: str, columns: Sequence[str], reserved: Collection[str] = ()
) -> tuple[Formula, list[str]]:
    """Expand a parsed formula. Also returns every column that it names, removed ones too.

    `.` stands for the `columns` that are neither on the left side nor `reserved`.
    """
    if tree.kind != "chain" or tree.value[0] != "~":
        raise tree.error("It has no response. Write it as 'y ~ a + b'.")
    if len(tree.value) > 1:
        raise tree.tokens[1].error("It has a second '~'. A formula has one response.")
    left, right = tree.args
    if is_bar(right) and not right.bracketed:
        raise right.error("A random effect needs brackets around it, as in 'y ~ a + (1 | g)'.")
    known = set(columns)
    response, additions = read_left(left)
    for each in (response.args[0] if response.kind == "level" else response, *additions.values()):
        functions.check(each, known)
    strata = [each for each in right.walk() if each.calls("strata")]
    outcomes = columns_in([response, *additions.values(), *strata], known)
    algebra = _Algebra(known, [c for c in columns if c not in outcomes and c not in reserved])

    terms, offsets, bars, smooths = [], [], [], []
    for term in _without_strata(algebra.terms(right).values(), additions):
        special = next((each for each in term if each.calls("offset") or is_bar(each)), None)
        if curve := next((each for each in term if each.calls("s")), None):
            if len(term) > 1:
                raise curve.error(
                    "A curve cannot be part of an interaction. Add it with '+', or for curves by "
                    "group write g * ns(x, df=4)."
                )
            smooths.append(read_smooth(curve))
        elif special is None:
            terms.append(term)
        elif len(term) > 1:
            what = "A random effect" if is_bar(special) else "An offset"
            raise special.error(f"{what} cannot be part of an interaction. Add it with '+'.")
        elif is_bar(special):
            bars.append(special)
        else:
            offsets.append(special.args[0])
    for each in algebra.written:
        if each.calls("offset") and each.args[0] not in offsets:
            raise each.error("An offset cannot be part of an interaction. Add it with '+'.")
    if not algebra.intercept:
        raise algebra.intercept_at.error(
            "This removes the intercept, which is in every model. Leave it in."
        )
    for j, smooth in enumerate(smooths):
        if smooth.variable in [other.variable for other in smooths[:j]]:
            raise smooth.call.error(f"It has {smooth.name} twice, with another k. Keep one.")
    named = set(columns_in(algebra.written, known))
    random = _distinct([block for bar in bars for block in _read_bar(bar, algebra)])
    dotted = frozenset(columns_in(itertools.chain(*terms), known)) - named
    formula = Formula(text, response, additions, terms, offsets, random, dotted, tuple(smooths))
    return formula, list(dict.fromkeys([*outcomes, *columns_in(algebra.written, known)]))


def _without_strata(terms: Collection[Term], additions: dict[str, Node]) -> list[Term]:
    """The other terms. Those that call ``strata()`` go into `additions`."""
    strata = [term for term in terms if any(each.calls("strata") for each in term)]
    for term in (term for term in strata if len(term) > 1):
        raise next(each for each in term if each.calls("strata")).error(
            "strata() cannot be part of an interaction. For a slope that differs between strata, "
            "write x + x:g + strata(g)."
        )
    if strata:
        additions["strata"] = merge_strata([term[0] for term in strata])
    return [term for term in terms if term not in strata]


class _Algebra:
    """Expands a right side by the rules of Wilkinson and Rogers (1973), as R does."""

    def __init__(self, columns: Collection[str], others: Sequence[str]) -> None:
        self.columns, self.others = columns, others
        self.numbers: dict[Node, int] = {}
        self.written: list[Node] = []
        self.products = 0
        self.intercept, self.intercept_at = True, Node("number", 1.0)

    def terms(self, node: Node, adding: bool = True) -> _Terms:
        """The terms of an expression. `adding` is False inside one that is subtracted."""
        if node.kind == "dot":
            self.limit(len(self.others), node.tokens[0])
            return dict(self.single(Node("name", name)) for name in self.others)
        if node.kind == "number":
            if node.value not in (0, 1):
                raise node.error(
                    "A number is no term. Do arithmetic inside I(), as in I(2 * x), and put a "
                    "column's name in backticks if it is a number."
                )
            self.intercept, self.intercept_at = (node.value == 1) == adding, node
            return {}
        if node.kind == "prefix" and node.value != "!":
            terms = self.terms(node.args[0], adding == (node.value == "+"))
            return terms if node.value == "+" else {}
        if node.kind in ("chain", "prefix") and not is_bar(node):
            return self.chain(node, adding)
        if node.calls("s"):  # It brings its straight line along, and is taken away without it.
            line = self.variable(read_smooth(node).variable, adding)
            return dict(map(self.single, [line, node] if adding else [node]))
        return dict([self.single(self.variable(node, adding))])

    def variable(self, node: Node, adding: bool) -> Node:
        """Check a single variable, and note that the formula names it."""
        if is_bar(node):
            if not adding:
                raise node.error("A random effect cannot be taken away. Leave it out.")
            return node
        if node.calls("offset") and (len(node.args) != 1 or not adding):
            raise node.error("An offset has one argument and is added: + offset(-x) subtracts x.")
        node = as_name(node)
        functions.check(node.args[0] if node.calls("offset") else node, self.columns)
        self.written.append(node)
        return node

    def single(self, variable: Node) -> tuple[frozenset[int], Term]:
        return frozenset([self.numbers.setdefault(variable, len(self.numbers))]), (variable,)

    def chain(self, node: Node, adding: bool) -> _Terms:
        """The terms of operands joined by operators that bind equally tightly."""
        for sign in node.tokens:
            if sign.symbol == "~":
                raise sign.error("It has a second '~'. A formula has one response.")
            if sign.symbol not in ("+", "-", "*", ":", "/", "^", "%in%"):
                source = node.source.replace(" && ", " & ")  # Only & works row by row.
                raise sign.error(f"{sign.text!r} does not join terms. Write I({source}).")
        if node.value[0] == "^":
            return self.power(self.terms(node.args[0], adding), node)
        if node.value[0] not in "+-":
            for each in node.args:
                if each.kind == "number" or (each.kind == "prefix" and each.value == "-"):
                    raise each.error(
                        f"{node.tokens[0].text!r} joins terms here, and this is none. For "
                        f"arithmetic write I({node.source})."
                    )
        left = self.terms(node.args[0], adding)
        for sign, operand in zip(node.tokens, node.args[1:]):
            left = self.join(left, sign, self.terms(operand, adding == (sign.text != "-")))
            self.limit(len(left), sign)
        return left

    def join(self, left: _Terms, sign: Token, right: _Terms) -> _Terms:
        """Apply one operator to two sets of terms."""
        if sign.text == "-":
            for key in right:
                left.pop(key, None)
            return left
        if sign.text == ":":
            return self.product(left, right, sign)
        if sign.text == "%in%":
            return self.product(left, self.merged(right), sign)
        if sign.text == "+":
            return _extend(left, right)
        if not left:  # As in R, nothing crossed with anything is nothing.
            return left
        if sign.text == "/":
            return _extend(left, self.product(self.merged(left), right, sign))
        both = self.product(left, right, sign)
        return _extend(_extend(left, right), both)

    def merged(self, terms: _Terms) -> _Terms:
        """One term with all the variables of these."""
        variables = dict.fromkeys(each for term in terms.values() for each in term)
        return {frozenset().union(*terms): tuple(variables)}

    def product(self, left: _Terms, right: _Terms, sign: Token) -> _Terms:
        """The interaction of each term on the left with each on the right."""
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            self.limit(self.products, sign)
        found: _Terms = {}
        for one, first in left.items():
            for other, second in right.items():
                if (key := one | other) not in found:
                    found[key] = first + tuple(v for v in second if self.numbers[v] not in one)
            self.limit(len(found), sign)
        return found

    def power(self, base: _Terms, node: Node) -> _Terms:
        """The interactions of the terms in `base`, up to the order after '^'."""
        order = node.args[1]
        if order.kind != "number" or order.bracketed or order.value % 1 != 0 or order.value < 2:
            raise order.error(
                "A power of terms is a whole number from 2 up: (a + b + c)^2 has all pairs. For "
                f"arithmetic write I({node.source})."
            )
        found, newest = dict(base), base
        for _ in range(min(int(order.value), len(base)) - 1):
            grown = self.product(newest, base, node.tokens[0])
            newest = {key: term for key, term in grown.items() if key not in found}
            self.limit(len(_extend(found, newest)), node.tokens[0])
        return found

    def limit(self, count: int, sign: Token) -> None:
        if count > MAX_TERMS:
            raise sign.error(
                f"It expands past the limit of {MAX_TERMS:,} terms. Ask for fewer interactions, "
                "as in (a + b + c)^2, or pass many predictors to linear.sample as a table `X`."
            )


def _extend(terms: _Terms, more: _Terms) -> _Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _read_bar(bar: Node, algebra: _Algebra) -> list[Block]:
    """Expand a random effect into blocks, as lme4 does.

    ``(a | g/h)`` is ``(a | g) + (a | g:h)``, and ``(a || g)`` is ``(1 | g) + (0 + a | g)``.
    """
    if len(bar.args) > 2:
        raise bar.tokens[1].error("A random effect has one '|', as in (1 + x | subject).")
    for each in (node for side in bar.args for node in side.walk()):
        if each.kind == "dot":
            raise each.error("A random effect cannot hold '.'. Name its columns.")
    for each in bar.args[1].walk():
        if each.kind == "number" or (each.kind in ("chain", "prefix") and "-" in each.value):
            raise each.error("A grouping is a column, or several: (1 | a:b) or (1 | school/class).")
    algebra.intercept = True
    effects = list(algebra.terms(bar.args[0]).values())
    for each in (variable for term in effects for variable in term):
        if is_bar(each) or each.calls("offset", "s", "strata"):
            raise each.error("This cannot stand inside a random effect. Add it with '+'.")
    intercept = algebra.intercept
    if not effects and not intercept:
        raise bar.error("Nothing varies in this random effect. For intercepts write (1 | g).")
    parts = [(intercept, effects)]
    if bar.value == ("||",):
        parts = [(True, [])] * intercept + [(False, [term]) for term in effects]
    return [
        Block(tuple(dict.fromkeys(map(_grouping, by))), *part, split=bar.value == ("||",))
        for by in algebra.terms(bar.args[1]).values()
        for part in parts
    ]


def _grouping(node: Node) -> str:
    """The name of the column that a grouping stands for."""
    inner = node.args[0] if node.calls(*functions.FACTORS) and len(node.args) == 1 else node
    if inner.kind != "name":
        raise node.error(
            "A grouping is a column, or several: (1 | a:b) or (1 | school/class). Compute "
            f"{quoted(node.name)} as a column first."
        )
    return inner.value


def _distinct(blocks: list[Block]) -> list[Block]:
    """Drop each block whose effects all lie in another block of the same grouping."""
    spelling: dict[frozenset[str], tuple[str, ...]] = {}
    blocks = [b._replace(by=spelling.setdefault(frozenset(b.by), b.by)) for b in blocks]
    effects = [{*map(frozenset, b.terms), *[frozenset[Node]()] * b.intercept} for b in blocks]
    return [
        block
        for i, block in enumerate(blocks)
        if not any(
            other.by == block.by
            and (effects[i] < effects[j] or (effects[i] == effects[j] and j < i))
            for j, other in enumerate(blocks)
        )
    ]
