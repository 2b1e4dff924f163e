"""Products of matrices, and what LAPACK does with them."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pymc_moms.backend.compiler import arrays, ir
from pymc_moms.backend.compiler.arrays import Array, as_array, each, view
from pymc_moms.backend.compiler.elementary import fma
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Strided, Unsupported
from pymc_moms.backend.compiler.redundancy import distinct_rows, rotate

_FEWEST_FOR_BLAS = 4_000  # Multiplications.
_SMALLEST_BLOCK = 16
_FORTRAN = -2  # The fastest axis of a matrix in Fortran's order.


def transpose(matrix: Array) -> Array:
    return view(matrix, np.transpose)


def _sum_of_products(a: Array, b: Array, axis: int) -> Array:
    return arrays.reduce(each(Node.__mul__, a, b), [axis], "add")


def _tag_product(data: np.ndarray, vector: Array, result: Array) -> Array:
    """Record the factors of a product in memory, for `redundancy.Rotation` to find."""
    buffer, offset, strides = ir.stored(result.node).detail
    if (buffer.size, offset, strides) == (len(data), 0, (1,)) and buffer.slot is None:
        buffer.product = data, vector.node
    return result


def _short_product(data: np.ndarray, vector: Node) -> Node:
    return _times_vector(as_array(data), Array(vector, data.shape[1:])).node


def sum_over_rows(array: Array) -> Array:
    """The sum of all of an array of floats."""
    node = array.node
    if node.op == "select" and not node.args[0].shape:
        branches = (sum_over_rows(Array(x, array.shape)).node for x in node.args[1:])
        return Array(ir.select(node.args[0], *branches), ())
    if rotation := rotate(node, array.size, 2, _short_product):
        array = Array(rotation.summand(node), (rotation.length,))
    return arrays.reduce(array, range(len(array.shape)), "add")


def _with_repeats(data: np.ndarray, vector: Array) -> Array | None:
    """A design with many equal rows, or its transpose, times a vector."""
    if found := distinct_rows(data):
        rows, which = found
        distinct = _tag_product(rows, vector, _times_vector(as_array(rows), vector))
        return view(distinct, lambda x: x[which])
    if found := distinct_rows(data.T):
        sums, positions = arrays.accumulator("add", "f", found[0].shape[:1])
        arrays.add_at(sums, positions[found[1]], vector.node)
        return _times_vector(as_array(found[0].T), arrays.whole(sums, positions.shape))
    return None


def _times_vector(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector, in the cheapest way that the matrix's data allow."""
    rows, columns = matrix.shape
    finite = matrix.node.op == "known" and np.isfinite(matrix.node.detail).all()
    design = finite and matrix.node.shape == matrix.shape
    if design and (rotation := rotate(vector.node, columns, 1, _short_product)):
        data = matrix.node.detail @ rotation.basis
        return Array(_short_product(data, rotation.linear(vector.node)), (rows,))
    if design and (shorter := _with_repeats(matrix.node.detail, vector)):
        return shorter
    if columns <= arrays.SHORT <= rows:  # As one expression, it joins the loop that uses it.
        terms = [[ir.sliced(x.node, -1, k) for x in (matrix, vector)] for k in range(columns)]
        total = Node.__mul__(*terms[0])
        for entry, coefficient in terms[1:]:
            total = fma(entry, coefficient, total)
        return Array(total, (rows,))
    if not (finite and vector.node.shape and rows >= min(columns, 128)):
        return _sum_of_products(matrix, vector, 1)
    # Column by column, so that an excluded coefficient costs nothing.
    buffer, positions = arrays.accumulator("add", "f", (rows,))
    factor = ir.stored(vector.node) if vector.node.op != "known" else vector.node
    place = arrays.at(buffer, np.broadcast_to(positions[:, None], matrix.shape))
    how: dict[str, Any] = {"combine": "add", "axis": -2, "unless_zero": factor}
    ir.write(place, matrix.node * factor, matrix.shape, max(buffer.level, factor.level), **how)
    result = arrays.whole(buffer, (rows,))
    return _tag_product(matrix.node.detail, vector, result) if design else result


