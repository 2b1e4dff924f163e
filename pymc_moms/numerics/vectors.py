"""Operations on short contiguous vectors, four entries at a time.

A compiler's own vectorized loop checks for overlap and then takes sixteen entries a step, so for
the lengths met here it mostly runs its scalar remainder. These loops are several times faster.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_moms.numerics.jit import inline

_ONE = ir.DoubleType()
_FOUR = ir.VectorType(_ONE, 4)
_FUSED = ("contract",)


def _are_vectors(*arrays: Any) -> bool:
    return all((each.ndim, each.layout, each.dtype) == (1, "C", types.float64) for each in arrays)


def _loop(
    context: Any, builder: Any, kinds: Any, arrays: Any, body: Callable[[Any, list[Any]], None]
) -> None:
    """Emit `body(type, pointers)` over the first array's length: by fours, and then by ones."""
    views = [context.make_array(kind)(context, builder, each) for kind, each in zip(kinds, arrays)]
    length = builder.extract_value(views[0].shape, 0)
    whole = builder.and_(length, length.type(-4))

    def emit(kind: Any, index: Any) -> None:
        entries = (builder.gep(view.data, [index]) for view in views)
        body(kind, [builder.bitcast(entry, kind.as_pointer()) for entry in entries])

    with cgutils.for_range_slice(builder, length.type(0), whole, length.type(4)) as (index, _):
        emit(_FOUR, index)
    for extra in range(3):
        index = builder.add(whole, length.type(extra))
        with builder.if_then(builder.icmp_signed("<", index, length)):
            emit(_ONE, index)


def _load(builder: Any, kind: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8, typ=kind)


@intrinsic
def dot(context: Any, left: Any, right: Any) -> Any:
    """The inner product, over the length of `left`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = {kind: cgutils.alloca_once_value(builder, kind(None)) for kind in (_ONE, _FOUR)}

        def body(kind: Any, pointers: list[Any]) -> None:
            product = builder.fmul(*(_load(builder, kind, each) for each in pointers), flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums[kind]), product, flags=_FUSED), sums[kind])

        _loop(context, builder, signature.args, arguments, body)
        lanes = builder.load(sums[_FOUR])
        a, b, c, d = (builder.extract_element(lanes, ir.IntType(32)(k)) for k in range(4))
        by_fours = builder.fadd(builder.fadd(a, c), builder.fadd(b, d))
        return builder.fadd(by_fours, builder.load(sums[_ONE]))

    return (types.float64(left, right), generate) if _are_vectors(left, right) else None


def _update(squared: bool, out: Any, start: Any, source: Any) -> Any:
    """The signature and code generator of `add_squares` if `squared`, and else of `combine`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = {_ONE: arguments[2], _FOUR: _FOUR(None)}
        for k in range(4):
            factors[_FOUR] = builder.insert_element(factors[_FOUR], arguments[2], ir.IntType(32)(k))

        def body(kind: Any, pointers: list[Any]) -> None:
            old, value = (_load(builder, kind, each) for each in pointers[1:])
            value = builder.fmul(value, value) if squared else value
            product = builder.fmul(factors[kind], value, flags=_FUSED)
            result = (builder.fadd if squared else builder.fsub)(old, product, flags=_FUSED)
            builder.store(result, pointers[0], align=8)

        _loop(context, builder, (out, start, source), [arguments[k] for k in (0, 1, 3)], body)
        return context.get_dummy_value()

    signature = types.none(out, start, types.float64, source)
    return (signature, generate) if _are_vectors(out, start, source) else None


@intrinsic
def combine(context: Any, out: Any, start: Any, factor: Any, source: Any) -> Any:
    """``out = start − factor * source``, over the length of `out`."""
    return _update(False, out, start, source)


@intrinsic
def add_squares(context: Any, out: Any, start: Any, factor: Any, source: Any) -> Any:
    """``out = start + factor * source ** 2``, over the length of `out`."""
    return _update(True, out, start, source)


@inline
def subtract(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """``target −= factor * source``, over the length of `target`."""
    combine(target, target, factor, source)


@inline
def copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]
