"""Arrays of expressions: rearranging, joining, reducing and indexing them.

A rearrangement is whatever numpy does to an array of positions in memory. So negative steps, masks,
mixed indices and the check of bounds are numpy's own. An index that is computed is checked on every
call: out of range, it is replaced by 0 and the call fails.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.ir import Buffer, Node, Shape, Unsupported

Index = tuple[Any, ...]
SHORT = 12
"""An axis up to this long may be unrolled, so that the loop runs along a longer one."""
_MOST_UNROLLED = 800
_BUNDLE = 8


class Array(NamedTuple):
    """An expression, and the shape to which it is broadcast."""

    node: Node
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def as_array(value: Any) -> Array:
    if isinstance(value, Array):
        return value
    return Array(ir.known(np.asarray(value)), np.shape(value))


def each(function: Callable[..., Node], *arrays: Array) -> Array:
    """Apply an elementwise function to arrays that broadcast together."""
    shape = ir.broadcast(*(array.shape for array in arrays))
    return Array(function(*(array.node for array in arrays)), shape)


def grid(offset: int, strides: Shape, shape: Shape) -> np.ndarray:
    """The position in memory of each entry."""
    total = np.asarray(offset)
    for stride, length in zip(strides, shape):
        total = total[..., None] + stride * np.arange(length if stride else 1)
    return np.broadcast_to(total, shape)


def in_memory(array: Array) -> tuple[Buffer, np.ndarray]:
    """A buffer that holds the array, and where each entry is."""
    node = array.node
    if node.op == "gather" and node.args[0].op == "known":
        return node.detail.buffer, np.broadcast_to(node.args[0].detail, array.shape)
    buffer, offset, strides = ir.stored(node).detail
    return buffer, grid(offset, ir.padded(strides, len(array.shape), 0), array.shape)


def at(buffer: Buffer, positions: np.ndarray) -> Node:
    """A read with strides if the positions are regular, or else a gather."""
    positions = ir.unbroadcast(np.asarray(positions))
    first = int(positions.flat[0])
    strides = tuple(
        int(np.moveaxis(positions, axis, -1).flat[1]) - first if length > 1 else 0
        for axis, length in enumerate(positions.shape)
    )
    if np.array_equal(positions, grid(first, strides, positions.shape)):
        return ir.read(buffer, first, strides, positions.shape)
    return ir.gather(buffer, ir.known(positions))


def view(array: Array, rearrange: Callable[[np.ndarray], Any]) -> Array:
    """Rearrange an array as this function rearranges a numpy array."""
    node = array.node
    if node.op == "known":
        return as_array(rearrange(np.broadcast_to(node.detail, array.shape)))
    if not node.shape:
        return Array(node, np.shape(rearrange(np.broadcast_to(False, array.shape))))
    buffer, positions = in_memory(array)
    positions = np.asarray(rearrange(positions))
    found = ir.forwarded(at(buffer, positions)) if positions.size else ir.constant(0, node.kind)
    return Array(found, positions.shape)


def reshape(array: Array, shape: Shape) -> Array:
    return array if array.shape == shape else view(array, lambda x: x.reshape(shape))


def _unrolled_axis(node: Node) -> int | None:
    """An axis along which part of this expression is computed slice by slice already."""
    parts = (part for part in ir.walk([node]) if part.shape == node.shape)
    return next((axis for part in parts for axis, _ in part.slices if node.shape[axis] > 1), None)


def put(buffer: Buffer, positions: np.ndarray, value: Node, after: int = -1, **how: Any) -> None:
    """Write or accumulate `value`, broadcast to `positions`."""
    if positions.size == 0:
        return
    if (axis := _unrolled_axis(value)) is None:
        ir.write(at(buffer, positions), value, positions.shape, after, **how)
        return
    for k, part in enumerate(np.moveaxis(positions, axis, 0)):
        put(buffer, np.asarray(part), ir.sliced(value, axis, k), after, **how)


def add_at(buffer: Buffer, positions: np.ndarray, value: Node) -> None:
    """Add `value`, broadcast to `positions`, which may repeat.

    Each addition to a place waits for the one before. So a large group is summed in bundles first.
    """
    level, flat = buffer.level, positions.ravel()
    if flat.size < _BUNDLE**3 or not value.shape or at(buffer, positions).op == "read":
        put(buffer, positions, value, level, combine="add")
        return
    order = np.argsort(flat, kind="stable")
    _, starts, counts = np.unique(flat[order], return_index=True, return_counts=True)
    rank = np.arange(flat.size) - np.repeat(starts, counts)
    bundled = rank < np.repeat(counts - counts % _BUNDLE, counts)
    if bundled.mean() < 0.5:
        put(buffer, positions, value, level, combine="add")
        return
    source, places = in_memory(Array(value, positions.shape))
    places, bundles, left = places.ravel(), order[bundled].reshape(-1, _BUNDLE), order[~bundled]
    total = functools.reduce(Node.__add__, (at(source, places[each]) for each in bundles.T))
    put(buffer, flat[bundles[:, 0]], total, level, combine="add")
    if len(left):
        put(buffer, flat[left], at(source, places[left]), level, combine="add")


def allocate(kind: str, shape: Shape, fastest: int | None = None) -> tuple[Buffer, np.ndarray]:
    """A scratch buffer for an array, and the position of each entry in it, as in `ir.layout`."""
    return ir.scratch(kind, shape), grid(0, ir.layout(shape, fastest), shape)


def copy(array: Array, fastest: int) -> Buffer:
    """A copy in memory: in C's order if the `fastest` axis is −1, and in Fortran's if it is −2."""
    buffer, positions = allocate(array.node.kind, array.shape, fastest)
    put(buffer, positions, array.node)
    return buffer


def whole(buffer: Buffer, shape: Shape, fastest: int | None = None) -> Array:
    """All of a buffer that is laid out as by `allocate`."""
    if 0 in shape:
        return as_array(np.empty(shape, buffer.dtype))
    return Array(ir.read(buffer, 0, ir.layout(shape, fastest), shape), shape)


def join(arrays: Sequence[Array], axis: int) -> Array:
    shapes = [np.broadcast_to(False, array.shape) for array in arrays]
    shape = np.concatenate(shapes, axis).shape
    buffer, positions = allocate(arrays[0].node.kind, shape)
    ends = np.cumsum([array.shape[axis] for array in arrays])
    for array, part in zip(arrays, np.split(positions, ends[:-1], axis)):
        put(buffer, part, array.node)
    return whole(buffer, shape)


def identity(combine: str, kind: str) -> Node:
    low, high = (-math.inf, math.inf) if kind == "f" else (-(2**63), 2**63 - 1)
    return ir.constant({"add": 0, "or": 0, "mul": 1, "max": low, "min": high}[combine], kind)


def accumulator(combine: str, kind: str, shape: Shape) -> tuple[Buffer, np.ndarray]:
    """As `allocate`, with each entry set to the identity of the operation `combine`."""
    buffer, positions = allocate(kind, shape)
    ir.write(ir.read(buffer, 0, (1,), (buffer.size,)), identity(combine, kind), (buffer.size,))
    return buffer, positions


def _is_short(array: Array, axis: int) -> bool:
    """Whether an axis is worth unrolling."""
    length = array.shape[axis]
    if not 1 < length <= SHORT or array.size < 2 * length**2:
        return False
    return length * sum(part.shape != () for part in ir.walk([array.node])) <= _MOST_UNROLLED


def _without(root: Node, term: Node) -> tuple[Node, float] | None:
    """An expression r and a number c such that `root` is r + c × `term`, for a finite `term`."""
    found = {term: (ir.constant(0), 1.0)}
    for node in ir.walk([root], [term]):
        if not any(each in found for each in node.args):
            continue
        rests, factors = zip(*(found.get(each, (each, 0.0)) for each in node.args))
        if node.op in ("add", "sub"):
            factor = factors[0] + factors[1] * (1 if node.op == "add" else -1)
        elif node.op == "neg":
            factor = -factors[0]
        elif node.op == "select" and factors[1] == factors[2]:
            factor = factors[1]
        else:
            return None
        found[node] = ir.apply(node.op, *rests), factor
    return found[root]


def _sum_with_one_logarithm(array: Array) -> Array | None:
    """A sum of softpluses, as in a logistic likelihood, as the logarithm of one product."""
    terms = [each for each in ir.walk([array.node]) if each.op == "log1p_of_fraction"]
    if len(terms) != 1 or terms[0].shape != array.shape or max(array.shape) < _BUNDLE**2:
        return None
    if (parts := _without(array.node, terms[0])) is None:
        return None
    total, _ = accumulator("add", "f", ())
    place = ir.read(total, 0, (), ())
    ir.write(place, terms[0].args[0], array.shape, total.level, combine="add", logarithms=True)
    rest = reduce(Array(parts[0], array.shape), range(len(array.shape)), "add")
    return Array(rest.node + whole(total, ()).node * parts[1], ())


def reduce(array: Array, axes: Sequence[int], combine: str) -> Array:
    """A sum, product, maximum or minimum. Its order is not numpy's."""
    node, ndim = array.node, len(array.shape)
    axes = sorted({axis % ndim for axis in axes})
    shape = tuple(length for axis, length in enumerate(array.shape) if axis not in axes)
    count = math.prod(array.shape[axis] for axis in axes)
    if count == 0 and combine in ("max", "min"):
        raise Unsupported("the extreme of nothing")
    if array.size == 0:
        return Array(identity(combine, node.kind), shape)
    if count == 1:
        return reshape(array, shape)
    if not node.shape and combine != "mul":
        return Array(node * count if combine == "add" else node, shape)
    if node.op == "select" and not node.args[0].shape:
        # A check of the parameters then need not finish before the sum starts.
        branches = (reduce(Array(x, array.shape), axes, combine).node for x in node.args[1:])
        return Array(ir.select(node.args[0], *branches), shape)
    if combine == "add" and not shape and (total := _sum_with_one_logarithm(array)):
        return total
    if len(axes) == 1 and _is_short(array, axes[0]):
        slices = (ir.sliced(node, axes[0] - ndim, k) for k in range(count))
        return Array(functools.reduce(functools.partial(ir.apply, combine), slices), shape)
    buffer, positions = accumulator(combine, node.kind, shape)
    positions = np.broadcast_to(np.expand_dims(positions, tuple(axes)), array.shape)
    put(buffer, positions, node, buffer.level, combine=combine)
    return whole(buffer, shape)


