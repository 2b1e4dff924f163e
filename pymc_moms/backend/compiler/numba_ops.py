"""An operation that has no rule here, such as a scan, borrowed from PyTensor's numba back end.

numba compiles that operation alone, and the code around it stays ours.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarType

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.arrays import Array, as_array, copy, whole
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Shape, Strided, Unsupported
from pymc_moms.priors.graphs import Tensor, infer_shapes


class Borrowed:
    """A node as a C function. `shapes` is the graph of its results' shapes, from `inputs`."""

    def __init__(self, node: Apply) -> None:
        from pymc_moms.backend.compiler.through_numba import compile_function

        self.node, self.inputs = node, dict[int, Tensor]()
        arguments = [self._argument(k, variable) for k, variable in enumerate(node.inputs)]
        outputs = [pt.as_tensor(each) for each in node.op.make_node(*arguments).outputs]
        self.shapes = infer_shapes([each.shape for each in outputs])
        if any(each.op == node.op for each in toposort(self.shapes)):
            raise Unsupported(f"{node.op}, whose shape is not known until it has run")
        doubles = [each.astype("float64") for each in outputs]
        _, self.function, obstacle = compile_function(list(self.inputs.values()), doubles)
        if obstacle is not None:
            raise Unsupported(obstacle)

    def _argument(self, position: int, variable: Tensor) -> Tensor:
        if isinstance(variable, Constant):
            return variable
        if type(variable.type) not in (pt.TensorType, ScalarType):
            raise Unsupported(f"{self.node.op} of {variable.type}")
        dtype, shape = variable.type.dtype, getattr(variable.type, "shape", ())
        widened = ir.DTYPES[ir.kind_of(dtype)].name
        self.inputs[position] = given = pt.tensor(dtype=widened, shape=shape)
        scalar = isinstance(variable.type, ScalarType)
        return pt.scalar_from_tensor(given.astype(dtype)) if scalar else given.astype(dtype)

    def call(self, values: Sequence[Any], shapes: list[Shape], failures: list[Node]) -> list[Array]:
        """Call it on these values, through the table that `through_numba` describes."""
        # The address is data, so that the code is the same in every process.
        address = Buffer(np.dtype(np.int64), 1, data=np.array([self.function.address], np.int64))
        table: list[Strided | int] = [Strided(address, 0, ())]
        for position in self.inputs:
            array = as_array(values[position])
            table += [Strided(copy(array, -1), 0, ()), *array.shape]
        results = [ir.scratch("f", shape) for shape in shapes]
        for result in results:
            table += [Strided(result, 0, ()), result.size]
        status = ir.scratch("i", ())
        level = max(each.buffer.level for each in table if isinstance(each, Strided))
        step = Call(None, [Strided(status, 0, ()), *table], level, self.function)
        for buffer in (status, *results):
            buffer.steps.append(step)
        failures.append(ir.apply("ne", ir.read(status, 0, (), ()), 1))
        kinds = [ir.kind_of(variable.type.dtype) for variable in self.node.outputs]
        found = [whole(result, shape, -1) for result, shape in zip(results, shapes)]
        return [Array(ir.convert(x.node, kind), x.shape) for x, kind in zip(found, kinds)]


borrow = functools.lru_cache(maxsize=256)(Borrowed)
