"""Savings from repeated values in the data, unwanted outputs, and sufficient statistics."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.ir import Buffer, Node, Write, known
from pymc_moms.backend.compiler.loops import needed, places_read

_FEWEST_ROWS, _FEWEST_COLUMNS, _REPEATS = 32, 13, 8
_FEWEST_TO_ROTATE, _ROWS_A_COLUMN, _MOST_WORK = 256, 6, 2e9
_NOT_POLYNOMIAL = 3
_LONGEST = 150
"""Operations in an expression, which is followed by recursion."""
Times = Callable[[np.ndarray, Node], Node]
"""Multiplies a matrix of data by a vector."""


def call_once_for_each_value(name: str, *args: Node) -> Node:
    """Call a library function. In ``gammaln(counts + alpha)``, equal counts share one call."""
    whole = ir.apply("call", *args, detail=name)
    parts = [each for each in ir.walk([whole]) if each.shape]
    leaves = [each for each in parts if each.op in ("known", "read", "gather")]
    if len(leaves) != 1 or leaves[0].op != "known" or leaves[0].detail.size < _FEWEST_ROWS:
        return whole
    data = leaves[0].detail
    # By their bits, so that 0 and −0 stay apart.
    bits = np.ascontiguousarray(data).view(f"u{data.itemsize}")
    _, first, which = np.unique(bits, return_index=True, return_inverse=True)
    if not 1 < len(first) <= data.size // 2:
        return whole
    shorter = {leaves[0]: known(data.ravel()[first])}
    for part in parts:
        if part not in shorter:
            shorter[part] = ir.rebuilt(part, [shorter.get(each, each) for each in part.args])
    if shorter[whole].shape != (len(first),):
        return whole
    return ir.gather(ir.stored(shorter[whole]).detail.buffer, known(which.reshape(data.shape)))


def distinct_rows(data: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """If a finite matrix has few distinct rows: these, and which of them each row is."""
    if len(data) < _FEWEST_ROWS * _REPEATS or data.shape[1] < 4:
        return None
    fingerprints = np.zeros(len(data))
    for k, column in enumerate(data.T):
        fingerprints += np.sin(k + 1) * column
    _, first, which = np.unique(fingerprints, return_index=True, return_inverse=True)
    few = 1 < len(first) <= len(data) // _REPEATS
    return (data[first], which) if few and np.array_equal(data[first][which], data) else None


def skip_unwanted(result: Buffer, wanted: Buffer, results: Sequence[Buffer]) -> None:
    """Where `wanted` is 0, leave out the sums that serve only that entry of `result`.

    In a regression's gradient, these are the columns of the excluded coefficients.
    """
    size = result.size
    if size < _FEWEST_COLUMNS or len(result.steps) != 1:
        return
    (output,) = result.steps
    if not isinstance(output, Write) or output.place.detail[1:] != (0, (1,)):
        return
    others = [step for step in needed(results) if step is not output]
    elsewhere = {place.buffer for step in others for place in places_read(step)}
    own = places_read(output)
    for buffer in {place.buffer for place in own} - elsewhere:
        if any(place[1:] != (0, (1,)) for place in own if place.buffer is buffer):
            continue
        for step in buffer.steps:
            if isinstance(step, Write) and _sums_rows(step, size):
                step.axis, step.unless_zero = -1, ir.read(wanted, 0, (1, 0), (size, 1))


def _sums_rows(step: Write, rows: int) -> bool:
    """Whether a write accumulates the sum of each row of a matrix with this many rows."""
    if step.running or step.combine != "add":
        return False
    by_row = step.place.op == "read" and step.place.detail[1:] == (0, (1, 0))
    return by_row and len(step.shape) == 2 and step.shape[0] == rows


class Rotation:
    """A Normal regression's sums over rows, at a cost that does not grow with the rows.

    The residuals combine a few columns of data: ones, the response and the predictors. If these are
    Q R, a sum of products of two such combinations is the same over the rows of R. Unlike the Gram
    matrix, R loses no more digits than the residuals themselves do.
    """

    def __init__(self, rows: int) -> None:
        self.rows, self.degrees = rows, dict[Node, int]()
        self.leaves: dict[Node, np.ndarray] = {}
        """The columns of each vector of data, and of each design that is multiplied by a vector."""
        self.linear = functools.cache(self._linear)
        self.summand = functools.cache(self._summand)

    def _is_whole(self, read: Node) -> bool:
        buffer, offset, strides = read.detail
        return (buffer.size, offset, sum(strides)) == (self.rows, 0, 1)

    def _opened(self, node: Node) -> Node:
        """Look through the copy in memory that turns a vector into a column, or back."""
        while node.op == "read" and math.prod(node.shape) == self.rows:
            buffer = node.detail.buffer
            if buffer.product or not buffer.holds or not self._is_whole(node):
                break
            node = buffer.holds
        return node

    def _columns(self, leaf: Node) -> np.ndarray | None:
        if leaf.op == "known":
            return leaf.detail.reshape(-1, 1)
        buffer = leaf.detail.buffer
        if buffer.product is None or (leaf.op == "gather" and leaf.args[0].op != "known"):
            return None
        if leaf.op == "gather":
            return buffer.product[0][leaf.args[0].detail.ravel()]
        return buffer.product[0] if self._is_whole(leaf) else None

    def degree(self, node: Node) -> int:
        """An expression's degree as a polynomial in the leaves, up to `_NOT_POLYNOMIAL`."""
        if (node := self._opened(node)) not in self.degrees:
            self.degrees[node] = min(self._degree(node), _NOT_POLYNOMIAL)
        return self.degrees[node]

    def _degree(self, node: Node) -> int:
        if not node.shape:
            return _NOT_POLYNOMIAL * (node.op == "constant" and not math.isfinite(node.detail))
        if node.kind != "f" or not max(node.shape) == math.prod(node.shape) == self.rows:
            return _NOT_POLYNOMIAL
        if node.op in ("known", "read", "gather"):
            if (columns := self._columns(node)) is None or not np.isfinite(columns).all():
                return _NOT_POLYNOMIAL
            self.leaves[node] = columns
            return 1
        if node.op not in ("add", "sub", "neg", "mul", "fma", "div", "select"):
            return _NOT_POLYNOMIAL
        degrees = [self.degree(each) for each in node.args]
        if node.op in ("mul", "fma"):
            return max([degrees[0] + degrees[1], *degrees[2:]])
        if node.op in ("div", "select") and degrees[node.op == "div"]:
            return _NOT_POLYNOMIAL
        return max(degrees)

    def factorize(self, times: Times) -> bool:
        """Compute Q and R; False if it would not pay."""
        widths = [columns.shape[1] for columns in self.leaves.values()]
        self.length = length = 1 + sum(widths)
        if not 3 <= length <= self.rows / _ROWS_A_COLUMN or self.rows * length**2 > _MOST_WORK:
            return False
        columns = np.column_stack([np.ones(self.rows), *self.leaves.values()])
        self.basis, triangle = scipy.linalg.qr(columns, mode="economic", check_finite=False)
        ones, *blocks = np.split(triangle, np.cumsum([1, *widths[:-1]]), axis=1)
        self.ones = known(ones[:, 0])
        self.short = {
            leaf: known(b[:, 0]) if leaf.op == "known" else times(b, leaf.detail.buffer.product[1])
            for leaf, b in zip(self.leaves, blocks)
        }
        return bool(np.isfinite(triangle).all())

    def _through(self, node: Node, convert: Callable[[Node], Node]) -> Node:
        """Apply a linear map to a sum, or to a multiple of an expression."""
        a, b = node.args[0], node.args[-1]
        if node.op == "select":
            return ir.apply("select", a, convert(node.args[1]), convert(b))
        if node.op == "fma":
            return convert(a * node.args[1]) + convert(b)
        if node.op in ("mul", "div"):
            return ir.apply(node.op, convert(a), b) if self.degree(a) else a * convert(b)
        return ir.apply(node.op, *map(convert, node.args))

    def _linear(self, node: Node) -> Node:
        """Q' times an expression of degree 0 or 1."""
        if not self.degree(node := self._opened(node)):
            return node * self.ones
        return self.short[node] if node in self.short else self._through(node, self.linear)

    def _summand(self, node: Node) -> Node:
        """An expression on the rows of R with the same sum as this one, of degree up to 2."""
        if not (degree := self.degree(node := self._opened(node))):
            return node * (self.rows / self.length)
        if degree == 1:
            return self.linear(node) * self.ones
        if node.op == "mul" and all(map(self.degree, node.args)):
            return self.linear(node.args[0]) * self.linear(node.args[1])
        return self._through(node, self.summand)


def rotate(node: Node, rows: int, degree: int, times: Times) -> Rotation | None:
    """The `Rotation` for an expression of at most this degree in a few columns; or else None."""
    if rows < _FEWEST_TO_ROTATE or sum(bool(each.shape) for each in ir.walk([node])) > _LONGEST:
        return None
    rotation = Rotation(rows)
    return rotation if 0 < rotation.degree(node) <= degree and rotation.factorize(times) else None
