"""PyTensor's scalar operations, by name, as expressions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from pymc_moms.backend.compiler import elementary, ir
from pymc_moms.backend.compiler.ir import Node, Unsupported
from pymc_moms.backend.compiler.redundancy import call_once_for_each_value

_FEWEST_FOR_POLYNOMIALS = 64


def _named(op: str) -> Callable[..., Node]:
    return functools.partial(ir.apply, op)


def _called(name: str) -> Callable[..., Node]:
    return functools.partial(call_once_for_each_value, name)


def _folded(op: str) -> Callable[..., Node]:
    """An operation of many operands. The smaller come first, so as to be done outside the loop."""
    return lambda *args: functools.reduce(
        _named(op), sorted(args, key=lambda each: math.prod(each.shape))
    )


def _power(base: Node, exponent: Node) -> Node:
    """A power, by repeated squaring if the exponent is a small whole number."""
    power = exponent.detail if exponent.op == "constant" else math.nan
    if power == 0:
        return ir.constant(1, base.kind)
    if power in range(1, 17):
        half = _power(base, ir.constant(power // 2, base.kind))
        return half * half * base if power % 2 else half * half
    if base.kind != "f":
        raise Unsupported("a power of integers")
    if power in (-1, -2):
        return 1 / _power(base, ir.constant(-power))
    many = math.prod(ir.broadcast(base.shape, exponent.shape)) >= _FEWEST_FOR_POLYNOMIALS
    return (elementary.power if many else _called("pow"))(base, exponent)


def _exp(x: Node) -> Node:
    """exp(x), undoing PyTensor's rewrite of exp(y)³ into exp(y + y + y)."""
    count, rest = 1, x
    while rest.op == "add" and rest.args[1] is x.args[1]:
        count, rest = count + 1, rest.args[0]
    if 1 < count <= 16 and rest is x.args[1]:
        return _power(ir.apply("exp", rest), ir.constant(count))
    return ir.apply("exp", x)


def _at_most(a: Node, b: Node) -> Node:
    """a ≤ b. PyMC's check that a sigmoid lies between 0 and 1 becomes a check for NaN."""
    for chance, bound, limit in ((a, b, 1), (b, a, 0)):
        if bound is ir.constant(limit) and (x := elementary.logit_of(chance)):
            return ir.apply("eq", x, x)
    return a <= b


def _floor_division(a: Node, b: Node) -> Node:
    if a.kind == "f":
        raise Unsupported("floor division of floats")
    # The processor traps on dividing by 0, and on the smallest integer over −1.
    safe = ir.select(abs(b) > 1, b, 1)
    quotient = ir.apply("div", a, safe)
    rest = a - quotient * safe
    quotient -= ir.convert(ir.apply("ne", rest, 0) & ir.apply("xor", rest < 0, b < 0), "i")
    return ir.select(abs(b) > 1, quotient, a * b)


def _remainder(a: Node, b: Node) -> Node:
    if a.kind != "f":
        return ir.select(ir.apply("eq", b, 0), 0, a - _floor_division(a, b) * b)
    rest = _called("fmod")(a, b)
    return ir.select(ir.apply("ne", rest, 0) & ir.apply("xor", rest < 0, b < 0), rest + b, rest)


def _rounding(op: str) -> Callable[[Node], Node]:
    return lambda x: ir.apply(op, x) if x.kind == "f" else x


_IN_C = ("sin", "cos", "tan", "sinh", "cosh", "log2", "log10", "exp2", "erf", "erfc")
_INVERSES = ("Sin", "Cos", "Tan", "Tan2", "Sinh", "Cosh", "Tanh")
_IN_SCIPY = (
    *("Erfcx", "Erfinv", "Erfcinv", "Owens_t", "Gamma", "GammaLn", "Psi", "GammaInc", "GammaIncC"),
    *("GammaIncInv", "GammaIncCInv", "BetaInc", "BetaIncInv", "Hyp2F1"),
    *("J0", "J1", "Jv", "I0", "I1", "I0e", "I1e", "Ive", "Kve"),
)
_OF_FLOATS: dict[str, Callable[..., Node]] = {
    "TrueDiv": operator.truediv,
    "Reciprocal": lambda x: 1 / x,
    "Exp": _exp,
    **{name: _named(name.lower()) for name in ("Expm1", "Log", "Log1p", "Sqrt")},
    "Softplus": elementary.softplus,
    "Sigmoid": elementary.sigmoid,
    "Tanh": elementary.tanh,
    "Log1mexp": elementary.log1mexp,
    "NdtriExp": _called("ndtri_exp"),
    **{name.capitalize(): _called(name) for name in _IN_C},
    **{f"Arc{name}": _called(f"a{name.lower()}") for name in _INVERSES},
    **{name: _called(name.lower()) for name in _IN_SCIPY},
}
_ARITHMETIC: dict[str, Callable[..., Node]] = {
    "Add": _folded("add"),
    "Mul": _folded("mul"),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "Abs": abs,
    "Sqr": lambda x: x * x,
    "Pow": _power,
    "IntDiv": _floor_division,
    "Mod": _remainder,
    **dict.fromkeys(["Maximum", "ScalarMaximum"], _folded("max")),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _folded("min")),
    "Clip": lambda x, low, high: ir.select(x < low, low, ir.select(x > high, high, x)),
    "Sign": lambda x: ir.select(x > 0, 1, ir.select(x < 0, -1, x)),
    **{name: _rounding(name.lower()) for name in ("Floor", "Ceil", "Trunc")},
    "RoundHalfToEven": _rounding("rint"),
    "RoundHalfAwayFromZero": _rounding("round"),
    "LT": operator.lt,
    "LE": _at_most,
    "GT": operator.gt,
    "GE": lambda a, b: _at_most(b, a),
    "EQ": _named("eq"),
    "NEQ": _named("ne"),
    "IsNan": lambda x: ir.apply("ne", x, x),
    "IsInf": lambda x: ir.apply("eq", abs(ir.convert(x, "f")), math.inf),
}
_OF_ANY: dict[str, Callable[..., Node]] = {
    "AND": _folded("and"),
    "OR": _folded("or"),
    "XOR": _folded("xor"),
    "Invert": Node.__invert__,
    "Cast": lambda x: x,
    "Identity": lambda x: x,
}
NAMES = {*_OF_FLOATS, *_ARITHMETIC, *_OF_ANY, "Switch", "Second"}


def lower_scalar(op: Any, args: list[Node], dtype: str) -> Node:
    """The expression for one of the scalar operations in `NAMES`, with a result of this type."""
    name, kinds = type(op).__name__, {ir.kind_of(dtype), *(each.kind for each in args)}
    if name == "Second":
        return ir.cast(args[1], dtype)
    if name == "Switch":
        # Its type is one that holds both branches, so there is nothing to round.
        branches = (ir.convert(each, ir.kind_of(dtype)) for each in args[1:])
        return ir.select(ir.convert(args[0], "b"), *branches)
    if name in _OF_FLOATS:
        function, kind = _OF_FLOATS[name], "f"
    elif name in _ARITHMETIC:
        function, kind = _ARITHMETIC[name], "f" if "f" in kinds else "i"
    else:
        function, kind = _OF_ANY[name], min({each.kind for each in args}, key="fib".index)
    return ir.cast(function(*(ir.convert(each, kind) for each in args)), dtype)
