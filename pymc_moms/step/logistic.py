"""Softplus and the sigmoid, many rows at a time.

They are most of the cost of a logistic or ordinal likelihood, because the C library's exp and log1p
take one number a call. With d = exp(−|x|), which lies in [0, 1],

    softplus(x) = max(x, 0) + log1p(d),        sigmoid(x) = (1 if x > 0 else d) / (1 + d),

and on that range both functions are polynomials that the processor vectorizes, to full precision.
"""

import hashlib
import math
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode, optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.priors.symbolic import Tensor
from pymc_moms.step.affine import kind

_EXP = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH = 2 / np.arange(33.0, 0, -2)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves the nearest integer in the lowest bits."""

# Sums must keep their order here, or the rounding above is optimized away.
_compile = numba.njit(
    error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@_compile
def _decay(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values))
    for i in range(len(values)):
        x = -abs(values[i])
        rounded = x / math.log(2) + _ROUNDER
        power = rounded - _ROUNDER
        rest, series = x - power * _LOG_2_HIGH - power * _LOG_2_LOW, 0.0
        for k in range(len(_EXP)):
            series = series * rest + _EXP[k]
        two_to_power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        out[i] = 0.0 if x < -708 else series * two_to_power
    return out


@_compile
def _log1p(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values))
    for i in range(len(values)):
        ratio, series = values[i] / (2 + values[i]), 0.0  # log1p(d) = 2 atanh(d / (2 + d))
        for k in range(len(_ATANH)):
            series = series * (ratio * ratio) + _ATANH[k]
        out[i] = ratio * series
    return out


class _Vectorized(Op):
    """exp(−|x|), or log1p on [0, 1], of a vector."""

    __props__ = ("decay",)

    def __init__(self, decay: bool) -> None:
        self.decay = decay

    def make_node(self, values: Tensor) -> Apply:
        return Apply(self, [values], [values.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        outputs[0][0] = np.exp(-np.abs(inputs[0])) if self.decay else np.log1p(inputs[0])


@register_funcify_and_cache_key(_Vectorized)
def _funcify(op: _Vectorized, *_: Any, **__: Any) -> tuple[Any, str]:
    key = hashlib.sha256(Path(__file__).read_bytes() + bytes([op.decay])).hexdigest()
    return _decay if op.decay else _log1p, key


@node_rewriter([Elemwise])
def _vectorize(graph: Any, node: Apply) -> list[Tensor] | None:
    if kind(node) not in ("Softplus", "Sigmoid"):
        return None
    x = unsigned = node.inputs[0]
    if x.dtype != "float64" or all(x.type.broadcastable):
        return None
    if x.owner is not None and kind(x.owner) == "Neg":  # So that x and −x share their work.
        unsigned = x.owner.inputs[0]

    def shaped(flat: Tensor) -> Tensor:
        return flat if x.ndim == 1 else flat.reshape(unsigned.shape, ndim=x.ndim)

    decay = _Vectorized(True)(unsigned if x.ndim == 1 else unsigned.ravel())
    if kind(node) == "Softplus":
        result = pt.switch(x > 0, x, 0.0) + shaped(_Vectorized(False)(decay))
    else:
        result = pt.switch(x > 0, 1.0, shaped(decay)) / (1 + shaped(decay))
    return [node.outputs[0].type.filter_variable(result)]


# After the rewrites that make these functions out of logs and exps, and before loops are fused.
optdb.register("pymc_moms_logistic", in2out(_vectorize), position=4)
MODE = get_mode("NUMBA").including("pymc_moms_logistic")
"""PyTensor's numba mode with this rewrite, which no other mode has."""
