"""A table of the Bayes factor and the moments of shrinkage, which is fast enough for enumeration.

For each size, `integrate` is smooth in v = 1 + n R² / (1 − R²). The table holds a polynomial for
each eighth of each octave of v, which the leading bits of v number, and fills them on demand.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_moms.evidence.closed_form import Integrals, Mixing, integrate, is_criterion, new_grid
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.lanes import numbers

_NODES = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
_FROM_NODES = np.linalg.inv(np.vander(_NODES))
_SEGMENTS, _LOW_BITS, _FIRST = 8 * 140, 49, 1023 * 8


class Table(NamedTuple):
    """Piecewise polynomials that interpolate `integrate`, by model size and segment of v."""

    mixing: Mixing
    polynomials: np.ndarray
    filled: np.ndarray
    grid: np.ndarray


def new_table(mixing: Mixing, largest: int) -> Table:
    shape = (largest + 1, _SEGMENTS)
    return Table(mixing, np.zeros((*shape, 8, 4)), np.zeros(shape, np.uint8), new_grid())


@kernel
def _fill(table: Table, size: int, segment: int) -> None:
    """Fit one segment's polynomials through the values at Chebyshev nodes."""
    octave, eighth = divmod(segment, 8)
    level = 0.0
    for node in range(8):
        v = 2.0**octave * (1 + (eighth + 0.5 * (_NODES[node] + 1)) / 8)
        values = integrate(table.mixing, size, 1 / (1 + (v - 1) / table.mixing.rows), table.grid)
        level = values[0] if node == 0 else level
        for power in range(8):
            coefficients = numbers(table.polynomials, size, segment, power)
            for k in range(4):
                coefficients[k] += _FROM_NODES[power, node] * (values[k] - (k == 0) * level)
    numbers(table.polynomials, size, segment, 7)[0] += level
    table.filled[size, segment] = 1


@intrinsic
def _evaluate(context: Any, polynomials: Any, x: Any) -> Any:
    """Four polynomials at once, by Horner's rule. The compiler would take them one by one."""
    result, four = types.UniTuple(types.float64, 4), ir.VectorType(ir.DoubleType(), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places, xs, values = [ir.IntType(32)(k) for k in range(4)], four(None), None
        for place in places:
            xs = builder.insert_element(xs, arguments[1], place)
        for power in range(8):
            row = builder.bitcast(
                builder.gep(arguments[0], [ir.IntType(32)(4 * power)]), four.as_pointer()
            )
            term = builder.load(row, align=8, typ=four)
            if power:
                product = builder.fmul(values, xs, flags=("contract",))
                term = builder.fadd(product, term, flags=("contract",))
            values = term
        return context.make_tuple(
            builder, result, [builder.extract_element(values, place) for place in places]
        )

    return result(polynomials, types.float64), generate


@inline
def look_up(table: Table, size: int, unexplained: float, v: float) -> Integrals:
    """The four values of `integrate`, for 1 − R² between 1e-32 and 1, and its v."""
    bits = np.float64(v).view(np.int64)
    segment = int(bits >> _LOW_BITS) - _FIRST
    if not numbers(table.filled, size)[segment]:
        if is_criterion(table.mixing):  # Never tabulated: they are in closed form, with a kink.
            return integrate(table.mixing, size, unexplained, table.grid)
        _fill(table, size, segment)
    x = (bits & ((1 << _LOW_BITS) - 1)) * 2.0 ** (1 - _LOW_BITS) - 1
    return _evaluate(numbers(table.polynomials, size, segment), x)
