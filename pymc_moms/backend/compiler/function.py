"""A PyTensor graph as a C function that a numba kernel can call.

The function takes one table of 64-bit integers, which starts with its own address and goes on to
locate its buffers. It returns 1 unless it failed. This package's compiler makes it if it can, and
is switched on; failing that numba does; and failing that it calls back into Python.
"""

import ctypes
import functools
import hashlib
import logging
import operator
import os
import pickle
import textwrap
import threading
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_moms.backend.compiler import arrays, ir, machine
from pymc_moms.backend.compiler.codegen import FIRST_ARRAY, SCRATCH, Storage, aligned, emit
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Unsupported
from pymc_moms.backend.compiler.loops import schedule
from pymc_moms.backend.compiler.lowering import DTYPES, check, lower
from pymc_moms.backend.compiler.redundancy import skip_unwanted
from pymc_moms.backend.compiler.reuse import skip_unchanged
from pymc_moms.backend.compiler.rewrites import stabilize
from pymc_moms.common.checks import check_choice
from pymc_moms.priors.graphs import Tensor, infer_shapes, interpret, is_distribution, value_of

SWITCH = "PYMC_MOMS_COMPILER"

Arrays = Sequence[np.ndarray]
Graphs = list[Tensor]
Values = dict[Tensor, np.ndarray]

_log = logging.getLogger("pymc")
_logged: weakref.WeakKeyDictionary[Tensor, set[str]] = weakref.WeakKeyDictionary()
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_LARGEST_INLINED = 8
_lock = threading.RLock()


def reason_for(error: Exception) -> str:
    text = textwrap.shorten(str(error), 200)
    if isinstance(error, Unsupported):
        return f"pymc-moms's own compiler has no rule for {text}"
    return f"pymc-moms's own compiler failed ({type(error).__name__}: {text})"


def log_fallback(reason: str, inputs: Sequence[Tensor]) -> None:
    """Log why numba compiles a model: once for all functions that read the same variables."""
    if not any(reason in _logged.get(each, ()) for each in inputs):
        _log.info(
            "PyTensor's numba back end compiles this model, because %s. The answer is the same, "
            "but compiling and sampling are slower.",
            reason,
        )
    for each in inputs:
        _logged.setdefault(each, set()).add(reason)


def _input(array: np.ndarray, slot: int) -> Any:
    if array.dtype.name not in DTYPES:
        raise Unsupported(f"an input of type {array.dtype}")
    if array.size == 0:
        return array
    return arrays.whole(Buffer(array.dtype, array.size, slot), array.shape, -1)


def _output(value: Any, size: int, slot: int) -> Buffer:
    array, buffer = arrays.as_array(value), Buffer(np.dtype(float), size, slot)
    if array.size != size:
        raise ValueError(f"A result has shape {array.shape}, but there is room for {size} numbers.")
    arrays.put(buffer, np.arange(size).reshape(array.shape), ir.convert(array.node, "f"))
    return buffer


