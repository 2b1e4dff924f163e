"""A graph compiled for arrays of given shapes, and for given data."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moms.backend.compiler import arrays, ir, machine
from pymc_moms.backend.compiler.codegen import emit
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Unsupported
from pymc_moms.backend.compiler.loops import schedule
from pymc_moms.backend.compiler.lowering import DTYPES, lower
from pymc_moms.backend.compiler.redundancy import skip_unwanted
from pymc_moms.backend.compiler.storage import FIRST_ARRAY, SCRATCH, Storage, aligned
from pymc_moms.priors.graphs import Tensor


def _input(array: np.ndarray, slot: int) -> Any:
    if array.dtype.name not in DTYPES:
        raise Unsupported(f"an input of type {array.dtype}")
    if array.size == 0:
        return array
    buffer = Buffer(array.dtype, array.size, slot)
    return arrays.Array(ir.read(buffer, 0, ir.layout(array.shape, -1), array.shape), array.shape)


def _output(value: Any, size: int, slot: int) -> Buffer:
    array, buffer = arrays.as_array(value), Buffer(np.dtype(float), size, slot)
    if array.size != size:
        raise ValueError(f"A result has shape {array.shape}, but there is room for {size} numbers.")
    arrays.put(buffer, np.arange(size).reshape(array.shape), ir.convert(array.node, "f"))
    return buffer


class Program:
    """Machine code and its data, which any number of threads may share.

    Each of the first `optional` outputs has a further array, which is 0 where it is not wanted.
    """

    def __init__(
        self,
        inputs: dict[Tensor, np.ndarray],
        data: dict[Tensor, np.ndarray],
        outputs: Sequence[Tensor],
        sizes: Sequence[int],
        optional: int = 0,
    ) -> None:
        given = {v: _input(x, k) for k, (v, x) in enumerate(inputs.items(), FIRST_ARRAY)}
        failures: list[Node] = []
        with np.errstate(all="ignore"):
            values = lower(given | data, outputs, failures)
            slots = range(FIRST_ARRAY + len(inputs), FIRST_ARRAY + len(inputs) + len(sizes))
            results = [_output(*each) for each in zip(values, sizes, slots, strict=True)]
            failed = functools.reduce(operator.or_, failures, ir.constant(False, "b"))
            verdict = ir.scratch("b", ())
            ir.write(ir.read(verdict, 0, (), ()), failed, ())
            for slot, result in enumerate(results[:optional], slots.stop):
                skip_unwanted(result, Buffer(result.dtype, result.size, slot), [*results, verdict])
            storage, steps = Storage(), schedule([*results, verdict])
            self.text = emit(steps, failed, storage)
            self._data = storage.pack()
        self.borrowed = [step.owner for step in steps if isinstance(step, Call) and step.owner]
        self._scratch = storage.sizes[SCRATCH]
        self._code = machine.assemble(self.text)

    def attach(self, buffers: Sequence[np.ndarray]) -> tuple[list[int], np.ndarray]:
        """The table for these inputs, outputs and masks, and scratch that must outlive it."""
        own = aligned(self._scratch)
        return [self._code.address, *(x.ctypes.data for x in (own, self._data, *buffers))], own
