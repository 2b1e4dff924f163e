"""Where each buffer lies: in the caller's arrays, in one block of scratch, or in one of data."""

import numpy as np

from pymc_moms.backend.compiler.ir import Buffer, Node, Strided, layout

SCRATCH, DATA, FIRST_ARRAY = 1, 2, 3
"""Entries of the table of addresses. Entry 0 is the function's own."""
_LINE = 64
_MOST_IN_CACHE = 20_000


def aligned(size: int) -> np.ndarray:
    """Zeroed bytes that share no cache line with anything that another thread may write."""
    block = np.zeros(size + 2 * _LINE, np.uint8)
    return block[-block.ctypes.data % _LINE :][:size]


def _narrowest(data: np.ndarray) -> np.dtype:
    """A type that holds the data exactly. Dummies, counts and indices then take less bandwidth."""
    if data.dtype.kind == "f":
        exact = data.size > _MOST_IN_CACHE and np.array_equal(data, data.astype(np.float32))
        return np.dtype(np.float32 if exact else np.float64)
    if data.dtype.kind == "b":
        return data.dtype
    return np.dtype(np.int32 if -(2**31) <= data.min() <= data.max() < 2**31 else np.int64)


class Storage:
    """Assigns each buffer its place as the code asks for it."""

    def __init__(self) -> None:
        self.sizes = {SCRATCH: 0, DATA: 0}
        self._offsets: dict[Buffer, int] = {}
        self._laid_out: dict[object, Buffer] = {}

    def locate(self, buffer: Buffer) -> tuple[int, int]:
        """An entry of the table, and a number of bytes from the address there."""
        if buffer.slot is not None:
            return buffer.slot, 0
        block = SCRATCH if buffer.data is None else DATA
        if buffer not in self._offsets:
            size = buffer.size * buffer.dtype.itemsize
            alignment = _LINE if size >= _LINE else 8
            self._offsets[buffer] = start = self.sizes[block] + -self.sizes[block] % alignment
            self.sizes[block] = start + size
        return block, self._offsets[buffer]

    def lay_out(self, node: Node, axis: int) -> Strided:
        """Known data with `axis` contiguous. A matrix and its transpose may share the copy."""
        data = node.detail
        axis = axis if data.ndim >= -axis else -1
        ordered = np.moveaxis(data, axis, -1).squeeze()
        key = (ordered.ctypes.data, ordered.shape, ordered.strides, ordered.dtype)
        if key not in self._laid_out:
            self._laid_out[key] = Buffer(_narrowest(data), data.size, data=ordered)
        strides = tuple(s * (n > 1) for s, n in zip(layout(data.shape, axis), data.shape))
        return Strided(self._laid_out[key], 0, strides)

    def pack(self) -> np.ndarray:
        """The block of constant data, once every buffer has been located."""
        block = aligned(self.sizes[DATA])
        for buffer, offset in self._offsets.items():
            if buffer.data is not None:
                np.ndarray(buffer.data.shape, buffer.dtype, block, offset)[...] = buffer.data
        return block
