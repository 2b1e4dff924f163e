"""A Cholesky factor of a quadratic form, updated as coordinates are included and excluded.

Write P for the matrix, b for the linear part and γ for the k included coordinates. This keeps the
upper triangular U with U'U = Pγγ, and U'⁻¹ bγ. Starting anew costs k³/6, and evaluating or making
a flip about k², however many coordinates are out. So it suits a form that changes with every draw,
where a `Tableau` suits one that stays.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.tableau import SINGULAR
from pymc_moms.numerics.vectors import dot, subtract


class CholeskyFactor(NamedTuple):
    """The quadratic form, and its Cholesky factor over the included coordinates."""

    matrix: np.ndarray
    weight: np.ndarray
    """Off its diagonal, P is `matrix` times the weights of the row and of the column."""
    diagonal: np.ndarray
    linear: np.ndarray
    upper: np.ndarray
    """U, but with the reciprocals of its diagonal."""
    solved: np.ndarray
    """U'⁻¹ bγ."""
    members: np.ndarray
    """The coordinate of each row."""
    slot: np.ndarray
    """The row of each coordinate, or −1. The entry after the last counts the rows in use."""
    projections: np.ndarray
    patch: np.ndarray
    """With `projections`, scratch space to evaluate a change of several coordinates."""


def new_factor(count: int, capacity: int, widest: int) -> CholeskyFactor:
    """Allocate for `capacity` included coordinates and changes of `widest`. Call `clear` next."""
    (weight, diagonal, linear), matrix = np.zeros((3, count)), np.zeros((0, 0))
    upper, solved = np.zeros((capacity, capacity)), np.zeros(capacity)
    members, slot = np.zeros(capacity, np.int64), np.zeros(count + 1, np.int64)
    scratch = np.zeros((widest, capacity)), np.zeros((widest, widest + 1))
    return CholeskyFactor(matrix, weight, diagonal, linear, upper, solved, members, slot, *scratch)


@inline
def size(factor: CholeskyFactor) -> int:
    return factor.slot[len(factor.linear)]


@kernel
def clear(factor: CholeskyFactor) -> None:
    """Exclude every coordinate."""
    for j in range(len(factor.linear)):
        factor.slot[j] = -1
    factor.slot[len(factor.linear)] = 0


@kernel
def _project(factor: CholeskyFactor, j: int, out: np.ndarray) -> tuple[float, float]:
    """Fill `out` with U'⁻¹ Pγj if j is out, and with −U'⁻¹ eⱼ if it is in.

    Returns the `diagonal` and the `cross` that a `Tableau` would hold for j.
    """
    count, slot, source, own = size(factor), factor.slot[j], factor.matrix[j], factor.weight[j]
    for s in range(count):
        i = factor.members[s]
        out[s] = own * factor.weight[i] * source[i] if slot < 0 else -1.0 * (s == slot)
    length, cross = 0.0, 0.0
    for s in range(max(slot, 0), count):
        out[s] = entry = out[s] * factor.upper[s, s]
        length, cross = length + entry * entry, cross + entry * factor.solved[s]
        subtract(out[s + 1 : count], entry, factor.upper[s, s + 1 :])
    if slot < 0:
        return factor.diagonal[j] - length, factor.linear[j] - cross
    return -length, -cross


@kernel
def evaluate_flips(factor: CholeskyFactor, coordinates: np.ndarray) -> tuple[float, float]:
    """What flipping these, deletions first, would add to b' P⁻¹ b and to log det P.

    Both are NaN if the result would be singular.
    """
    patch, count, rows = factor.patch, len(coordinates), size(factor)
    for a, i in enumerate(coordinates):
        patch[a, a], patch[a, count] = _project(factor, i, factor.projections[a])
        for b, j in enumerate(coordinates[:a]):
            patch[b, a] = -dot(factor.projections[a, :rows], factor.projections[b])
            if factor.slot[i] < 0 and factor.slot[j] < 0:
                patch[b, a] += factor.weight[i] * factor.weight[j] * factor.matrix[i, j]
    explained, log_determinant = 0.0, 0.0
    for a, i in enumerate(coordinates):
        if factor.slot[i] < 0 and not patch[a, a] > SINGULAR * factor.diagonal[i]:
            return math.nan, math.nan
        explained += patch[a, count] ** 2 / patch[a, a]
        log_determinant += math.log(abs(patch[a, a]))
        for b in range(a + 1, count):
            subtract(patch[b, b : count + 1], patch[a, b] / patch[a, a], patch[a, b:])
    return explained, log_determinant


