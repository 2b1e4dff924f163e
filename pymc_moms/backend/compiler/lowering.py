"""The rules that translate PyTensor's operations on arrays into expressions.

A value is an `Array` if it changes between calls. Anything else, such as a shape, is worked out
here and now by the operation's own Python code.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.backend.compiler import arrays, ir, linear_algebra, scalars
from pymc_moms.backend.compiler.arrays import Array, as_array, each, view
from pymc_moms.backend.compiler.ir import Node, Unsupported
from pymc_moms.backend.compiler.numba_ops import borrow
from pymc_moms.priors.graphs import Tensor

DTYPES = {"bool", "float32", "float64", "int64"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}
Rule = Callable[..., Any]
"""``rule(node, *values)`` gives the node's output, or a list of them."""
_RULES: dict[str, Rule] = {}
_CHECKING: set[Rule] = set()
"""Rules that take a list of `failures` too, and add the conditions under which the call fails."""


def _rule(*names: str, checks: bool = False) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        _CHECKING.update([rule] if checks else [])
        return rule

    return register


def _static_values(*values: Any) -> list[Any]:
    if any(isinstance(value, Array) for value in values):
        raise Unsupported("a shape that depends on the parameters")
    return [np.asarray(value).tolist() for value in values]


def _widened(node: Apply, value: Any) -> Array:
    """A value converted to the kind of number (float, integer or boolean) of the node's output."""
    return each(lambda x: ir.convert(x, ir.kind_of(node.outputs[0].dtype)), as_array(value))


def _narrowed(node: Apply, array: Array) -> Array:
    return each(lambda x: ir.cast(x, node.outputs[0].dtype), array)


def _perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Run an operation's own Python code."""
    storage = {variable: [value] for variable, value in zip(node.inputs, values)}
    storage |= {variable: [None] for variable in node.outputs}
    computed = {variable: [variable in node.inputs] for variable in storage}
    node.op.make_thunk(node, storage, computed, [], impl="py")()
    return [storage[variable][0] for variable in node.outputs]


def _check_broadcast(variable: Tensor, shape: Sequence[int], result: Sequence[int]) -> None:
    """Refuse to broadcast an axis not declared of length 1: the gradient would be wrong."""
    for declared, length, wanted in zip(variable.type.shape[::-1], shape[::-1], result[::-1]):
        if length == 1 and declared != 1 and wanted != 1:
            raise ValueError(
                f"An array of shape {tuple(shape)} is broadcast to {tuple(result)}, but was not "
                "declared to have length 1. Use pytensor.tensor.specify_broadcastable."
            )


@_rule("Elemwise")
def _elementwise(node: Apply, *values: Any) -> Array:
    op, operands = getattr(node.op, "scalar_op", node.op), list(map(as_array, values))
    result = each(lambda *args: scalars.lower_scalar(op, [*args], node.outputs[0].dtype), *operands)
    for variable, operand in zip(node.inputs, operands) if result.shape else ():
        _check_broadcast(variable, operand.shape, result.shape)
    return result


@_rule("ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp", "DisconnectedGrad")
@_rule("ZeroGrad", "GradClip", "GradScale", "UndefinedGrad", "SpecifyAssumptions")
def _same(node: Apply, x: Array) -> Array:
    return x


@_rule("Shape", "Shape_i")
def _shape(node: Apply, x: Array) -> np.ndarray:
    return np.array(x.shape[node.op.i] if hasattr(node.op, "i") else x.shape, "int64")


@_rule("SpecifyShape")
def _specify_shape(node: Apply, x: Any, *lengths: Any) -> Any:
    _perform(node, [np.broadcast_to(False, x.shape), *_static_values(*lengths)])
    return x


@_rule("DimShuffle", "Reshape", "ExtractDiag", "JoinDims", "SplitDims", "Repeat")
def _rearrange(node: Apply, x: Any, *rest: Any) -> Array:
    _static_values(*rest)
    return view(as_array(x), lambda positions: _perform(node, [positions, *rest])[0])


@_rule("Split")
def _split(node: Apply, x: Any, *rest: Any) -> list[Array]:
    _static_values(*rest)
    return [
        view(as_array(x), lambda positions, k=k: _perform(node, [positions, *rest])[k])  # type: ignore[misc]
        for k in range(len(node.outputs))
    ]


