"""The fallback for graphs that this compiler cannot handle: PyTensor's own numba back end.

The function's table holds its own address, then the address and shape of each input, then the
address and length of each output. Data are inputs too, so the code on disk serves any data set.
"""

from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.type_other import NoneTypeT

from pymc_moms.backend.compiler.arrays import index_of
from pymc_moms.common.process import filtering_warnings
from pymc_moms.compat.numba_internals import cached_c_function
from pymc_moms.priors.graphs import Graphs, Tensor

_SIGNATURE = types.int64(types.CPointer(types.int64))


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def c_function(function: Any) -> Any:
    """A C function of one table around the function that PyTensor's numba back end made."""
    if function.maker.fgraph.update_mapping:
        raise NotImplementedError("a density that draws random numbers")
    arguments, at = [], 1
    for each in function.maker.fgraph.inputs:
        shape = "".join(f"table[{at + 1 + axis}], " for axis in range(each.ndim))
        dtype = "bool_" if each.dtype == "bool" else each.dtype
        arguments.append(f"carray(pointer(table[{at}]), ({shape}), np.{dtype})")
        at += 1 + each.ndim
    lines = ["def evaluate(table):", " try:", f"  results = function({', '.join(arguments)})"]
    lines += [" except Exception:", "  return 0"]
    for k in range(len(function.outputs)):
        lines += [
            f" out = carray(pointer(table[{at + 2 * k}]), (table[{at + 2 * k + 1}],), np.float64)",
            f" if len(results[{k}]) != len(out): return 0",
            f" for i in range(len(out)): out[i] = results[{k}][i]",
        ]
    source = "\n".join([*lines, " return 1"])

    names: dict[str, Any] = {"carray": numba.carray, "pointer": _pointer, "np": np}
    names |= {"function": function.vm.jit_fn, "__name__": __name__}
    with filtering_warnings("ignore", category=numba.NumbaWarning):
        return cached_c_function(source, _SIGNATURE, globals() | names)


def _inside(index: Any, array: Tensor) -> Graphs:
    """The conditions under which each array of integers in an index is in range."""
    conditions, axis = [], 0
    for entry in index:
        kind = getattr(entry, "type", None)
        if isinstance(kind, pt.TensorType) and kind.dtype == "bool":
            lengths = array.shape[axis : axis + entry.ndim]
            conditions.append(pt.eq(entry.shape, lengths).all())
            axis += entry.ndim
        elif entry is not None and not isinstance(kind, NoneTypeT):
            if isinstance(kind, pt.TensorType):
                length = array.shape[axis]
                conditions.append(((entry >= -length) & (entry < length)).all())
            axis += 1
    return conditions


def _with_bounds_checked(outputs: Graphs) -> Graphs:
    """Graphs with a check on each array of indices, which PyTensor's numba code would trust."""
    new: dict[Tensor, Tensor] = {}
    for node in toposort(outputs):
        inputs, name = [new.get(each, each) for each in node.inputs], type(node.op).__name__
        if name.startswith(("AdvancedSubtensor", "AdvancedIncSubtensor")):
            first = 1 + ("Inc" in name)
            conditions = _inside(index_of(node.op, inputs[first:]), inputs[0])
            guard = CheckAndRaise(IndexError, "An index is out of range.")
            inputs[first:] = [
                guard(each, *conditions) if isinstance(each.type, pt.TensorType) else each
                for each in inputs[first:]
            ]
        if any(a is not b for a, b in zip(inputs, node.inputs)):
            new |= zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs)
    return [new.get(each, each) for each in outputs]


def compile_function(inputs: Graphs, outputs: Graphs) -> tuple[Any, Any, str | None]:
    """A PyTensor function with flat outputs; and its C function, or else what prevents one."""
    flat = [output.ravel() for output in _with_bounds_checked(outputs)]
    try:
        with filtering_warnings("error", "Numba will use object mode"):
            function = compile_graph(inputs, flat, mode="NUMBA", on_unused_input="ignore")
        return function, c_function(function), None
    except (UserWarning, NotImplementedError, numba.NumbaError) as error:
        obstacle = str(error).removeprefix("Numba will use object mode to run ")
        mode = Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
        function = compile_graph(inputs, flat, mode=mode, on_unused_input="ignore")
        return function, None, obstacle.split("'s perform method")[0].splitlines()[0]
