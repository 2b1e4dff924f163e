"""A PyTensor graph as a C function that a numba kernel can call.

The function takes one table of 64-bit integers: its own address, then the address and shape of
each input, then the address and length of each output. It returns 1 unless it raised an error.
Data are inputs too, so the machine code is small, is cached on disk, and serves any data set.
"""

import ctypes
import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba import cache

from pymc_moms.priors.symbolic import Tensor, interpret, is_distribution, value_of
from pymc_moms.step.logistic import MODE

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_LARGEST_INLINED = 8
_loaded: dict[str, Any] = {}


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def _is_sparse(variable: Tensor) -> bool:
    return hasattr(variable.type, "format")


def _separate_data(inputs: Sequence[Tensor], outputs: list[Tensor]) -> tuple[list[Tensor], dict]:
    """Replace the largest subgraphs that depend on data alone by new inputs."""
    moving, with_data = set(inputs), set()
    for root in ancestors(outputs, blockers=inputs):
        if root.owner is None and root not in moving:
            array = hasattr(root.type, "ndim") and root.type.ndim > 0
            small = isinstance(root, Constant) and not (array and root.data.size > _LARGEST_INLINED)
            with_data.update([] if small else [root])
    wanted = list(outputs)
    for node in toposort(outputs, blockers=inputs):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            wanted += node.inputs
        elif with_data.intersection(node.inputs):
            with_data.update(node.outputs)

    data: dict[Tensor, Tensor] = {}
    replace: dict[Tensor, Tensor] = {}
    for each in wanted:
        if each in moving or each not in with_data or each in replace:
            continue
        if _is_sparse(each):
            from pytensor import sparse

            pieces = {piece: piece.type() for piece in sparse.csm_properties(each)}
            replace[each] = sparse.CSM(each.type.format)(*pieces.values())
            data |= pieces
        elif isinstance(each.type, pt.TensorType):
            data[each] = replace[each] = each.type()
        elif each.owner is not None:
            wanted += each.owner.inputs
    return clone_replace(outputs, replace, rebuild_strict=False), data


def _native(function: Any, outputs: int) -> Any:
    """Wrap the function that PyTensor's numba back end made."""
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
    for k in range(outputs):
        lines += [
            f" out = carray(pointer(table[{at + 2 * k}]), (table[{at + 2 * k + 1}],), np.float64)",
            f" if len(results[{k}]) != len(out): return 0",
            f" for i in range(len(out)): out[i] = results[{k}][i]",
        ]
    source = "\n".join([*lines, " return 1"])

    inner = function.vm.jit_fn
    key = cache.CACHED_SRC_FUNCTIONS.get(inner.py_func)
    key = key and hashlib.sha256((key + source).encode()).hexdigest()
    if key in _loaded:
        return _loaded[key]
    # Each level of calls is optimized anew, so go past PyTensor's own wrapper if there is one.
    inner = inner.py_func.__globals__.get("jitable_func", inner) if key else inner
    names = {"function": inner, "carray": numba.carray, "pointer": _pointer, "np": np}
    wrapper = cache.compile_numba_function_src(source, "evaluate", globals() | names, cache_key=key)
    signature = types.int64(types.CPointer(types.int64))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        native = numba.cfunc(signature, cache=bool(key) and pytensor.config.numba__cache)(wrapper)
    if key:
        _loaded[key] = native
    return native


class Compiled:
    """A graph from arrays to flat float vectors. `obstacle` says why numba could not compile it."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        flat = [pt.as_tensor(output).astype("float64").ravel() for output in outputs]
        if any(map(is_distribution, ancestors(flat, blockers=inputs))):
            # Some densities ask a random variable for its shape, which needs no draw.
            flat = list(
                rewrite_graph(
                    clone_replace(flat), include=("ShapeOpt", "canonicalize"), clone=False
                )
            )
        used = set(ancestors(flat, blockers=inputs))
        self.inputs = [each for each in inputs if each in used]
        flat, data = _separate_data(self.inputs, flat)
        self.data = list(data)
        self.obstacle: str | None = None
        self._native: Any = None
        arguments = [*self.inputs, *data.values()]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Numba will use object mode")
                self.function = compile_graph(arguments, flat, mode=MODE, on_unused_input="ignore")
            self._native = _native(self.function, len(flat))
        except (UserWarning, NotImplementedError, numba.NumbaError) as error:
            self.obstacle = str(error).removeprefix("Numba will use object mode to run ")
            self.obstacle = self.obstacle.split("'s perform method")[0].splitlines()[0]
            mode = Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
            self.function = compile_graph(arguments, flat, mode=mode, on_unused_input="ignore")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_native": None}

    def current_data(self) -> list[np.ndarray]:
        derived = [each for each in self.data if each.owner is not None]
        values = dict(zip(derived, interpret([], derived)())) if derived else {}
        return [
            np.asarray(values[each] if each in values else value_of(each), each.dtype, order="C")
            for each in self.data
        ]

    def bind(self, buffers: dict[Tensor, np.ndarray], outputs: Sequence[np.ndarray]) -> "Bound":
        """Attach the arrays that the function reads and writes, with the model's present data."""
        arguments = [buffers[each] for each in self.inputs] + self.current_data()
        if self.obstacle is None and self._native is None:
            self._native = _native(self.function, len(outputs))
        return Bound(self.function, self._native, arguments, outputs)


class Bound:
    """A function with its buffers. Kernels call it through `table`; Python calls the object."""

    def __init__(
        self, function: Any, native: Any, arguments: list[np.ndarray], outputs: Sequence[np.ndarray]
    ) -> None:
        self.function, self.arguments, self.outputs = function, arguments, outputs
        self.error: BaseException | None = None
        self._native = native
        self._call: Callable[[int], int] = _CALLBACK(native.address if native else self._in_python)
        address = ctypes.cast(self._call, ctypes.c_void_p).value  # type: ignore[arg-type]
        table = [address]
        for array in (*arguments, *outputs):
            table += [array.ctypes.data, *array.shape]
        self.table = np.array(table, dtype=np.int64)
        self._address = self.table.ctypes.data

    def _in_python(self, table: int) -> int:
        try:
            if self.error is not None:
                return 0
            with np.errstate(all="ignore"):
                for output, result in zip(self.outputs, self.function(*self.arguments)):
                    output[:] = result
        except BaseException as error:  # It cannot pass through compiled code, so it waits.
            self.error = error
            return 0
        return 1

    def raise_pending(self) -> None:
        error, self.error = self.error, None
        if error is not None:
            raise error

    def __call__(self) -> bool:
        worked = self._call(self._address) == 1
        self.raise_pending()
        return worked
