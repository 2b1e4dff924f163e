"""Which elements of a variable each entry of a density's terms depends on.

The answer is found from the graph, and holds for all values of the unknowns. It may list an element
that does not matter, which costs speed, but it never omits one that does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_moms.backend.analysis.affine import kind
from pymc_moms.backend.discrete.terms import (
    NORMALIZING,
    TAKING,
    UPDATING,
    Terms,
    Tied,
    evaluate,
    numbers,
)
from pymc_moms.priors.graphs import Graphs, Tensor

MOST_LINKS = 5e6
"""The most pairs of an entry and an element in one array."""
_SAME = {"ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
_REARRANGING = {"DimShuffle", "Reshape", "JoinDims", "SplitDims", "ExtractDiag", "Repeat"}
_SOLVING = {"SolveTriangular", "CholeskySolve", "Solve"}

Shape = tuple[int, ...]


class _Links(NamedTuple):
    """Sets of elements as the rows of a matrix, and for each entry of an array its row."""

    sets: sparse.csr_array
    rows: np.ndarray

    def at(self, rows: Any) -> "_Links":
        return _Links(self.sets, np.asarray(rows))

    def by_entry(self) -> sparse.csr_array:
        rows = self.rows.ravel()
        if np.diff(self.sets.indptr)[rows].sum(dtype=float) > MOST_LINKS:
            raise Tied
        return self.sets[rows]


def _union(parts: Sequence[_Links], shape: Shape) -> _Links:
    """Entry by entry, of arrays that broadcast to this shape."""
    spread = [each.at(np.broadcast_to(each.rows, shape)) for each in parts]
    if len(spread := [each for each in spread if each.sets.nnz] or spread[:1]) == 1:
        return spread[0]
    first, *others = (each.by_entry() for each in spread)
    return _Links(sum(others, first), numbers(shape))


def _collect(links: _Links, targets: np.ndarray, shape: Shape) -> _Links:
    """An array whose entries unite those that have them as their `targets`."""
    rows, targets = (each.ravel() for each in np.broadcast_arrays(links.rows, targets))
    size = math.prod(shape), links.sets.shape[0]
    adding = sparse.csr_array((np.ones(len(rows), bool), (targets, rows)), size)
    return _Links(adding @ links.sets, numbers(shape))


def _reduce(links: _Links, axes: Sequence[int] | None) -> _Links:
    """Unite along some axes, which are kept with length 1."""
    ndim = links.rows.ndim
    axes = range(ndim) if axes is None else [axis % ndim for axis in np.ravel(axes).astype(int)]
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(links.rows.shape))
    return _collect(links, numbers(shape), shape)


def _on_one_matrix(parts: Sequence[_Links]) -> list[_Links]:
    sets = sparse.csr_array(sparse.vstack([each.sets for each in parts]))
    firsts = np.cumsum([0, *(each.sets.shape[0] for each in parts)])
    return [_Links(sets, np.array(each.rows + first)) for each, first in zip(parts, firsts)]


class _Analysis:
    """Follows the elements of some sources through the terms, an operation at a time."""

    def __init__(self, terms: Terms, sources: Graphs) -> None:
        self._terms = terms
        sizes = [math.prod(terms.shape(each)) if each in terms.values else 0 for each in sources]
        identity = sparse.csr_array(sparse.identity(sum(sizes), bool))
        self._none = sparse.csr_array((1, sum(sizes)), dtype=bool)
        self._found = {
            each: _Links(identity, first + numbers(terms.shape(each)))
            for each, first in zip(sources, np.cumsum([0, *sizes]))
            if each in terms.values
        }
        for node in toposort(terms.graphs, blockers=sources):
            if not self._found.keys().isdisjoint(node.inputs):
                for output in node.outputs:
                    self._found[output] = self._rule(node)(node, terms.shape(output))

    def links(self, tensor: Tensor) -> _Links:
        if tensor in self._found:
            return self._found[tensor]
        return _Links(self._none, np.broadcast_to(0, self._terms.shape(tensor)))

    def _rule(self, node: Apply) -> Callable[[Apply, Shape], _Links]:
        name, op = kind(node), node.op
        if isinstance(op, Elemwise):
            return lambda node, shape: _union([*map(self.links, node.inputs)], shape)
        if name == "Dot" or name in _SOLVING:
            return self._product
        if isinstance(op, Blockwise):
            return self._blockwise
        if name in _SAME or name == "Alloc" or isinstance(op, CheckAndRaise):
            return lambda node, shape: _union([self.links(node.inputs[0])], shape)
        if isinstance(op, CAReduce) or name in {"Argmax", "CumOp", *NORMALIZING}:
            return self._along_axes
        rules = {
            **dict.fromkeys(_REARRANGING, self._rearrange),
            **dict.fromkeys(("Join", "MakeVector"), self._join),
            **dict.fromkeys(TAKING, self._take),
            **dict.fromkeys(UPDATING, self._update),
        }
        if name not in rules:
            raise Tied
        return rules[name]

    def _along_axes(self, node: Apply, shape: Shape) -> _Links:
        links = _reduce(self.links(node.inputs[0]), node.op.axis)
        if links.rows.size == math.prod(shape):
            return links.at(links.rows.reshape(shape))
        return _union([links.at(links.rows.ravel()) if node.op.axis is None else links], shape)

    def _product(self, node: Apply, shape: Shape) -> _Links:
        """A product of matrices, or the solution of a system, which keeps the columns apart."""
        left, right = map(self.links, node.inputs)
        core = getattr(node.op, "core_op", node.op)
        if getattr(core, "b_ndim", 2) != 2 or min(left.rows.ndim, right.rows.ndim) < 2:
            return self._blockwise(node, shape)
        left = _reduce(left, [-1] if kind(node) == "Dot" else [-2, -1])
        return _union([left, _reduce(right, [-2])], shape)

    def _blockwise(self, node: Apply, shape: Shape) -> _Links:
        batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
        parts = []
        for links in (self._found[each] for each in node.inputs if each in self._found):
            links = _reduce(links, range(batch, links.rows.ndim))
            leading = links.rows.shape[:batch]
            parts.append(
                links.at(links.rows.reshape(*leading, *[1] * (len(shape) - batch), order="C"))
            )
        return _union(parts, shape)

    def _rearrange(self, node: Apply, shape: Shape) -> _Links:
        links, others = self.links(node.inputs[0]), node.inputs[1:]
        rows = pt.tensor(dtype="int64", shape=node.inputs[0].type.shape)
        output = node.op(rows, *others)
        given = {rows: np.array(links.rows, "int64")} | {v: self._terms.values[v] for v in others}
        return links.at(evaluate([output], given)[output])

    def _join(self, node: Apply, shape: Shape) -> _Links:
        inputs, axis = list(node.inputs), getattr(node.op, "axis", 0)
        if kind(node) == "Join" and not hasattr(node.op, "axis"):
            axis = int(self._terms.values[inputs.pop(0)])
        parts = _on_one_matrix([self.links(each) for each in inputs])
        return parts[0].at(np.concatenate([np.atleast_1d(each.rows) for each in parts], axis))

    def _take(self, node: Apply, shape: Shape) -> _Links:
        """A computed index can reach anything along its axis, and counts itself too."""
        table, (index, computed) = self.links(node.inputs[0]), self._terms.index(node)
        if computed and table.sets.nnz:
            reduced = _reduce(table, list(computed))
            table = reduced.at(np.broadcast_to(reduced.rows, table.rows.shape))
        return _union([table.at(table.rows[index]), *self._of_indices(computed)], shape)

    def _of_indices(self, computed: dict[int, tuple[Tensor, np.ndarray]]) -> list[_Links]:
        parts = [(self.links(variable), used) for variable, used in computed.values()]
        return [own.at(own.rows.ravel()[used]) for own, used in parts]

    def _update(self, node: Apply, shape: Shape) -> _Links:
        index, computed = self._terms.index(node)
        old, new = map(self.links, node.inputs[:2])
        if computed or not node.op.set_instead_of_inc:
            reach = tuple(1 if axis in computed else n for axis, n in enumerate(shape))
            parts, targets = [new, *self._of_indices(computed)], numbers(reach)[index]
            return _union([old, *(_collect(each, targets, reach) for each in parts)], shape)
        old, new = _on_one_matrix([old, new])
        old.rows[index] = new.rows
        return old


def dependence(terms: Terms, sources: Graphs) -> list[sparse.csr_array]:
    """For each term, a matrix of its entries by the sources' elements. May raise `Tied`."""
    analysis = _Analysis(terms, sources)
    return [analysis.links(each).by_entry() for each in terms.graphs]
