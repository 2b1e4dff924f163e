"""Which parts of a graph are affine in the coefficients, and which variables act as scales."""

from typing import Any, NamedTuple

from pytensor import scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.priors.graphs import Graphs, Tensor

# Operations by what they are linear in: any one input; the first; the first two; or all.
_PRODUCTS = {"Mul", "Dot", "BatchedDot", "StructuredDot", "SparseDenseMultiply"}
_OF_FIRST = {
    *("TrueDiv", "DimShuffle", "Reshape", "Sum", "SpecifyShape", "Alloc", "ViewOp", "ExtractDiag"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "JoinDims", "SplitDims", "Split"),
}
_OF_FIRST_TWO = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_OF_ALL = {"Add", "Sub", "Neg", "Identity", "Second", "Join", "MakeVector"}
_SHAPES = {"Shape", "Shape_i"}
_MAKES_POSITIVE = (ps.Exp, ps.Softplus, ps.Sigmoid, ps.Abs)


def kind(node: Any) -> str:
    """The name of the operation, or of the one that it applies elementwise or blockwise."""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    return type(getattr(op, "core_op", op)).__name__


class Dependence(NamedTuple):
    """The variables of a graph that depend on some sources, and those that are affine in them."""

    dependent: set[Tensor]
    affine: set[Tensor]


def _keeps_affine(node: Any, positions: list[int]) -> bool:
    """Whether an operation is affine in its inputs at these positions together."""
    name = kind(node)
    if name == "Switch":
        return 0 not in positions
    if name == "CumOp":
        return getattr(node.op, "mode", None) == "add"
    return (
        name in _OF_ALL
        or (name in _PRODUCTS and len(positions) == 1)
        or (name in _OF_FIRST and positions == [0])
        or (name in _OF_FIRST_TWO and max(positions) <= 1)
    )


def trace(outputs: Graphs, sources: Graphs) -> Dependence:
    """Follow the sources' values through a graph. A shape does not count as depending on them."""
    found = Dependence(set(sources), set(sources))
    for node in toposort(outputs):
        positions = [k for k, each in enumerate(node.inputs) if each in found.dependent]
        if positions and kind(node) not in _SHAPES:
            found.dependent.update(node.outputs)
            affine_inputs = all(node.inputs[k] in found.affine for k in positions)
            if affine_inputs and _keeps_affine(node, positions):
                found.affine.update(node.outputs)
    return found


def find_scales(outputs: Graphs, coefficients: Graphs, others: Graphs) -> set[Tensor]:
    """Those of `others` that act as scales, which are not worth shifting with a coefficient.

    A scale is made positive or bounded before it meets a coefficient. A bounded intercept or
    ordered cutpoints are too, but those are then added to the predictor as they are.
    """
    dependent, affine = trace(outputs, coefficients)
    sources: dict[Tensor, set[Tensor]] = {each: {each} for each in others}
    summands = dict(sources)
    constrained: set[Tensor] = set()
    added: set[Tensor] = set()
    for node in toposort(outputs):
        name = kind(node)
        free = [each for each in node.inputs if each in sources and each not in dependent]
        if not free or name in _SHAPES:
            continue
        plain = set().union(*(summands[each] for each in free))
        if node.outputs[0] in dependent:
            added |= plain if name in ("Add", "Sub") and node.outputs[0] in affine else set()
            continue
        reached = set().union(*(sources[each] for each in free))
        if isinstance(getattr(node.op, "scalar_op", None), _MAKES_POSITIVE):
            constrained |= reached
        product = (name in _PRODUCTS or name == "TrueDiv") and len(free) > 1 and len(reached) > 1
        for output in node.outputs:
            sources[output], summands[output] = reached, set() if product else plain
    return constrained - added


class Operand(NamedTuple):
    """A matrix in a product, and the axis that the product sums over."""

    variable: Tensor
    axis: int


def find_products(
    outputs: Graphs, loadings: Graphs, scores: Graphs
) -> list[tuple[Operand, Operand]]:
    """Matrix products of one of `loadings` with one of `scores`, as in ``theta @ loadings.T``."""

    def operand(variable: Tensor, axis: int) -> Operand:
        while (node := variable.owner) and getattr(node.op, "new_order", None) == (1, 0):
            variable, axis = node.inputs[0], 1 - axis  # A transpose.
        return Operand(variable, axis)

    found = []
    for node in toposort(outputs):
        if kind(node) == "Dot" and all(each.ndim == 2 for each in node.inputs):
            left, right = operand(node.inputs[0], 1), operand(node.inputs[1], 0)
            found += [(left, right), (right, left)]
    found = [(a, b) for a, b in found if a.variable in loadings and b.variable in scores]
    return list(dict.fromkeys(found))
