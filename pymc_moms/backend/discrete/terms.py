"""A density's terms, as arrays of *entries* whose shapes are known and whose sum is the density."""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.backend.analysis.affine import kind, trace
from pymc_moms.backend.compiler.arrays import index_of
from pymc_moms.backend.compiler.lowering import lower
from pymc_moms.backend.compiler.rewrites import inline_inner_graph
from pymc_moms.priors.graphs import Graphs, Tensor, value_of, without_c

TAKING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
UPDATING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
NORMALIZING = {"Softmax", "LogSoftmax"}
_SIZED_BY = {
    **dict.fromkeys(("Nonzero", "ARange", "Unique", "AllocEmpty", "Eye", "MakeSlice"), slice(None)),
    **dict.fromkeys(("Alloc", "Reshape", "Repeat", "Split"), slice(1, None)),
    "Scan": slice(1),
}
"""By operation, the inputs whose values decide the shape of its result."""

Values = dict[Tensor, Any]


class Tied(Exception):
    """The graph does not show which entries depend on which elements, so all may on all."""


def rebuild(graphs: Graphs, rule: Callable[[Apply, Graphs], Graphs | None]) -> Graphs:
    """Copy graphs. ``rule(node, new inputs)`` gives a node's new outputs, or None to keep it."""
    new: dict[Tensor, Tensor] = {}
    for node in toposort(graphs):
        inputs = [new.get(each, each) for each in node.inputs]
        outputs = rule(node, inputs)
        if outputs is None and inputs != list(node.inputs):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        new.update(zip(node.outputs, outputs or ()))
    return [new.get(each, each) for each in graphs]


def evaluate(graphs: Graphs, point: Values) -> Values:
    """The value of everything in these graphs, computed in Python."""
    every = list(ancestors(graphs, blockers=point))
    given = point | {each: value_of(each) for each in every if isinstance(each, SharedVariable)}
    with without_c(), np.errstate(all="ignore"):
        return dict(zip(every, lower(given, every, [])))


def numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _index_variables(node: Apply) -> tuple[Any, ...]:
    """What stands between the brackets of an operation that is `TAKING` or `UPDATING`."""
    return index_of(node.op, node.inputs[1 + (kind(node) in UPDATING) :])


def _has_unknown_shape(node: Apply, unknown: Collection[Tensor]) -> bool:
    deciding = list(node.inputs[_SIZED_BY.get(kind(node), slice(0))])
    if kind(node) in TAKING | UPDATING and not hasattr(node.op, "core_op"):
        for entry in _index_variables(node):
            if isinstance(entry, slice):
                deciding += [entry.start, entry.stop, entry.step]
            elif getattr(entry, "dtype", None) == "bool":
                deciding.append(entry)
    return any(each in unknown for each in deciding)


def _conditions(check: Tensor) -> Iterator[Tensor]:
    """The arrays that must be true throughout for a check to pass."""
    if check.owner and kind(check.owner) in ("All", "MakeVector", "ScalarFromTensor", "DimShuffle"):
        for each in check.owner.inputs:
            yield from _conditions(each)
    else:
        yield pt.as_tensor(check)