@_rule("Alloc")
def _alloc(node: Apply, x: Any, *lengths: Any) -> Array:
    x, shape = as_array(x), tuple(_static_values(*lengths))
    arrays.check_fit(x, shape)
    _check_broadcast(node.inputs[0], x.shape, shape)
    return Array(x.node, shape)


@_rule("Join")
def _join(node: Apply, *values: Any) -> Array:
    axis, *parts = (node.op.axis, *values) if hasattr(node.op, "axis") else values
    return arrays.join([_widened(node, part) for part in parts], *_static_values(axis))


@_rule("MakeVector")
def _make_vector(node: Apply, *values: Any) -> Array:
    return arrays.join([Array(_widened(node, value).node, (1,)) for value in values], 0)


def _axes(node: Apply) -> list[int]:
    axis = node.op.axis
    return list(range(node.inputs[0].ndim)) if axis is None else np.ravel(axis).astype(int).tolist()


_COMBINE = {"Sum": "add", "Prod": "mul", "Max": "max", "Min": "min"}


@_rule(*_COMBINE)
def _reduce(node: Apply, x: Array) -> Array:
    combine = _COMBINE[type(node.op).__name__]
    kind = "f" if "f" in (x.node.kind, ir.kind_of(node.outputs[0].dtype)) else "i"
    if kind == "f" and ir.kind_of(node.op.acc_dtype or float) != "f":
        raise Unsupported("a sum of floats as integers")
    x = Array(ir.convert(x.node, kind), x.shape)
    if (combine, kind, node.outputs[0].ndim) == ("add", "f", 0):
        return _narrowed(node, linear_algebra.sum_over_rows(x))
    return _narrowed(node, arrays.reduce(x, _axes(node), combine))


@_rule("ProdWithoutZeros")
def _product_without_zeros(node: Apply, x: Array) -> Array:
    """The product of the entries other than 0, or 0 if there are none."""
    x = _widened(node, x)
    factors = each(lambda v: ir.select(ir.convert(v, "b"), v, 1), x)
    product = arrays.reduce(factors, _axes(node), "mul")
    found = arrays.any_of(x, _axes(node))
    return _narrowed(node, each(lambda f, p: ir.select(f, p, 0), found, product))


@_rule("Any")
def _any(node: Apply, x: Array) -> Array:
    return arrays.any_of(x, _axes(node))


@_rule("All")
def _all(node: Apply, x: Array) -> Array:
    return each(operator.invert, arrays.any_of(each(lambda v: ~ir.convert(v, "b"), x), _axes(node)))


@_rule("CumOp")
def _cumulate(node: Apply, x: Array) -> Array:
    if x.node.kind == "b":
        raise Unsupported("a cumulative sum of booleans")
    x = arrays.reshape(x, (x.size,)) if node.op.axis is None else x
    return _narrowed(node, arrays.cumulate(x, node.op.axis or 0, node.op.mode))


def _reduce_keeping_axes(node: Apply, x: Array, combine: str) -> Array:
    axes = _axes(node)
    return view(arrays.reduce(x, axes, combine), lambda total: np.expand_dims(total, tuple(axes)))


@_rule("Softmax", "LogSoftmax")
def _softmax(node: Apply, x: Array) -> Array:
    x = _widened(node, x)
    shifted = each(operator.sub, x, _reduce_keeping_axes(node, x, "max"))
    weights = each(lambda v: ir.apply("exp", v), shifted)
    total = _reduce_keeping_axes(node, weights, "add")
    if type(node.op).__name__ == "Softmax":
        return _narrowed(node, each(lambda w, t: w * (1 / t), weights, total))
    return _narrowed(node, each(lambda s, t: s - ir.apply("log", t), shifted, total))


@_rule("SoftmaxGrad")
def _softmax_gradient(node: Apply, outer: Any, chances: Any) -> Array:
    chances = _widened(node, chances)
    both = each(operator.mul, _widened(node, outer), chances)
    total = _reduce_keeping_axes(node, both, "add")
    return _narrowed(node, each(lambda b, t, c: b - t * c, both, total, chances))