@kernel
def _append(
    factor: CholeskyFactor, j: int, column: np.ndarray, precision: float, linear: float
) -> None:
    """Include j, as the last row and column of U."""
    count, inverse = size(factor), 1 / math.sqrt(precision)
    for s in range(count):
        factor.upper[s, count] = column[s]
    factor.upper[count, count], factor.solved[count] = inverse, linear * inverse
    factor.members[count], factor.slot[j], factor.slot[len(factor.linear)] = j, count, count + 1


@kernel
def _remove(factor: CholeskyFactor, j: int) -> None:
    """Exclude j: delete its column, and restore the triangle by Givens rotations."""
    upper, solved, gap, count = factor.upper, factor.solved, factor.slot[j], size(factor) - 1
    for s in range(gap):
        row = upper[s, gap : count + 1]
        for i in range(len(row) - 1):
            row[i] = row[i + 1]
    spare, left = factor.projections[0], solved[gap]
    for i in range(gap, count):
        spare[i] = upper[gap, i + 1]
    for s in range(gap, count):
        ratio = spare[s] * upper[s + 1, s + 1]
        cosine = 1 / math.sqrt(1 + ratio * ratio)
        sine, upper[s, s] = ratio * cosine, upper[s + 1, s + 1] * cosine
        new, old, rest = upper[s, s + 1 : count], upper[s + 1, s + 2 :], spare[s + 1 :]
        for i in range(len(new)):
            new[i], rest[i] = cosine * old[i] + sine * rest[i], cosine * rest[i] - sine * old[i]
        solved[s], left = cosine * solved[s + 1] + sine * left, cosine * left - sine * solved[s + 1]
        factor.members[s] = factor.members[s + 1]
        factor.slot[factor.members[s]] = s
    factor.slot[j], factor.slot[len(factor.linear)] = -1, count


@kernel
def isolate(factor: CholeskyFactor, j: int) -> tuple[float, float]:
    """The precision and linear part of j, with the other included coordinates integrated out."""
    diagonal, cross = _project(factor, j, factor.projections[0])
    return (diagonal, cross) if factor.slot[j] < 0 else (-1 / diagonal, -cross / diagonal)


@kernel
def flip(
    factor: CholeskyFactor,
    j: int,
    precision: float,
    linear: float,
    values: np.ndarray,
    value: float,
) -> None:
    """Flip j to this value, and shift the others by their regression on it. Follows `isolate`."""
    count, regression, entering = size(factor), factor.projections[0], factor.slot[j] < 0
    if entering:
        _append(factor, j, regression, precision, linear)
    step = -value if entering else values[j] * precision
    for s in range(count - 1, -1, -1):
        later = dot(regression[s + 1 : count], factor.upper[s, s + 1 :])
        regression[s] = (regression[s] - later) * factor.upper[s, s]
        values[factor.members[s]] += step * regression[s]
    values[j] = value
    if not entering:
        _remove(factor, j)


@kernel
def follow(factor: CholeskyFactor, values: np.ndarray) -> bool:
    """Include exactly the coordinates whose value is not 0. False if those are singular."""
    for s in range(size(factor) - 1, -1, -1):
        if values[factor.members[s]] == 0:
            _remove(factor, factor.members[s])
    for j in range(len(factor.linear)):
        if factor.slot[j] < 0 and values[j] != 0:
            precision, linear = isolate(factor, j)
            if not precision > 0 or size(factor) == len(factor.members):
                return False
            _append(factor, j, factor.projections[0], precision, linear)
    return True