class Program:
    """A graph compiled for given shapes and data, which any number of threads may share.

    Each of the first `optional` outputs has a further array, which is 0 where it is not wanted.
    """

    def __init__(
        self, inputs: Values, data: Values, outputs: Graphs, sizes: Sequence[int], optional: int = 0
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
            self.factorized = skip_unchanged([*results, verdict])
            storage, steps = Storage(), schedule([*results, verdict])
            self.text = emit(steps, failed, storage)
            self._data = storage.pack()
        self.borrowed = [step.owner for step in steps if isinstance(step, Call) and step.owner]
        self._scratch = storage.sizes[SCRATCH]
        self._address, self._engine = machine.assemble(self.text)

    def attach(self, buffers: Arrays) -> tuple[list[int], np.ndarray]:
        """The table for these inputs, outputs and masks, and scratch that must outlive it."""
        own = aligned(self._scratch)
        return [self._address, *(x.ctypes.data for x in (own, self._data, *buffers))], own


def _separate_data(inputs: Sequence[Tensor], outputs: Graphs) -> tuple[Graphs, dict]:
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
        if hasattr(each.type, "format"):  # A sparse matrix.
            from pytensor import sparse

            pieces = {piece: piece.type() for piece in sparse.csm_properties(each)}
            replace[each] = sparse.CSM(each.type.format)(*pieces.values())
            data |= pieces
        elif isinstance(each.type, pt.TensorType):
            data[each] = replace[each] = each.type()
        elif each.owner is not None:
            wanted += each.owner.inputs
    return clone_replace(outputs, replace, rebuild_strict=False), data


class Compiled:
    """A graph from arrays to flat float vectors, which `bind` turns into a function."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        graphs = [pt.as_tensor(output).astype("float64") for output in outputs]
        if any(map(is_distribution, ancestors(graphs, blockers=inputs))):
            # Some densities ask a random variable for its shape, which needs no draw.
            graphs = infer_shapes(graphs)
        used = set(ancestors(graphs, blockers=inputs))
        self.inputs = [each for each in inputs if each in used]
        self._offered = list(inputs)
        self._outputs, self._data = _separate_data(self.inputs, graphs)
        self._programs: dict[Any, Program | None] = {}
        self._function: Any = None
        self._wrapped: Any = None
        self.obstacle: str | None = None
        """The operation that numba cannot compile either, so that the graph runs in Python."""
        self.fallback_reason: str | None = None
        """Why it was left to numba, if it was. For some graphs that shows only in `bind`."""
        # Read for each function, so that a notebook can change it between two fits.
        switch = os.environ.get(SWITCH, "").strip().lower() or "on"
        check_choice(SWITCH, switch, ("on", "off"))
        if switch == "off":
            self._fall_back(f'{SWITCH} is "off"')
            return
        try:
            self._stable = stabilize(self._outputs)
            check(self.inputs, self._stable)
        except Exception as error:  # Whatever went wrong, PyTensor may still manage.
            self._fall_back(reason_for(error))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_programs": {}, "_wrapped": None}

    @property
    def factorized(self) -> int:
        """The number of entries in the large matrices that a call factorizes, once it is bound."""
        return sum(each.factorized for each in self._programs.values() if each)

    def _fall_back(self, reason: str) -> None:
        from pymc_moms.backend.compiler.through_numba import compile_function

        arguments = [*self.inputs, *self._data.values()]
        self._function, self._wrapped, self.obstacle = compile_function(arguments, self._outputs)
        self.fallback_reason = reason
        if self.obstacle is None:  # An obstacle gets a warning.
            log_fallback(reason, self._offered)

    def _current_data(self) -> list[np.ndarray]:
        derived = [each for each in self._data if each.owner is not None]
        values = dict(zip(derived, interpret([], derived)())) if derived else {}
        return [
            np.asarray(values[each] if each in values else value_of(each), each.dtype, order="C")
            for each in self._data
        ]

    def _try_in_python(self, arguments: Arrays, sizes: Sequence[int]) -> None:
        """Raise the error of a shape or index that is wrong wherever the parameters are."""
        function = interpret([*self.inputs, *self._data.values()], self._outputs)
        data, draw = self._current_data(), np.random.default_rng(0).uniform
        for low, high in ((0, 1), (-1, 0), (0, 0)):
            point = [
                np.array(draw(low, high, x.shape), x.dtype) if x.dtype.kind == "f" else x
                for x in arguments
            ]
            try:
                results = function(*point, *data)
            except Exception as raised:
                error = raised
                continue
            if (found := [np.size(each) for each in results]) == list(sizes):
                return
            error = ValueError(f"The results have sizes {found}, but there is room for {sizes}.")
        # Other errors, such as a singular matrix, say more of these points than of the graph.
        if type(error) in (IndexError, ValueError):
            raise error

    def _program(self, arguments: Arrays, outputs: Arrays, optional: int) -> Program | None:
        """The machine code, or None after a fallback. Chains share it until the data change."""
        shared = [value_of(v) for v in ancestors(self._data) if isinstance(v, SharedVariable)]
        sizes = tuple(each.size for each in outputs)
        forms = tuple((each.shape, each.dtype) for each in arguments)
        key = (forms, sizes, optional, hashlib.sha256(pickle.dumps(shared)).digest())
        if key in self._programs:
            return self._programs[key]
        program = failure = None
        if self.fallback_reason is None:
            data = dict(zip(self._data.values(), self._current_data()))
            inputs = dict(zip(self.inputs, arguments))
            try:
                program = Program(inputs, data, self._stable, sizes, optional)
            except Exception as error:
                failure = error
        if self.obstacle is None and (program is None or program.borrowed):
            # numba's code does not check every shape and index, as Python's and ours do.
            self._try_in_python(arguments, sizes)
        if failure is not None:
            self._fall_back(reason_for(failure))
            if self.obstacle is not None:  # The drivers have looked for obstacles before now.
                warnings.warn(
                    f"numba cannot compile {self.obstacle}, so part of this model is evaluated "
                    "through Python. The answer is the same, but sampling is slower.",
                    stacklevel=2,
                )
        self._programs = {key: program}
        return program

    def bind(self, buffers: Values, outputs: Arrays, wanted: Arrays = ()) -> "Bound":
        """Attach the arrays that the function reads and writes, with the model's present data.

        `wanted` has an array for each of the first outputs. Where that is 0 at the time of a call,
        the output may be left wrong.
        """
        arguments = [buffers[each] for each in self.inputs]
        if not all(each.flags.c_contiguous for each in (*arguments, *wanted, *outputs)):
            raise ValueError("A compiled function needs contiguous arrays.")
        if any(each.dtype != np.float64 for each in outputs):
            raise ValueError("A compiled function writes arrays of float64.")
        if any(np.may_share_memory(a, b) for a in (*arguments, *wanted) for b in outputs):
            raise ValueError("A compiled function cannot write over what it reads.")
        if any((a.size, a.dtype) != (b.size, b.dtype) for a, b in zip(wanted, outputs)):
            raise ValueError("`wanted` must have the sizes and the type of the outputs.")
        with _lock:
            if (program := self._program(arguments, outputs, len(wanted))) is not None:
                table, scratch = program.attach([*arguments, *outputs, *wanted])
                return Bound(table, (program, scratch, arguments, outputs, wanted))
            arguments += self._current_data()
            if self.obstacle is not None:
                return _InPython(self._function, arguments, outputs)
            from pymc_moms.backend.compiler.through_numba import c_function

            function = self._wrapped = self._wrapped or c_function(self._function)
        places = [n for each in (*arguments, *outputs) for n in (each.ctypes.data, *each.shape)]
        return Bound([function.address, *places], (function, arguments, outputs))


class Bound:
    """A function with its buffers. Kernels call it through `table`; Python calls the object."""

    def __init__(self, table: Sequence[int], memory: Any) -> None:
        self.table = np.array(table, dtype=np.int64)
        self.error: BaseException | None = None
        self._memory = memory  # Whatever the table points to must live as long as it.
        self._call: Callable[[int], int] = _CALLBACK(table[0])
        self._address = self.table.ctypes.data

    def raise_pending(self) -> None:
        error, self.error = self.error, None
        if error is not None:
            raise error

    def __call__(self) -> bool:
        worked = self._call(self._address) == 1
        self.raise_pending()
        return worked


class _InPython(Bound):
    """A function that calls back into Python, and keeps any error for `raise_pending`."""

    def __init__(self, function: Any, arguments: Arrays, outputs: Arrays) -> None:
        self._function, self._arguments, self._outputs = function, arguments, outputs
        callback = _CALLBACK(self._evaluate)
        super().__init__([ctypes.cast(callback, ctypes.c_void_p).value or 0], callback)

    def _evaluate(self, table: int) -> int:
        try:
            if self.error is not None:
                return 0
            # A PyTensor function has one storage for all who call it.
            with _lock, np.errstate(all="ignore"):
                for output, result in zip(self._outputs, self._function(*self._arguments)):
                    output[:] = result
        except np.linalg.LinAlgError:  # As for PyMC's NUTS, such a point is outside the support.
            return 0
        except BaseException as error:  # It cannot pass through compiled code, so it waits.
            self.error = error
            return 0
        return 1
