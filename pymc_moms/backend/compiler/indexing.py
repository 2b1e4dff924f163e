"""Reading and changing parts of an array.

numpy checks the indices that are data. One that is computed is checked on every call: out of range,
it is replaced by 0 and the call fails.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moms.backend.compiler import arrays, ir
from pymc_moms.backend.compiler.arrays import Array, as_array, view
from pymc_moms.backend.compiler.ir import Buffer, Node, Shape, Unsupported

Index = tuple[Any, ...]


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
    failures.append(arrays.any_of(Array(outside, index.shape), range(len(index.shape))).node)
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


def _check_fit(value: Array, shape: Shape) -> None:
    np.broadcast_to(np.broadcast_to(False, value.shape), shape)


def update(array: Array, index: Index, value: Array, add: bool, failures: list[Node]) -> Array:
    """A copy with `value` set at `index`, the last of any repeats winning; or with all added."""
    buffer, positions = arrays.allocate(array.node.kind, array.shape)
    arrays.put(buffer, positions, array.node)
    if _is_computed(index):
        places = _locate(0, ir.layout(array.shape), array.shape, index, failures)
        _check_fit(value, places.shape)
        if not add and places.size > 1:
            raise Unsupported("setting entries at computed indices")
        place = ir.gather(buffer, places.node)
        ir.write(place, value.node, places.shape, buffer.level, combine="add" if add else None)
        return arrays.whole(buffer, array.shape)
    positions = np.asarray(positions[index])
    _check_fit(value, positions.shape)
    if add:
        arrays.add_at(buffer, positions, value.node)
        return arrays.whole(buffer, array.shape)
    distinct, from_end = np.unique(positions.ravel()[::-1], return_index=True)
    if len(distinct) < positions.size:
        value = view(Array(value.node, positions.shape), lambda x: x.ravel()[::-1][from_end])
        positions = distinct
    arrays.put(buffer, positions, value.node, buffer.level)
    return arrays.whole(buffer, array.shape)
