"""The Cholesky factor L of a sparse matrix whose pattern is fixed and whose entries change."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pymc_moms.numerics.jit import kernel
from pymc_moms.numerics.vectors import subtract

_LONG = 8
"""From this length on, a vectorized loop pays."""


class SparseFactor(NamedTuple):
    """A lower triangle by columns. Each starts with its diagonal entry, and its rows ascend."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    """The matrix; and after `factorize` L, with the reciprocals of its diagonal."""


def minimum_degree_order(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """An order of a symmetric pattern's rows and columns in which L stays sparse."""
    links = (pattern != 0) * 1.0
    dominant = scipy.sparse.csc_matrix(links + scipy.sparse.diags(links.sum(axis=0) + 1))
    options = {"SymmetricMode": True}
    return np.argsort(splu(dominant, "MMD_AT_PLUS_A", 0.0, options=options).perm_c)


def new_sparse_factor(pattern: scipy.sparse.csc_array) -> SparseFactor:
    """Room for the factor of matrices with this pattern, and for the entries that fill in."""
    lower = scipy.sparse.tril(pattern, -1, "csc")
    below = [set(each.tolist()) for each in np.split(lower.indices, lower.indptr[1:-1])]
    columns = []
    for j, rows in enumerate(below):
        columns.append([j, *sorted(rows)])
        if rows:
            below[columns[j][1]].update(columns[j][2:])
    starts = np.cumsum([0, *map(len, columns)])
    indices = starts.astype(np.uint32), np.concatenate(columns).astype(np.uint32)
    return SparseFactor(*indices, np.zeros(starts[-1]))


def slots_of(factor: SparseFactor, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where these entries of the lower triangle lie in `factor.values`."""
    size = len(factor.starts) - 1
    keys = np.repeat(np.arange(size), np.diff(factor.starts)) * size + factor.rows
    return np.searchsorted(keys, columns.astype(np.int64) * size + rows)


@kernel
def factorize(factor: SparseFactor) -> None:
    """Replace the matrix by L. A negative pivot is reflected, so that there always is one."""
    starts, rows, values = factor
    for j in range(len(starts) - 1):
        first, end = starts[j], starts[j + 1]
        inverse = 1 / max(abs(values[first]), 1e-300)
        for at in range(first + 1, end):
            slot, share = starts[rows[at]], values[at] * inverse
            if end - at >= _LONG and end - at == starts[rows[at] + 1] - slot:
                subtract(values[slot : slot + end - at], share, values[at:end])
                continue
            for source in range(at, end):
                while rows[slot] != rows[source]:
                    slot += 1
                values[slot] -= share * values[source]
        values[first] = root = math.sqrt(inverse)
        for at in range(first + 1, end):
            values[at] *= root


@kernel
def solve(factor: SparseFactor, vector: np.ndarray) -> None:
    """Multiply a vector by the inverse of L."""
    starts, rows, values = factor
    for j in range(len(starts) - 1):
        vector[j] = solved = vector[j] * values[starts[j]]
        for at in range(starts[j] + 1, starts[j + 1]):
            vector[rows[at]] -= solved * values[at]


@kernel
def solve_transposed(factor: SparseFactor, vector: np.ndarray) -> None:
    """Multiply a vector by the inverse of L'."""
    starts, rows, values = factor
    for j in range(len(starts) - 2, -1, -1):
        left = vector[j]
        for at in range(starts[j] + 1, starts[j + 1]):
            left -= values[at] * vector[rows[at]]
        vector[j] = left * values[starts[j]]


@kernel
def multiply_transposed(factor: SparseFactor, vector: np.ndarray) -> None:
    """Multiply a vector by L'."""
    starts, rows, values = factor
    for j in range(len(starts) - 1):
        total = vector[j] / values[starts[j]]
        for at in range(starts[j] + 1, starts[j + 1]):
            total += values[at] * vector[rows[at]]
        vector[j] = total
