"""Arithmetic on `LANES` numbers at once, for kernels that treat many cases alike.

A value of lanes is one vector of the compiler's, which becomes a few SIMD registers on any
processor. It takes ``+ - * /``, with plain numbers too, and a comparison gives 1 or 0 in each
lane. `lanes` points to such values in an array whose last axis has that length.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
"""Four registers of four, so that a sum need not wait for its last addition."""
Lanes = Any
Pointer = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSED = ("contract",)
_LOG_2 = 0.693145751953125, 1.42860682030941723212e-6
"""In two parts, of which the first has so few digits that its multiples are exact."""


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def new_lanes(*shape: int) -> np.ndarray:
    """Zeros with a last axis of lanes added, and aligned as a vector of that length must be."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(*shape, LANES)


def _pointer(element: Any, array: Any, index: Any) -> Any:
    """The signature and code generator of a pointer to ``array[index]``.

    It compiles several times faster than a view, and knows neither bounds nor negative indices.
    """
    result = types.CPointer(element)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        field = context.data_model_manager[array].get
        address = builder.bitcast(field(builder, arguments[0], "data"), cgutils.voidptr_t)
        strides = field(builder, arguments[0], "strides")
        for axis, kind in enumerate(index):
            steps = context.cast(
                builder, builder.extract_value(arguments[1], axis), kind, types.intp
            )
            address = builder.gep(
                address, [builder.mul(steps, builder.extract_value(strides, axis))]
            )
        return builder.bitcast(address, context.get_value_type(result))

    signature = result(array, types.StarArgTuple.from_types(index))
    return (signature, generate) if array.layout == "C" else None


@intrinsic
def lanes(context: Any, array: Any, *index: Any) -> Any:
    """A pointer to the values of lanes in ``array[index]``. The array is from `new_lanes`."""
    return _pointer(_LANES, array, index)


@intrinsic
def numbers(context: Any, array: Any, *index: Any) -> Any:
    """A pointer to the single numbers in ``array[index]``."""
    return _pointer(array.dtype, array, index)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that calls ``emit(builder, *vectors)``, with each number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def as_vector(value: Any, kind: Any) -> Any:
            if kind == _LANES:
                return value
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            return _shuffle(builder, first, [0] * LANES)

        return emit(builder, *map(as_vector, arguments, signature.args))

    return generate


def _define(function: Any, emit: Callable[..., Any]) -> None:
    """Give an operator its meaning where one side, or both, are lanes."""

    def result(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    type_callable(function)(lambda context: result)
    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(function, *kinds)(_generator(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=_FUSED)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, *sides: builder.uitofp(builder.fcmp_ordered(sign, *sides), _VECTOR)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_code))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _comparison(_code))


def _is_set(builder: Any, flags: Any) -> Any:
    return builder.fcmp_ordered("!=", flags, _VECTOR(None))


@intrinsic
def filled(context: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), _generator(lambda builder, vector: vector)


@intrinsic
def where(context: Any, flags: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes whose flag is not 0, and `other` in the rest."""

    def emit(builder: Any, flags: Any, chosen: Any, other: Any) -> Any:
        return builder.select(_is_set(builder, flags), chosen, other)

    return _LANES(flags, chosen, other), _generator(emit)


@intrinsic
def any_lane(context: Any, flags: Any) -> Any:
    """Whether some lane is not 0."""

    def emit(builder: Any, flags: Any) -> Any:
        bits = builder.bitcast(_is_set(builder, flags), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(flags), _generator(emit)


@intrinsic
def total(context: Any, values: Any) -> Any:
    """The sum over the lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        while half := vector.type.count // 2:
            halves = (_shuffle(builder, vector, [*range(at, at + half)]) for at in (0, half))
            vector = builder.fadd(*halves, flags=_FUSED)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(values), _generator(emit)


@intrinsic
def exp(context: Any, values: Any) -> Any:
    """The exponential, to rounding error, of numbers below 700. It is 0 from −700 down, and at NaN.

    With k the whole number nearest to x / log 2, it is 2^k times Taylor's series at x − k log 2.
    """

    def emit(builder: Any, x: Any) -> Any:
        def constant(number: float) -> Any:
            return _VECTOR([number] * LANES)

        def multiply_add(left: Any, right: Any, addend: Any) -> Any:
            return builder.fadd(builder.fmul(left, right, flags=_FUSED), addend, flags=_FUSED)

        # Adding so large a number rounds k, and leaves the exponent of 2^k in the last bits.
        large = constant(2.0**52 + 1023)
        shifted = multiply_add(x, constant(1 / math.log(2)), large)
        k, rest = builder.fsub(shifted, large, flags=_FUSED), x
        for part in _LOG_2:
            rest = multiply_add(k, constant(-part), rest)
        series = constant(1 / math.factorial(13))
        for power in range(12, -1, -1):
            series = multiply_add(series, rest, constant(1 / math.factorial(power)))
        bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * LANES))
        found = builder.fmul(series, builder.bitcast(bits, _VECTOR), flags=_FUSED)
        return builder.select(builder.fcmp_ordered(">", x, constant(-700.0)), found, constant(0.0))

    return _LANES(values), _generator(emit)
