"""A Normal regression's sums over rows, at a cost that does not grow with the rows.

The residuals are a combination of a few columns of data: ones, the response and the predictors. If
these are Q R, a sum of products of two such combinations is the same over the rows of R. Unlike the
Gram matrix, R loses no more digits than the residuals themselves do.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from pymc_moms.backend.compiler.ir import Node, apply, known, walk

_FEWEST_ROWS, _ROWS_A_COLUMN, _MOST_WORK = 256, 6, 2e9
_NOT_POLYNOMIAL = 3
_LONGEST = 150
"""Operations in an expression, which is followed by recursion."""


class Rotation:
    """Expressions with one entry a row, rewritten on the rows of R."""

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

    def factorize(self, times: Callable[[np.ndarray, Node], Node]) -> bool:
        """Compute Q and R; False if it would not pay. `times` multiplies a matrix by a vector."""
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
            return apply("select", a, convert(node.args[1]), convert(b))
        if node.op == "fma":
            return convert(a * node.args[1]) + convert(b)
        if node.op in ("mul", "div"):
            return apply(node.op, convert(a), b) if self.degree(a) else a * convert(b)
        return apply(node.op, *map(convert, node.args))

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


def rotate(
    node: Node, rows: int, degree: int, times: Callable[[np.ndarray, Node], Node]
) -> Rotation | None:
    """The `Rotation` for an expression of at most this degree in a few columns; or else None."""
    if rows < _FEWEST_ROWS or sum(bool(each.shape) for each in walk([node])) > _LONGEST:
        return None
    rotation = Rotation(rows)
    return rotation if 0 < rotation.degree(node) <= degree and rotation.factorize(times) else None