def any_of(array: Array, axes: Sequence[int]) -> Array:
    found = reduce(Array(ir.convert(ir.convert(array.node, "b"), "i"), array.shape), axes, "or")
    return Array(ir.convert(found.node, "b"), found.shape)


def cumulate(array: Array, axis: int, combine: str) -> Array:
    """A cumulative sum or product along an axis."""
    axis = axis % len(array.shape) - len(array.shape)
    if array.shape[axis] == 1 or array.size == 0:
        return array
    buffer, positions = allocate(array.node.kind, array.shape)
    if _is_short(array, axis):
        total = identity(combine, array.node.kind)
        for k, part in enumerate(np.moveaxis(positions, axis, 0)):
            total = ir.apply(combine, total, ir.sliced(array.node, axis, k))
            put(buffer, part, total)
    else:
        place = at(buffer, positions)
        ir.write(place, array.node, array.shape, combine=combine, axis=axis, running=True)
    return whole(buffer, array.shape)


def index_of(op: Any, values: Sequence[Any]) -> Index:
    """What stands between the brackets, from the inputs that an indexing operation has for it."""
    if not getattr(op, "idx_list", None):
        return tuple(values)
    rest = iter(values)

    def filled(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(*map(filled, (entry.start, entry.stop, entry.step)))
        return None if entry is None else next(rest)

    return tuple(map(filled, op.idx_list))


def _is_computed(index: Index) -> bool:
    for entry in index:
        bounds = (entry.start, entry.stop, entry.step) if isinstance(entry, slice) else ()
        if any(isinstance(bound, Array) for bound in bounds):
            raise Unsupported("a slice with computed bounds")
    return any(isinstance(entry, Array) for entry in index)


def _axes_taken(entry: Any) -> int:
    if isinstance(entry, np.ndarray) and entry.dtype == bool:
        return entry.ndim
    return int(entry is not None)


def _checked(index: Array, length: int, failures: list[Node]) -> Array:
    """A computed index made non-negative. Out of range it is 0, and adds to `failures`."""
    if index.node.kind != "i" or length == 0:
        raise Unsupported("a computed mask, or an index into nothing")
    node = ir.select(index.node < 0, index.node + length, index.node)
    outside = (node < 0) | (node >= length)
    failures.append(any_of(Array(outside, index.shape), range(len(index.shape))).node)
    return Array(ir.select(outside, 0, node), index.shape)


def _locate(offset: int, strides: Shape, shape: Shape, index: Index, failures: list[Node]) -> Array:
    """The positions in memory of ``x[index]``, where some of the indices are computed."""
    zeros = [np.broadcast_to(0, i.shape) if isinstance(i, Array) else i for i in index]

    def spread(values: np.ndarray, axis: int, entries: list[Any]) -> np.ndarray:
        """Index an array that runs through `values` along one axis."""
        column = values.reshape(-1, *[1] * (len(shape) - axis - 1))
        lengths = (*shape[:axis], len(column), *shape[axis + 1 :])
        return np.asarray(np.broadcast_to(column, lengths)[tuple(entries)])

    computed, axis = {}, 0
    for k, entry in enumerate(index):
        if isinstance(entry, Array):
            computed[axis] = k, _checked(entry, shape[axis], failures)
        axis += _axes_taken(entry)
    fixed = offset + sum(
        spread(np.arange(n) * stride, axis, zeros)
        for axis, (n, stride) in enumerate(zip(shape, strides))
    )
    total = ir.known(np.asarray(fixed))
    for axis, (k, entry) in computed.items() if np.size(fixed) else ():
        order = np.arange(entry.size).reshape(entry.shape)
        which = spread(order, axis, [*zeros[:k], order, *zeros[k + 1 :]])
        total += view(entry, lambda x, which=which: x.ravel()[which]).node * strides[axis]  # type: ignore[misc]
    return Array(total, np.shape(fixed))


def _strided(array: Array) -> tuple[Buffer, int, Shape]:
    node = array.node
    if node.op == "known":
        data = np.ascontiguousarray(node.detail).ravel()
        strides = tuple(s * (n > 1) for s, n in zip(ir.layout(node.shape, -1), node.shape))
        buffer, offset = Buffer(data.dtype, data.size, data=data), 0
    else:
        buffer, offset, strides = ir.stored(node).detail
    return buffer, offset, ir.padded(strides, len(array.shape), 0)


def take(array: Array, index: Index, failures: list[Node]) -> Array:
    """``array[index]``."""
    if not _is_computed(index):
        return view(array, lambda x: x[index])
    buffer, offset, strides = _strided(array)
    positions = _locate(offset, strides, array.shape, index, failures)
    if positions.size == 0:
        return as_array(np.empty(positions.shape, buffer.dtype))
    return Array(ir.gather(buffer, positions.node), positions.shape)


def check_fit(value: Array, shape: Shape) -> None:
    """Raise numpy's error unless the value broadcasts to this shape."""
    np.broadcast_to(np.broadcast_to(False, value.shape), shape)


def update(array: Array, index: Index, value: Array, add: bool, failures: list[Node]) -> Array:
    """A copy with `value` set at `index`, the last of any repeats winning; or with all added."""
    buffer, positions = allocate(array.node.kind, array.shape)
    put(buffer, positions, array.node)
    if _is_computed(index):
        places = _locate(0, ir.layout(array.shape), array.shape, index, failures)
        check_fit(value, places.shape)
        if not add and places.size > 1:
            raise Unsupported("setting entries at computed indices")
        place = ir.gather(buffer, places.node)
        ir.write(place, value.node, places.shape, buffer.level, combine="add" if add else None)
        return whole(buffer, array.shape)
    positions = np.asarray(positions[index])
    check_fit(value, positions.shape)
    if add:
        add_at(buffer, positions, value.node)
        return whole(buffer, array.shape)
    distinct, from_end = np.unique(positions.ravel()[::-1], return_index=True)
    if len(distinct) < positions.size:
        value = view(Array(value.node, positions.shape), lambda x: x.ravel()[::-1][from_end])
        positions = distinct
    put(buffer, positions, value.node, buffer.level)
    return whole(buffer, array.shape)
