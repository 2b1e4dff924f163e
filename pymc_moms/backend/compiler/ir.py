"""The intermediate representation: elementwise expressions, and writes of them into buffers.

An expression broadcasts as in numpy, and has length 1 along any axis on which it does not vary.
Equal expressions are one object, so shared work is done once.
"""

import math
import weakref
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]

DTYPES = {"f": np.dtype("float64"), "i": np.dtype("int64"), "b": np.dtype("bool")}
"""The three kinds of value. Narrower types are computed as these, and rounded or wrapped."""
COMPARISONS = ("lt", "le", "eq", "ne")


class Unsupported(NotImplementedError):
    """The graph needs another back end."""


def kind_of(dtype: Any) -> str:
    return np.dtype(dtype).kind.replace("u", "i")


@dataclass(eq=False)
class Buffer:
    """Flat memory: the caller's if it has a `slot`, constant if it has `data`, or else scratch."""

    dtype: np.dtype
    size: int
    slot: int | None = None
    data: np.ndarray | None = None
    steps: list["Write | Call"] = field(default_factory=list)
    holds: "Node | None" = None
    """The expression of which it is a plain copy."""
    product: "tuple[np.ndarray, Node] | None" = None
    """The matrix of data and the vector whose product it holds."""

    @property
    def level(self) -> int:
        """The first level at which it may be read."""
        return max((step.level + 1 for step in self.steps), default=0)


class Strided(NamedTuple):
    """A place in a buffer. The offset and the strides count entries, not bytes."""

    buffer: Buffer
    offset: int
    strides: Shape


