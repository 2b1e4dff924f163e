"""Cheap flips, in the graph: the density as a function of the affine predictor's touched rows."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.backend.analysis.affine import Dependence, kind, trace
from pymc_moms.backend.compiler.function import Compiled
from pymc_moms.priors.symbolic import Tensor, python_function

FEWEST_COEFFICIENTS = 24
"""With fewer, a row's likelihood costs more than its predictor, and compiling would not pay."""


class RowTerm(NamedTuple):
    """A term that is evaluated on some rows only."""

    predictors: range
    """Its predictors, as positions in `Shortcut.predictors`. Each has one entry for each row."""
    starts: Tensor
    rows: Tensor
    """With `starts`, the rows that each coefficient touches."""


class Shortcut(NamedTuple):
    prepare: Compiled
    """Computes `predictors` and `parameters` from a point."""
    shapes: Tensor
    touched: Compiled
    """The sum of everything that coefficient `which` touches."""
    which: Tensor
    predictors: list[Tensor]
    parameters: list[Tensor]
    row_terms: list[RowTerm]


class _NotRowwise(Exception):
    pass


def _is_predictor(variable: Tensor, found: Dependence) -> bool:
    """Affine, and not just another predictor shifted or scaled by something that may vary."""
    if variable not in found.affine:
        return False
    node = variable.owner
    if node is None or not isinstance(node.op, Elemwise):
        return True
    return sum(each in found.dependent for each in node.inputs) > 1


class _Rows:
    """Rebuilds an elementwise term on selected rows of its flattened, broadcast inputs."""

    def __init__(self, term: Tensor, found: Dependence, rows: Tensor) -> None:
        self.term, self.found, self.rows = term, found, rows
        self.predictors: dict[Tensor, Tensor] = {}
        self.parameters: dict[Tensor, Tensor] = {}
        self.lift = functools.cache(self._lift)

    def _leaf(self, variable: Tensor, into: dict[Tensor, Tensor]) -> Tensor:
        flat = pt.dvector()
        if into is self.parameters and all(variable.type.broadcastable):
            into[flat] = variable
            return flat[0].astype(variable.dtype)
        into[flat] = pt.broadcast_to(variable, self.term.shape)
        return flat[self.rows].astype(variable.dtype)

    def _lift(self, variable: Tensor) -> Tensor:
        node = variable.owner
        if variable.ndim > self.term.ndim:
            raise _NotRowwise
        if variable not in self.found.dependent:
            source = node.inputs[0] if node and kind(node) == "DimShuffle" else variable
            if source.owner is None and source.ndim == 0 and hasattr(source, "data"):
                return source
            return self._leaf(variable, self.parameters)
        if _is_predictor(variable, self.found):
            return self._leaf(variable, self.predictors)
        if isinstance(node.op, Elemwise):
            return Elemwise(node.op.scalar_op)(*map(self.lift, node.inputs))
        if isinstance(node.op, CheckParameterValue):
            holds = functools.reduce(pt.and_, map(self._condition, node.inputs[1:]))
            return pt.switch(holds, self.lift(node.inputs[0]), -np.inf)
        if kind(node) in ("Alloc", "SpecifyShape", "DisconnectedGrad") or getattr(
            node.op, "is_left_expand_dims", False
        ):
            return self.lift(node.inputs[0])
        raise _NotRowwise

    def _condition(self, variable: Tensor) -> Tensor:
        """A check on all rows, as a check on each."""
        reductions = ("All", "MakeVector", "ScalarFromTensor")
        opened = variable in self.found.dependent or not isinstance(variable.type, pt.TensorType)
        if opened and variable.owner is not None and kind(variable.owner) in reductions:
            return functools.reduce(pt.and_, map(self._condition, variable.owner.inputs))
        return self.lift(variable).astype("bool")


def _on_whole_predictors(term: Tensor, found: Dependence) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """A term that is not elementwise, as a function of the predictors that it reads."""
    reached = {term}
    predictors: dict[Tensor, Tensor] = {}
    for node in reversed(list(toposort([term]))):
        if any(out in reached and not _is_predictor(out, found) for out in node.outputs):
            reached.update(each for each in node.inputs if each in found.dependent)
            predictors |= {v: v.type() for v in node.inputs if _is_predictor(v, found)}
    if _is_predictor(term, found):
        predictors = {term: term.type()}
    return clone_replace(term, predictors), {new: old for old, new in predictors.items()}


def find_shortcut(
    terms: list[Tensor], coefficients: Sequence[Tensor], count: int, inputs: Sequence[Tensor]
) -> Shortcut | None:
    if count < FEWEST_COEFFICIENTS:
        return None
    found, which = trace(terms, coefficients), pt.lvector()
    predictors: dict[Tensor, Tensor] = {}
    parameters: dict[Tensor, Tensor] = {}
    row_terms, total = [], []
    for term in (each for each in terms if each in found.dependent):
        while term.owner is not None and kind(term.owner) == "Sum":
            term = term.owner.inputs[0]
        starts, rows = pt.lvector(), pt.lvector()
        lifted = _Rows(term, found, rows[starts[which[0]] : starts[which[0] + 1]])
        try:
            total.append(lifted.lift(term).sum())
            own = range(len(predictors), len(predictors) + len(lifted.predictors))
            row_terms.append(RowTerm(own, starts, rows))
            predictors |= lifted.predictors
            parameters |= lifted.parameters
        except _NotRowwise:
            whole, read = _on_whole_predictors(term, found)
            total.append(whole.sum())
            predictors |= read
    if not predictors or (not row_terms and all(v.owner is None for v in predictors.values())):
        return None

    leaves = predictors | parameters
    indices = [each for term in row_terms for each in (term.starts, term.rows)]
    return Shortcut(
        Compiled(inputs, list(leaves.values())),
        python_function(inputs, [each.shape for each in leaves.values()]),
        Compiled([which, *leaves, *indices, *inputs], [pt.add(*total, 0.0)]),
        which,
        list(predictors),
        list(parameters),
        row_terms,
    )