def _operand(matrix: Array) -> tuple[Strided, bytes, int]:
    """A matrix as BLAS reads it: its memory, whether transposed, and its leading length."""
    node, (rows, columns) = matrix.node, matrix.shape
    if node.op == "known":
        data = np.broadcast_to(node.detail, matrix.shape).astype(float).ravel("F")
        return Strided(Buffer(data.dtype, data.size, data=data), 0, ()), b"N", rows
    if node.shape == matrix.shape:
        place = ir.stored(node).detail
        down, across = place.strides
        if place.buffer.dtype == float and down == 1 and across >= rows:
            return place, b"N", across
        if place.buffer.dtype == float and across == 1 and down >= columns:
            return place, b"T", down
    return Strided(arrays.copy(matrix, _FORTRAN), 0, ()), b"N", rows


def _call(name: str, written: list[Buffer], *arguments: Any) -> None:
    """Add a call of a BLAS or LAPACK routine to the buffers that it writes."""

    def address(argument: Any) -> Strided:
        if isinstance(argument, Strided):
            return argument
        if not isinstance(argument, Buffer):
            data = np.array([argument], np.intc if isinstance(argument, int) else None)
            argument = Buffer(data.dtype, 1, data=data)
        return Strided(argument, 0, ())

    places = [address(argument) for argument in arguments]
    step = Call(name, places, max(place.buffer.level for place in places))
    for buffer in written:
        buffer.steps.append(step)


def product(a: Array, b: Array) -> Array:
    """The product of two matrices of floats."""
    (rows, inner), (other, columns) = a.shape, b.shape
    if inner != other:
        raise ValueError(f"Matrices of shapes {a.shape} and {b.shape} cannot be multiplied.")
    if 0 in (rows, inner, columns):
        return as_array(np.zeros((rows, columns)))
    if columns == 1:
        return arrays.reshape(_times_vector(a, arrays.reshape(b, (inner,))), (rows, 1))
    if rows < columns:
        return transpose(product(transpose(b), transpose(a)))
    if rows * inner * columns < _FEWEST_FOR_BLAS or inner == 1:
        return _sum_of_products(arrays.reshape(a, (rows, inner, 1)), b, 1)
    (left, left_form, left_lead), (right, right_form, right_lead) = _operand(a), _operand(b)
    out = ir.scratch("f", (rows, columns))
    sizes, factors = (rows, columns, inner), (left, left_lead, right, right_lead)
    _call("dgemm", [out], left_form, right_form, *sizes, 1.0, *factors, 0.0, out, rows)
    return arrays.whole(out, (rows, columns), _FORTRAN)


def batched_product(a: Array, b: Array) -> Array:
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"Matrices of shapes {a.shape} and {b.shape} cannot be multiplied.")
    a, b = view(a, lambda x: x[..., None]), view(b, lambda x: x[..., None, :, :])
    return _sum_of_products(a, b, -2)


def convolve(a: Array, b: Array, full: bool) -> Array:
    """Along the last axis, as `numpy.convolve`. The other axes broadcast."""
    signal, kernel = (a, b) if a.shape[-1] >= b.shape[-1] else (b, a)
    length, width = signal.shape[-1], kernel.shape[-1]
    if 0 in (signal.size, kernel.size):
        raise Unsupported("a convolution of nothing")
    if not full:
        windows = view(signal, lambda x: sliding_window_view(x, width, -1)[..., ::-1])
        return _sum_of_products(windows, view(kernel, lambda x: x[..., None, :]), -1)
    # Each product is added where it belongs. Padding with zeros would turn an infinity into NaN.
    signal, kernel = view(signal, lambda x: x[..., None, :]), view(kernel, lambda x: x[..., None])
    terms = each(Node.__mul__, signal, kernel)
    shape = (*terms.shape[:-2], length + width - 1)
    buffer, positions = arrays.accumulator("add", "f", shape)
    places = sliding_window_view(positions, length, -1)
    arrays.put(buffer, places, terms.node, buffer.level, combine="add")
    return arrays.whole(buffer, shape)


def sparse_product(matrix: Any, dense: Array) -> Array:
    """A SciPy matrix times a vector or a matrix."""
    if matrix.shape[1] != dense.shape[0]:
        raise ValueError(f"Shapes {matrix.shape} and {dense.shape} cannot be multiplied.")
    entries, shape = matrix.tocoo(), (matrix.shape[0], *dense.shape[1:])
    weights = entries.data.astype(float).reshape(-1, *[1] * (len(shape) - 1))
    buffer, positions = arrays.accumulator("add", "f", shape)
    terms = view(dense, lambda x: x[entries.col]).node * ir.known(weights)
    arrays.put(buffer, positions[entries.row], terms, buffer.level, combine="add")
    return arrays.whole(buffer, shape)