@_rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", checks=True)
def _take(node: Apply, x: Any, *index: Any, failures: list[Node]) -> Array:
    return arrays.take(as_array(x), arrays.index_of(node.op, index), failures)


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", checks=True)
def _update(node: Apply, x: Any, y: Any, *index: Any, failures: list[Node]) -> Array:
    x, y, index = as_array(x), as_array(y), arrays.index_of(node.op, index)
    add = not node.op.set_instead_of_inc
    if add and (x.node.kind == "b" or (x.node.kind, y.node.kind) == ("i", "f")):
        raise Unsupported("an increment of another kind")
    y = _widened(node, y)
    if add and getattr(node.op, "ignore_duplicates", False):
        y, add = each(operator.add, arrays.take(x, index, failures), y), False
    return _narrowed(node, arrays.update(x, index, y, add, failures))


@_rule("Dot")
def _dot(node: Apply, a: Any, b: Any) -> Array:
    if any(hasattr(each, "tocoo") for each in (a, b)):
        return _sparse_dot(node, a, b)
    a, b = _widened(node, a), _widened(node, b)
    if a.node.kind != "f" or (len(a.shape), len(b.shape)) != (2, 2):
        raise Unsupported("a product of integer matrices")
    return _narrowed(node, linear_algebra.product(a, b))


@_rule("StructuredDot")
def _sparse_dot(node: Apply, a: Any, b: Any) -> Array:
    if ir.kind_of(node.outputs[0].dtype) != "f":
        raise Unsupported("a product of integer matrices")
    if hasattr(a, "tocoo"):
        return _narrowed(node, linear_algebra.sparse_product(a, _widened(node, b)))
    turned = linear_algebra.sparse_product(b.T, linear_algebra.transpose(_widened(node, a)))
    return _narrowed(node, linear_algebra.transpose(turned))


@_rule("Convolve1d")
def _convolve(node: Apply, a: Any, b: Any, full: Any) -> Array:
    one_mode = not isinstance(full, Array) and len(np.unique(full)) == 1
    if not one_mode or ir.kind_of(node.outputs[0].dtype) != "f":
        raise Unsupported("a convolution of integers, or of a computed kind")
    a, b = _widened(node, a), _widened(node, b)
    result = linear_algebra.convolve(a, b, bool(np.all(full)))
    return _narrowed(node, Array(result.node, ir.broadcast(result.shape, (*np.shape(full), 1))))


@_rule("Cholesky")
def _cholesky(node: Apply, x: Array) -> Array:
    return _narrowed(node, linear_algebra.cholesky(_widened(node, x), node.op.lower))


@_rule("SolveTriangular", "CholeskySolve")
def _solve(node: Apply, a: Any, b: Any) -> Array:
    unit = getattr(node.op, "unit_diagonal", None)
    a, b = _widened(node, a), _widened(node, b)
    return _narrowed(node, linear_algebra.solve(a, b, node.op.lower, unit))


@_rule("Blockwise", checks=True)
def _blockwise(node: Apply, *values: Any, failures: list[Node]) -> Array:
    """A batch of matrix products or convolutions, or a short batch of any other operation."""
    ndim = node.op.batch_ndim(node)
    core_inputs = [v.type.clone(shape=v.type.shape[ndim:])() for v in node.inputs]
    core = node.op.core_op.make_node(*core_inputs)
    batch = ir.broadcast(*(value.shape[:ndim] for value in values))
    for variable, value in zip(node.inputs, values):
        _check_broadcast(variable, value.shape, (*batch, *value.shape[ndim:]))
    if _find_rule(core.op) is _dot and math.prod(batch) > 1:
        a, b = (_widened(node, value) for value in values)
        return _narrowed(node, linear_algebra.batched_product(a, b))
    if _find_rule(core.op) is _convolve:
        return _convolve(node, *values)
    if _find_rule(core.op) is None or not 0 < math.prod(batch) <= arrays.SHORT or node.nout > 1:
        raise Unsupported(f"many of {core.op}")

    def one(value: Any, at: tuple[Any, ...]) -> Any:
        at = (*(k if length > 1 else 0 for k, length in zip(at, value.shape)), ...)
        return view(value, lambda x: x[at]) if isinstance(value, Array) else value[at]

    results = []
    for at in np.ndindex(batch):
        given = {variable: one(value, at) for variable, value in zip(core.inputs, values)}
        result = as_array(*lower(given, core.outputs, failures))
        results.append(Array(result.node, (1, *result.shape)))
    joined = arrays.join(results, 0) if len(results) > 1 else results[0]
    return arrays.reshape(joined, (*batch, *joined.shape[1:]))