@dataclass(eq=False, repr=False)
class Node:
    """An expression. `detail` is a constant, known data, a place in memory or a function's name."""

    op: str
    kind: str
    shape: Shape
    args: tuple["Node", ...]
    detail: Any
    level: int
    """How many passes over memory must come before it."""
    home: "Node | None" = None
    """The read of its copy in memory, if it has one."""
    slices: dict[tuple[int, int], "Node"] = field(default_factory=dict)

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("sub", self, other)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: "Operand") -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("abs", self) if self.kind == "f" else select(self < 0, -self, self)

    def __lt__(self, other: "Operand") -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return apply("lt", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return apply("le", other, self)

    def __and__(self, other: "Operand") -> "Node":
        return apply("and", self, other)

    def __or__(self, other: "Operand") -> "Node":
        return apply("or", self, other)

    def __invert__(self) -> "Node":
        return apply("xor", self, -1)


Operand = Node | float


@dataclass(eq=False)
class Write:
    """``place = value`` over `shape`, or ``place = combine(place, value)``."""

    place: Node
    value: Node
    shape: Shape
    level: int
    combine: str | None = None
    axis: int | None = None
    """The axis of the innermost loop, counted from the end. The default is the longest."""
    unless_zero: Node | None = None
    """Constant along `axis`; where it is 0, the innermost loop changes nothing."""
    running: bool = False
    """Whether `place` gets the values combined so far along `axis`, as in a cumulative sum."""
    logarithms: bool = False
    """Whether what is summed along `axis` is log(1 + value), for values between 0 and 1."""
    only_if: Node | None = None
    """One truth value, known before level −1. If it is false, the last call's result stays."""


@dataclass(eq=False)
class Call:
    """A call of a BLAS or LAPACK routine, all of whose arguments are addresses.

    Without a name it calls a function from `numba_ops`. Its arguments are then the place for its
    status, the place of its address, and the rest of its table.
    """

    name: str | None
    arguments: list[Any]
    level: int
    owner: Any = None
    """What keeps a borrowed function's code in memory."""
    only_if: Node | None = None
    """As for a `Write`."""


_nodes: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def _node(
    op: str, kind: str, shape: Shape, args: tuple[Node, ...], detail: Any, key: Any, level: int = 0
) -> Node:
    """The one node with these contents, made if it does not yet exist."""
    key = (op, kind, shape, args, key)
    if (node := _nodes.get(key)) is None:
        level = max([level, *(each.level for each in args)])
        node = _nodes[key] = Node(op, kind, shape, args, detail, level)
    return node


def trimmed(shape: Shape) -> Shape:
    while shape and shape[0] == 1:
        shape = shape[1:]
    return shape


def padded(shape: Shape, ndim: int, fill: int = 1) -> Shape:
    return (fill,) * (ndim - len(shape)) + shape


def broadcast(*shapes: Shape) -> Shape:
    ndim, result = max(map(len, shapes)), []
    for lengths in zip(*(padded(shape, ndim) for shape in shapes)):
        if len(others := set(lengths) - {1}) > 1:
            raise ValueError(f"Shapes {', '.join(map(str, shapes))} do not broadcast.")
        result.append(others.pop() if others else 1)
    return tuple(result)


def longest_axis(shape: Shape) -> int:
    return max(range(-1, -len(shape) - 1, -1), key=shape.__getitem__)


def constant(value: Any, kind: str = "f") -> Node:
    value = {"f": float, "i": int, "b": bool}[kind](value)
    return _node("constant", kind, (), (), value, repr(value))


def unbroadcast(data: np.ndarray) -> np.ndarray:
    """A view with length 1 along each axis on which the array is only repeated."""
    return data[(..., *(slice(None if stride else 1) for stride in data.strides))]


def known(data: np.ndarray) -> Node:
    """An expression for fixed data, which will be laid out in the order that each loop reads."""
    data, kind = unbroadcast(data), kind_of(data.dtype)
    if data.size == 0:
        return constant(0, kind)
    first = data.flat[0]
    if data.size == 1 or (data.flat[-1] == first and (data == first).all()):
        return constant(first, kind)
    data = data.reshape(trimmed(data.shape))
    strides = tuple(stride for stride, length in zip(data.strides, data.shape) if length > 1)
    return _node("known", kind, data.shape, (), data, (data.ctypes.data, strides, data.dtype))


def read(buffer: Buffer, offset: int, strides: Shape, shape: Shape) -> Node:
    """An expression for a strided part of a buffer, after all the writes to it so far."""
    shape = trimmed(tuple(length if stride else 1 for stride, length in zip(strides, shape)))
    strides = tuple(s * (n > 1) for s, n in zip(strides[len(strides) - len(shape) :], shape))
    place, level = Strided(buffer, offset, strides), buffer.level
    return _node("read", kind_of(buffer.dtype), shape, (), place, (place, level), level)


def gather(buffer: Buffer, index: Node) -> Node:
    """The entries at `index`, which the caller has made sure lie in the buffer."""
    place, level, kind = Strided(buffer, 0, ()), buffer.level, kind_of(buffer.dtype)
    return _node("gather", kind, index.shape, (index,), place, (place, level), level)


def layout(shape: Shape, fastest: int | None = None) -> Shape:
    """Strides with the longest axis contiguous, since that is the one that loops vectorize."""
    strides, size = [0] * len(shape), 1
    if shape:
        fastest = longest_axis(shape) if fastest is None else fastest
        for axis in dict.fromkeys([fastest, *range(-1, -len(shape) - 1, -1)]):
            strides[axis], size = size, size * int(shape[axis])
    return tuple(strides)


def scratch(kind: str, shape: Shape) -> Buffer:
    return Buffer(DTYPES[kind], math.prod(shape))


def walk(roots: Iterable[Node], done: Container[Node] = ()) -> Iterator[Node]:
    """Each expression once, after its arguments, leaving out what lies behind `done`."""
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen and node not in done:
            seen.add(node)
            stack += [(node, True), *((each, False) for each in reversed(node.args))]


def sliced(root: Node, axis: int, index: int) -> Node:
    """The expression at one index of an axis, counted from the end, with that axis dropped."""
    key = (axis, index)

    def of(node: Node) -> Node:
        if len(node.shape) < -axis:
            return node
        if node.args:
            return node.slices[key]
        at = index if node.shape[axis] > 1 else 0
        if node.op == "known":
            return known(np.moveaxis(node.detail, axis, 0)[at, ...])
        buffer, offset, strides = node.detail
        if buffer.holds and node is buffer.holds.home and node.shape[axis] == 1:
            return sliced(buffer.holds, axis, 0)
        kept = [k for k in range(-len(strides), 0) if k != axis]
        rest = tuple(strides[k] for k in kept), tuple(node.shape[k] for k in kept)
        return forwarded(read(buffer, offset + at * strides[axis], *rest))

    for node in walk([root]):
        if node.args and len(node.shape) >= -axis and key not in node.slices:
            node.slices[key] = rebuilt(node, [of(each) for each in node.args])
    return of(root)


def rebuilt(node: Node, args: list[Node]) -> Node:
    """The same operation on other arguments."""
    if node.op == "gather":
        return gather(node.detail.buffer, args[0])
    return apply(node.op, *args, kind=node.kind, detail=node.detail)


def forwarded(node: Node) -> Node:
    """The original expression, if this node only reads back its copy in memory."""
    held = node.detail.buffer.holds if node.op == "read" else None
    return held if held and held.home is node else node


def write(place: Node, value: Node, shape: Shape, after: int = -1, **options: Any) -> None:
    """Add a step to the buffer of `place`, at level `after` or later."""
    if 0 in shape:
        return
    shape = trimmed(shape)
    value = _fitted(value, shape)
    level = max([after, value.level if value.op != "constant" else -1])
    if place.op == "gather":
        place = gather(place.detail.buffer, _fitted(place.args[0], shape))
        level = max(level, place.args[0].level)
    place.detail.buffer.steps.append(Write(place, value, shape, level, **options))


def stored(node: Node) -> Node:
    """A read of the expression from memory, to which it is written once."""
    if node.op == "read":
        return node
    if node.home is None:
        buffer, strides = scratch(node.kind, node.shape), layout(node.shape)
        write(read(buffer, 0, strides, node.shape), node, node.shape)
        buffer.holds, node.home = node, read(buffer, 0, strides, node.shape)
    return node.home


def _fitted(node: Node, shape: Shape) -> Node:
    """A node for a loop of this shape. One that would be repeated is computed beforehand."""
    return stored(node) if node.args and node.shape not in ((), shape) else node


def _is(node: Node, value: float) -> bool:
    return node.op == "constant" and node.detail == value


def _simpler_product(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        if _is(x, 1) or _is(x, -1):
            return y if x.detail == 1 else -y
    return None


def _simpler_sum(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        if _is(y, 0) or y.op == "neg":
            return x if y.op == "constant" else x - y.args[0]
    return None


def _simpler_logic(a: Node, b: Node, decisive: bool) -> Node | None:
    for x, y in ((a, b), (b, a)):
        if x.op == "constant" and x.kind == "b":
            return x if x.detail == decisive else y
    return a if a is b else None


def _simpler_select(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.op == "constant" or a is b:
        return a if condition.detail else b
    return None


# Only identities that hold for infinities and NaN too.
_SIMPLER: dict[str, Callable[..., Node | None]] = {
    "mul": _simpler_product,
    "add": _simpler_sum,
    "neg": lambda x: x.args[0] if x.op == "neg" else None,
    "abs": lambda x: abs(x.args[0]) if x.op == "neg" else None,
    "and": lambda a, b: _simpler_logic(a, b, False),
    "or": lambda a, b: _simpler_logic(a, b, True),
    "select": _simpler_select,
}


def apply(op: str, *operands: Operand, kind: str | None = None, detail: Any = None) -> Node:
    """An operation on operands of one kind, which plain numbers take on."""
    values = operands[1:] if op == "select" else operands
    common = next((each.kind for each in values if isinstance(each, Node)), "f")
    args = tuple(each if isinstance(each, Node) else constant(each, common) for each in operands)
    if op in _SIMPLER and (simpler := _SIMPLER[op](*args)) is not None:
        return simpler
    shapes = {each.shape for each in args} - {()}
    shape = broadcast(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    args = tuple(_fitted(each, shape) for each in args)
    return _node(op, kind or ("b" if op in COMPARISONS else common), shape, args, detail, detail)


def select(condition: Node, a: Operand, b: Operand) -> Node:
    return apply("select", condition, a, b)


def convert(node: Node, kind: str) -> Node:
    """An expression as another kind of value: "f", "i" or "b"."""
    if node.kind == kind:
        return node
    if node.op in ("constant", "known"):
        return known(np.asarray(node.detail).astype(DTYPES[kind]))
    if kind == "b":
        return apply("ne", node, 0)
    if node.kind == "b":
        return select(node, constant(1, kind), 0)
    if kind == "f":
        return apply("to_float", node, kind="f")
    # LLVM leaves the conversion of NaN and of huge numbers undefined.
    return apply("to_int", select(abs(node) < 2.0**63, node, -(2.0**63)), kind="i")


def cast(node: Node, dtype: Any) -> Node:
    """An expression rounded or wrapped as numpy would for this type."""
    dtype = np.dtype(dtype)
    node, spare = convert(node, kind_of(dtype)), 64 - 8 * dtype.itemsize
    if not spare or node.kind == "b":
        return node
    if node.kind == "f":
        return apply("to_single", node)
    return apply("ashr" if dtype.kind == "i" else "lshr", apply("shl", node, spare), spare)
