"""A density's terms for many values of its discrete unknowns at once, along a new first axis."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.backend.analysis.affine import kind, trace
from pymc_moms.backend.discrete.terms import TAKING, UPDATING, Terms, Tied, numbers, rebuild
from pymc_moms.priors.graphs import Graphs, Tensor


class Gate(Op):
    """The identity, with a gradient that is 0 where it is not finite; or everywhere, if `closed`.

    An impossible value has a weight of 0 and may have an infinite slope. Their product is NaN, and
    must be stopped before it is added to the slopes of the possible values. `without_gates` removes
    these once the gradient has been taken.
    """

    __props__ = ("closed",)

    def __init__(self, closed: bool = False) -> None:
        self.closed = closed

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]

    def L_op(self, inputs: Any, outputs: Any, slopes: Any) -> Graphs:
        if self.closed:
            return [pt.zeros_like(inputs[0])]
        return [pt.switch(abs(slopes[0]) < np.inf, slopes[0], 0.0)]

    pullback = L_op


def without_gates(graphs: Graphs) -> Graphs:
    return rebuild(graphs, lambda node, inputs: inputs if isinstance(node.op, Gate) else None)


def batched(graphs: Graphs, terms: Terms, tables: dict[Tensor, np.ndarray]) -> Graphs:
    """Parts of the terms, for each row of these variables' tables of values. May raise `Tied`."""
    count = len(next(iter(tables.values())))
    new = {v: pt.constant(np.asarray(table, v.dtype)) for v, table in tables.items()}
    sloped = {v for v in terms.unknown if getattr(v, "dtype", "").startswith("float")}
    others = trace(graphs, [v for v in terms.point if v not in tables]).dependent
    for node in toposort(graphs):
        if new.keys().isdisjoint(node.inputs):
            continue
        # An index or an assertion that failed in one row would take the other rows with it.
        if any(each in new and each in others for each in _can_fail(node)):
            raise Tied
        shape = (count, *terms.shape(node.outputs[0]))
        joining = [each for each in node.inputs if each in sloped and each not in new]
        if isinstance(node.op, Elemwise):
            gated = {each: Gate()(pt.broadcast_to(each, shape)) for each in joining}
            outputs = node.op.make_node(*((new | gated).get(v, v) for v in node.inputs)).outputs
        else:
            outputs = _batched_node(node, new, terms, count)
            outputs = [Gate()(v) if joining and v.dtype[0] == "f" else v for v in outputs]
        for old, output in zip(node.outputs, outputs):
            new[old] = pt.specify_shape(output, (count, *terms.shape(old)))
    return [new[each] for each in graphs]


def _can_fail(node: Apply) -> Graphs:
    if kind(node) in UPDATING:
        return node.inputs[2:]
    return node.inputs[1:] if kind(node) in TAKING or isinstance(node.op, CheckAndRaise) else []


def _batched_node(node: Apply, new: dict[Tensor, Tensor], terms: Terms, count: int) -> Graphs:
    first, *others = node.inputs
    if kind(node) in ("ScalarFromTensor", "TensorFromScalar"):
        return [new[first]]
    if isinstance(node.op, CheckAndRaise):
        value = new.get(first, pt.broadcast_to(first, (count, *terms.shape(first))))
        return [node.op(value, *(pt.all(new.get(each, each)) for each in others))]
    if kind(node) not in TAKING or hasattr(node.op, "core_op") or new.keys().isdisjoint(others):
        return vectorize_graph(node.outputs, {v: new[v] for v in node.inputs if v in new})
    # PyTensor would loop over the rows. Positions in the flat array mostly depend on data alone.
    lengths, (index, computed) = terms.shape(first), terms.index(node)
    positions = numbers(lengths)[index]
    firsts = math.prod(lengths) * np.arange(count) * (first in new)
    positions = pt.constant(np.add.outer(firsts, positions))
    for axis, (variable, used) in computed.items():
        offsets = pt.constant(np.arange(lengths[axis]) * math.prod(lengths[axis + 1 :]))
        rows = (
            new[variable].reshape((count, -1))
            if variable in new
            else pt.as_tensor(variable).reshape((1, -1))
        )
        positions += offsets[rows[:, used]]
    return [new.get(first, first).ravel()[positions]]