class Terms:
    """Terms that depend on some `integers`, prepared for analysis at a point of all unknowns.

    PyMC's check of a parameter makes every entry of a term −∞ if it fails for one. That would tie
    all the elements together, so each check is made entry by entry. The sum is the same.
    May raise `Tied`.

    Attributes
    ----------
    graphs
        The terms.
    values
        The value at the point of everything in them.
    unknown
        What depends on any unknown.
    """

    def __init__(self, terms: Graphs, integers: Graphs, point: Values) -> None:
        self._integers, self.point = integers, point
        terms = self._inline(terms)
        unknown = trace(terms, list(point)).dependent
        if any(_has_unknown_shape(node, unknown) for node in toposort(terms)):
            raise Tied
        self.graphs = self._by_entry(terms, evaluate(terms, point))
        self.values = evaluate(self.graphs, point)
        self.unknown = trace(self.graphs, list(point)).dependent

    def shape(self, tensor: Tensor) -> tuple[int, ...]:
        return np.shape(self.values[tensor])

    def part(self, term: Tensor, entries: np.ndarray) -> Tensor:
        """Some of a term's entries. Its last elementwise operations are done for those alone."""
        shape = self.shape(term)

        @functools.cache
        def restricted(tensor: Tensor) -> Tensor:
            node, own = tensor.owner, self.shape(tensor)
            if math.prod(own) == 1:
                return tensor.ravel()[0]
            if node and isinstance(node.op, Elemwise) and node.nout == 1 and own == shape:
                return node.op(*map(restricted, node.inputs))
            return tensor.ravel()[np.broadcast_to(numbers(own), shape).ravel()[entries]]

        return term if entries.all() else restricted(term)

    def index(self, node: Apply) -> tuple[tuple, dict[int, tuple[Tensor, np.ndarray]]]:
        """An operation's index, with zeros for the parts that are computed from unknowns.

        Also by axis each such part, and which of its entries each entry of the result uses.
        """
        given = node.inputs[1 + (kind(node) in UPDATING) :]
        index = list(index_of(node.op, [self.values[each] for each in given]))
        places, axis = {}, 0
        for place, variable in enumerate(_index_variables(node)):
            if not isinstance(variable, slice) and variable in self.unknown:
                places[axis], index[place] = (place, variable), np.zeros_like(index[place])
            is_mask = getattr(index[place], "dtype", None) == "bool"
            axis += np.ndim(index[place]) if is_mask else index[place] is not None
        computed, lengths = {}, self.shape(node.inputs[0])
        for axis, (place, variable) in places.items():
            own = numbers(self.shape(variable))
            along = own.reshape(-1, *[1] * (len(lengths) - axis - 1))
            along = np.broadcast_to(along, (*lengths[:axis], own.size, *lengths[axis + 1 :]))
            computed[axis] = variable, along[(*index[:place], own, *index[place + 1 :])]
        return tuple(index), computed

    def _inline(self, terms: Graphs) -> Graphs:
        dependent = trace(terms, self._integers).dependent

        def rule(node: Apply, inputs: Graphs) -> Graphs | None:
            opaque = isinstance(node.op, OpFromGraph) and kind(node) not in NORMALIZING
            if not opaque or dependent.isdisjoint(node.outputs):
                return None
            return self._inline(inline_inner_graph(node.clone_with_new_inputs(inputs, False)))

        return rebuild(terms, rule)

    def _by_entry(self, terms: Graphs, values: Values) -> Graphs:
        """The terms with constants for their shapes, and their checks entry by entry."""
        dependent, reached = trace(terms, self._integers).dependent, set(self._integers)
        model = pm.Model.get_context(error_if_none=False)
        new: dict[Tensor, Tensor] = {}

        def rule(node: Apply, inputs: Graphs) -> Graphs | None:
            new.update(zip(node.inputs, inputs))
            if reached.isdisjoint(node.inputs):
                return None
            if kind(node) in ("Shape", "Shape_i"):
                return [pt.constant(values[node.outputs[0]], dtype="int64")]
            reached.update(node.outputs)
            if not isinstance(node.op, CheckParameterValue) or dependent.isdisjoint(node.inputs):
                return None
            checked, shape = inputs[0], np.shape(values[node.inputs[0]])
            checks = node.inputs[1:] if model is None or model.check_bounds else []
            for old in (condition for each in checks for condition in _conditions(each)):
                kept = _fitting_axes(np.shape(values[old]), shape) if old in dependent else 0
                passes = pt.all(new.get(old, old), axis=tuple(range(kept, old.ndim)))
                checked = pt.switch(passes, checked, -np.inf)
            return [checked]

        return rebuild(terms, rule)


def _fitting_axes(check: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """The most leading axes of a check that broadcast to the shape of what it checks."""
    for kept in range(min(len(check), len(shape)), 0, -1):
        if all(a in (1, b) for a, b in zip(check[:kept], shape[-kept:])):
            return kept
    return 0
