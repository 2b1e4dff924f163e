"""exp, log and their relatives as polynomials, which vectorize where the C library's do not.

Each reduces its argument to a short interval, and is within a few units in the last place.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pymc_moms.backend.compiler.ir import Node, Operand, apply, constant, known, select

_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
"""The first has so few digits that its product with an exponent is exact."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves the nearest integer in the lowest bits."""
_ONE, _ROOT_HALF = (int(np.float64(x).view(np.int64)) for x in (1.0, 0.5**0.5))


def _economized(taylor: list[float], low: float, high: float, degree: int) -> list[float]:
    """A shorter series, nearly the best on an interval: its top Chebyshev terms are removed."""
    series = np.array(taylor)
    while len(series) > degree + 1:
        top = Chebyshev.basis(len(series) - 1, [low, high]).convert(kind=Polynomial).coef
        series = (series - top * series[-1] / top[-1])[:-1]
    return series.tolist()


@functools.cache
def _exp_series() -> list[float]:
    """(exp(r) − 1 − r) / r², for |r| up to log(2) / 2."""
    return _economized([1 / math.factorial(k) for k in range(2, 16)], -_LOG_2 / 2, _LOG_2 / 2, 9)


@functools.cache
def _atanh_series(largest: float, degree: int) -> list[float]:
    """(2 atanh(s) / s − 2) / s², in powers of s²."""
    return _economized([2 / (2 * k + 3) for k in range(2 * degree)], 0, largest**2, degree)


def fma(a: Operand, b: Operand, c: Operand) -> Node:
    return apply("fma", a, b, c)


def _horner(series: list[float], x: Node) -> Node:
    return functools.reduce(lambda total, c: fma(total, x, c), series[-2::-1], constant(series[-1]))


def _bits(x: Node) -> Node:
    return apply("bits", x, kind="i")


def _from_bits(bits: Node) -> Node:
    return apply("bits", bits, kind="f")


def _power_of_two(biased: Node) -> Node:
    return _from_bits(apply("shl", biased, 52))


def _reduced_exp(x: Node, bias: int) -> tuple[Node, Node]:
    """exp(r), and k + `bias` in the lowest bits, where x = r + k log(2)."""
    rounded = fma(x, 1 / _LOG_2, _ROUNDER + bias)
    k = rounded - (_ROUNDER + bias)
    r = fma(k, -_LOG_2_LOW, fma(k, -_LOG_2_HIGH, x))
    return _horner([1.0, 1.0, *_exp_series()], r), _bits(rounded)


def _exp(x: Node) -> Node:
    x = select(x < -746, -746, x)
    fraction, biased = _reduced_exp(select(x > 710, 710, x), 2 * 1023)
    half = apply("lshr", biased, 1)  # In two factors, 2^k reaches the ends of the range.
    return fraction * _power_of_two(half) * _power_of_two(biased - half)


def _decay(x: Node) -> Node:
    """exp(x) for x ≤ 0, with 0 for results too small to have full precision."""
    fraction, biased = _reduced_exp(x, 1023)
    return select(x < -708.39, 0, fraction * _power_of_two(biased))


def _expm1(x: Node) -> Node:
    return select(abs(x) < _LOG_2 / 2, fma(x * x, _horner(_exp_series(), x), x), _exp(x) - 1)


def _log_near_one(f: Node, series: list[float]) -> Node:
    """log(1 + f) = 2 atanh(s) with s = f / (2 + f), and 2 s = f − s f."""
    s = f / (f + 2)
    return fma(s, fma(s * s, _horner(series, s * s), -f), f)


def _log(x: Node) -> Node:
    tiny = x < 2.0**-1022
    # x = 2^k m, with m between √½ and √2.
    bits = _bits(select(tiny, x * 2.0**54, x)) + (_ONE - _ROOT_HALF)
    m = _from_bits((bits & (2**52 - 1)) + _ROOT_HALF)
    k = _from_bits(apply("lshr", bits, 52) | _bits(constant(2.0**52)))
    k = k - select(tiny, 2.0**52 + 1023 + 54, 2.0**52 + 1023)
    rest = fma(k, _LOG_2_LOW, _log_near_one(m - 1, _atanh_series(3 - 8**0.5, 6)))
    edge = select(x < 0, math.nan, select(x <= 0, -math.inf, x))
    return select((x > 0) & (x < math.inf), fma(k, _LOG_2_HIGH, rest), edge)


def _log1p(x: Node) -> Node:
    u = x + 1
    lost = (x - (u - 1)) / u
    return _log(u) + select(abs(lost) < 1, lost, 0)


INLINE: dict[str, Callable[[Node], Node]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "decay": _decay,
    "log1p_of_fraction": lambda x: _log_near_one(x, _atanh_series(1 / 3, 9)),
}
IN_LIBRARY = {"decay": "exp", "log1p_of_fraction": "log1p"}
"""The C library's names, where they differ. For one number it is as quick, and less to compile."""


def softplus(x: Node) -> Node:
    """log(1 + exp(x)), through exp(−|x|), which it shares with the sigmoid and with both at −x."""
    return select(x > 0, x, 0) + apply("log1p_of_fraction", apply("decay", -abs(x)))


def sigmoid(x: Node) -> Node:
    decay = apply("decay", -abs(x))
    return select(x > 0, 1, decay) * (1 / (decay + 1))


def logit_of(node: Node) -> Node | None:
    """The x of which this is `sigmoid(x)`, if there is one."""
    if node.op != "mul" or node.args[0].op != "select" or node.args[0].args[0].op != "lt":
        return None
    x = node.args[0].args[0].args[1]
    return x if x.kind == "f" and sigmoid(x) is node else None


def tanh(x: Node) -> Node:
    less_one = apply("expm1", abs(x) * -2)
    return apply("copysign", less_one / (less_one + 2), x)


def log1mexp(x: Node) -> Node:
    return select(x < -_LOG_2, apply("log1p", -apply("exp", x)), apply("log", -apply("expm1", x)))


def power(x: Node, y: Node) -> Node:
    """x to the power y, less exactly than the others: to |y log(x)| units in the last place."""
    log = known(np.log(abs(x.detail.astype(float)))) if x.op == "known" else apply("log", abs(x))
    unit = apply("eq", y, 0) | apply("eq", x, 1) | apply("eq", x, -1) & apply("eq", y, y)
    size = select(unit, 1, apply("exp", y * log))
    whole, even = (apply("eq", apply("floor", each), each) for each in (y, y * 0.5))
    undefined = (x < 0) & (x > -math.inf) & ~whole
    return select(undefined, math.nan, select(whole & ~even, apply("copysign", size, x), size))