def _order(matrix: Array) -> int:
    if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise Unsupported("a matrix that is empty or not square")
    return matrix.shape[0]


def _lapack(name: str, out: Buffer, *arguments: Any) -> Node:
    """Run a routine that changes `out`, and say whether it succeeded."""
    status = Buffer(np.dtype(np.intc), 1)
    _call(name, [out, status], *arguments, status)
    return abs(ir.read(status, 0, (), ())) < 1


def cholesky(matrix: Array, lower: bool) -> Array:
    """The Cholesky factor; all NaN unless the matrix is positive definite."""
    n, out = _order(matrix), arrays.copy(matrix, _FORTRAN)
    worked = _lapack("dpotrf", out, b"L" if lower else b"U", n, out, n)
    inside = np.tri(n, dtype=bool) if lower else np.tri(n, dtype=bool).T
    factor = ir.select(ir.known(inside), arrays.whole(out, (n, n), _FORTRAN).node, 0)
    return Array(ir.select(worked, factor, math.nan), (n, n))


def _invert_triangle(out: Buffer, n: int, start: int, size: int) -> Node:
    """Invert a diagonal block of a lower triangle of order `n` in place. False if it is singular.

    The inverse of [[A, 0], [B, C]] has −C⁻¹ B A⁻¹ in its corner. OpenBLAS's own routine does not
    split a small matrix like this, and takes three times as long.
    """
    first = Strided(out, start * (n + 1), ())
    if size <= max(_SMALLEST_BLOCK, n // 8 + 1):
        return _lapack("dtrtri", out, b"L", b"N", size, first, n)
    top, bottom = size // 2, size - size // 2
    worked = _invert_triangle(out, n, start, top) & _invert_triangle(out, n, start + top, bottom)
    corner, last = (first._replace(offset=first.offset + top * step) for step in (1, n + 1))
    for side, sign, block in ((b"R", 1.0, first), (b"L", -1.0, last)):
        _call("dtrmm", [out], side, b"L", b"N", b"N", bottom, top, sign, block, n, corner, n)
    return worked


def _inverse(factor: Array) -> Array:
    """The inverse of the matrix that has this lower Cholesky factor."""
    n, out = _order(factor), arrays.copy(factor, _FORTRAN)
    worked = _invert_triangle(out, n, 0, n) & _lapack("dlauum", out, b"L", n, out, n)
    half, mirrored = (arrays.whole(out, (n, n), fastest).node for fastest in (_FORTRAN, -1))
    inverse = ir.select(ir.known(np.tri(n, dtype=bool)), half, mirrored)
    return Array(ir.select(worked, inverse, math.nan), (n, n))


def _is_identity(matrix: Array) -> bool:
    return matrix.node.op == "known" and np.array_equal(matrix.node.detail, np.eye(matrix.shape[0]))


def solve(factor: Array, right: Array, lower: bool, unit_diagonal: bool | None) -> Array:
    """Solve with a triangular matrix; or, if `unit_diagonal` is None, with its Cholesky product."""
    n, shape = _order(factor), right.shape
    if shape[0] != n or right.size == 0:
        raise Unsupported("a system that is empty or does not fit")
    if unit_diagonal is None and _is_identity(right):
        return _inverse(factor if lower else transpose(factor))
    count = right.size // n
    out = arrays.copy(arrays.reshape(right, (n, count)), _FORTRAN)
    if unit_diagonal is None:
        triangle = Strided(arrays.copy(factor, _FORTRAN), 0, ())
        worked = _lapack("dpotrs", out, b"L" if lower else b"U", n, count, triangle, n, out, n)
    else:
        triangle, form, lead = _operand(factor)
        half, diagonal = b"L" if lower == (form == b"N") else b"U", b"U" if unit_diagonal else b"N"
        worked = _lapack("dtrtrs", out, half, form, diagonal, n, count, triangle, lead, out, n)
    solution = ir.select(worked, arrays.whole(out, (n, count), _FORTRAN).node, math.nan)
    return arrays.reshape(Array(solution, (n, count)), shape)