@_rule("IfElse")
def _if_else(node: Apply, condition: Any, *branches: Any) -> list[Any]:
    if isinstance(condition, Array):
        raise Unsupported("a lazy choice")
    return list(branches[: node.nout] if condition else branches[node.nout :])


@_rule("CheckAndRaise", checks=True)
def _check(node: Apply, x: Any, *conditions: Any, failures: list[Node]) -> Any:
    failures += [~ir.convert(as_array(condition).node, "b") for condition in conditions]
    return x


@_rule("OpFromGraph", checks=True)
def _inner_graph(node: Apply, *values: Any, failures: list[Node]) -> list[Any]:
    return lower(dict(zip(node.op.inner_inputs, values)), node.op.inner_outputs, failures)


def _find_rule(op: Any) -> Rule | None:
    """The rule for one of PyTensor's own operations; by name, since its versions differ."""
    scalar = type(op.scalar_op if isinstance(op, Elemwise) else op)
    if scalar.__module__.startswith("pytensor.scalar."):
        return _elementwise if scalar.__name__ in scalars.NAMES else None
    if scalar.__module__.startswith("pytensor.") and scalar.__name__ in _RULES:
        return _RULES[scalar.__name__]
    if isinstance(op, CheckAndRaise):
        return _check
    return _inner_graph if isinstance(op, OpFromGraph) else None


def _is_plain(variable: Tensor) -> bool:
    return getattr(variable.type, "dtype", None) in DTYPES and not hasattr(variable.type, "format")


def check(moving: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
    """Raise `Unsupported` if an operation stands in the way whatever the shapes are."""
    changing = set(moving)
    for node in toposort(outputs):
        rule = _find_rule(node.op)
        if changing.isdisjoint(node.inputs) or rule is _shape:
            continue
        changing.update(node.outputs)
        if not all(map(_is_plain, node.outputs)):
            raise Unsupported(str(node.op))
        if rule is None or (rule is _blockwise and _find_rule(node.op.core_op) is None):
            borrow(node)
        elif rule is _inner_graph:
            inner = [a for a, b in zip(node.op.inner_inputs, node.inputs) if b in changing]
            check(inner, node.op.inner_outputs)


def _borrowed(node: Apply, *values: Any, failures: list[Node]) -> list[Array]:
    function = borrow(node)
    passed = {variable: values[k] for k, variable in function.inputs.items()}
    given = {v: x if isinstance(x, Array) else np.asarray(x, v.dtype) for v, x in passed.items()}
    shapes = _static_values(*lower(given, function.shapes, failures))
    return function.call(values, list(map(tuple, shapes)), failures)


def _translate(node: Apply, values: list[Any], failures: list[Node]) -> Any:
    """One node's outputs: computed now, by its rule, or else by a function from `numba_ops`."""
    rule = _find_rule(node.op)
    if rule not in (_check, _inner_graph) and not any(isinstance(x, Array) for x in values):
        return _perform(node, values)
    if rule is not None:
        try:
            return rule(node, *values, **({"failures": failures} if rule in _CHECKING else {}))
        except Unsupported:
            # Both branches of a borrowed choice would be computed, and either could fail.
            if rule in (_if_else, _inner_graph):
                raise
    return _borrowed(node, *values, failures=failures)


def lower(given: dict[Tensor, Any], outputs: Sequence[Tensor], failures: list[Node]) -> list[Any]:
    """Translate a graph, given its inputs. `failures` gains the conditions that fail a call."""
    values = dict(given)

    def value(variable: Tensor) -> Any:
        return variable.data if isinstance(variable, Constant) else values[variable]

    for node in toposort(outputs, blockers=given):
        result = _translate(node, [value(variable) for variable in node.inputs], failures)
        values.update(zip(node.outputs, result if isinstance(result, list) else [result]))
    return [value(output) for output in outputs]
