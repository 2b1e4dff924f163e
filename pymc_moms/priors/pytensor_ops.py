"""Two PyTensor operations that the priors need and PyTensor lacks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from pymc_moms.common.process import filtering_warnings


class _WithoutGradient(Op):
    """An operation without a gradient, known to the numba back end from its first use."""

    def __init__(self) -> None:
        _register_with_numba()

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_with_numba()
        self.__dict__.update(state)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def grad(self, inputs: Any, *_: Any) -> list[Any]:
        return [DisconnectedType()() for _ in inputs]

    pullback = L_op = grad


class PythonDraw(_WithoutGradient):
    """A vector drawn by ``function(rng, *inputs)`` in Python, seeded by a uniform number."""

    def __init__(self, function: Callable[..., np.ndarray], size: int) -> None:
        super().__init__()
        self.function, self.size = function, size

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=(self.size,))
        return Apply(self, [pt.as_tensor(each) for each in inputs], [output])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        rng = np.random.default_rng(int(inputs[0] * 2.0**53))
        outputs[0][0] = np.asarray(self.function(rng, *inputs[1:]), dtype=float)


def _log_volume(columns: np.ndarray, included: np.ndarray) -> np.ndarray:
    """`LogVolume` for numba, by modified Gram-Schmidt."""
    basis, total = columns[np.flatnonzero(included)], 0.0
    for j in range(len(basis)):
        for i in range(j):
            overlap = 0.0
            for row in range(basis.shape[1]):
                overlap += basis[i, row] * basis[j, row]
            for row in range(basis.shape[1]):
                basis[j, row] -= overlap * basis[i, row]
        length = np.sqrt(np.sum(basis[j] ** 2))
        if length == 0:
            return np.asarray(-np.inf)
        basis[j] /= length
        total += np.log(length)
    return np.asarray(total)


class LogVolume(_WithoutGradient):
    """Half the log determinant of the cross-products of the included columns, stored as rows."""

    __props__ = ()

    def make_node(self, columns: Any, included: Any) -> Apply:
        return Apply(self, [pt.as_tensor(columns), pt.as_tensor(included)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        factor = np.linalg.qr(inputs[0][inputs[1].astype(bool)].T, mode="r")
        with np.errstate(divide="ignore"):
            outputs[0][0] = np.asarray(np.log(np.abs(np.diag(factor))).sum(), dtype=float)


@functools.cache
def _register_with_numba() -> None:
    """Give both operations to PyTensor's numba back end, which is too slow to import up front."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_default_op_cache_key(LogVolume)
    def log_volume(op: Op, **_: Any) -> Any:
        return basic.numba_njit(_log_volume)

    @basic.numba_funcify.register(PythonDraw)
    def draw(op: Op, node: Apply, **_: Any) -> Any:
        with filtering_warnings("ignore", "Numba will use object mode"):
            return basic.generate_fallback_impl(op, node)
