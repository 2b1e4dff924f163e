"""The sweep operator (Goodnight, 1979): a quadratic form solved over a changing subset.

Write G for the matrix, b for the linear part and γ for the included coordinates. After sweeping γ:

====================  ==================================  ============================
                      for j included                      for j excluded
====================  ==================================  ============================
``rows[s, j]``        entry of −Gγγ⁻¹                     entry of Gγγ⁻¹ Gγj
``diagonal[j]``       −(Gγγ⁻¹)jj                          Gjj − Gjγ Gγγ⁻¹ Gγj
``cross[j]``          the solution, (Gγγ⁻¹ bγ)j           bj − Gjγ Gγγ⁻¹ bγ
====================  ==================================  ============================

So flipping any j, in either direction, adds ``cross[j]² / diagonal[j]`` to bγ' Gγγ⁻¹ bγ and
``log |diagonal[j]|`` to log det Gγγ. A flip is evaluated in O(1) and carried out in O(pk).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.vectors import add_squares, copy, dot, subtract

SINGULAR = 1e-10
"""A column with less than this share of its squared length left depends on the included ones."""


class Tableau(NamedTuple):
    """The matrix G and the linear part b, swept on the included coordinates."""

    matrix: np.ndarray
    linear: np.ndarray
    rows: np.ndarray
    """One row for each included coordinate, and a spare one."""
    diagonal: np.ndarray
    cross: np.ndarray
    members: np.ndarray
    """The coordinate of each row."""
    slot: np.ndarray
    """The row of each coordinate, or −1. The entry after the last counts the rows in use."""
    patch: np.ndarray
    """Scratch space to evaluate a change of several coordinates."""


def new_tableau(matrix: np.ndarray, linear: np.ndarray, capacity: int, widest: int) -> Tableau:
    """A tableau for `capacity` included coordinates and changes of `widest`. Call `clear` next."""
    rows, patch = np.empty((capacity + 1, len(linear))), np.zeros((widest, widest + 1))
    diagonal, cross = np.zeros(len(linear)), np.zeros(len(linear))
    members, slot = np.zeros(capacity + 1, np.int64), np.zeros(len(linear) + 1, np.int64)
    return Tableau(matrix, linear, rows, diagonal, cross, members, slot, patch)


@inline
def size(tableau: Tableau) -> int:
    return tableau.slot[len(tableau.linear)]


@kernel
def clear(tableau: Tableau) -> None:
    """Exclude every coordinate."""
    for j in range(len(tableau.linear)):
        tableau.diagonal[j] = tableau.matrix[j, j]
        tableau.cross[j] = tableau.linear[j]
        tableau.slot[j] = -1
    tableau.slot[len(tableau.linear)] = 0


@inline
def is_singular(tableau: Tableau, j: int) -> bool:
    """Whether adding j would make the included block singular."""
    return tableau.slot[j] < 0 and not tableau.diagonal[j] > SINGULAR * tableau.matrix[j, j]


@kernel
def pivot(tableau: Tableau, j: int) -> None:
    """Include coordinate j if it is out, and exclude it if it is in."""
    rows, members, slot = tableau.rows, tableau.members, tableau.slot
    count, adding = size(tableau), slot[j] < 0
    if adding:
        row = rows[count]
        copy(row, tableau.matrix[j])
        for s in range(count):
            subtract(row, tableau.matrix[j, members[s]], rows[s])
        for s in range(count):
            row[members[s]] = rows[s, j]
    else:
        count -= 1
        row, vacated = rows[count + 1], slot[j]
        copy(row, rows[vacated])
        copy(rows[vacated], rows[count])
        members[vacated] = members[count]
        slot[members[vacated]], slot[j] = vacated, -1

    inverse, sign = 1.0 / tableau.diagonal[j], 1.0 if adding else -1.0
    for s in range(count):
        factor = rows[s, j] * inverse
        subtract(rows[s], factor, row)
        rows[s, j] = sign * factor
    solution = tableau.cross[j] * inverse
    subtract(tableau.cross, solution, row)
    add_squares(tableau.diagonal, tableau.diagonal, -inverse, row)
    for i in range(len(row)):
        row[i] *= inverse
    tableau.cross[j], tableau.diagonal[j], row[j] = sign * solution, -inverse, -inverse
    if adding:
        members[count], slot[j] = j, count
        count += 1
    slot[len(row)] = count


@inline
def _entry(tableau: Tableau, i: int, j: int) -> float:
    """An off-diagonal entry of the swept matrix."""
    if tableau.slot[i] >= 0:
        return tableau.rows[tableau.slot[i], j]
    if tableau.slot[j] >= 0:
        return tableau.rows[tableau.slot[j], i]
    entry = tableau.matrix[i, j]
    for s in range(size(tableau)):
        entry -= tableau.matrix[i, tableau.members[s]] * tableau.rows[s, j]
    return entry


@inline
def evaluate_flips(tableau: Tableau, coordinates: np.ndarray) -> tuple[float, float]:
    """What flipping these, deletions first, would add to b' G⁻¹ b and to log det G.

    Both are NaN if the result would be singular.
    """
    patch, count = tableau.patch, len(coordinates)
    for a, i in enumerate(coordinates):
        patch[a, a], patch[a, count] = tableau.diagonal[i], tableau.cross[i]
        for b in range(a + 1, count):
            patch[a, b] = _entry(tableau, i, coordinates[b])
    explained, log_determinant = 0.0, 0.0
    for a, i in enumerate(coordinates):
        if tableau.slot[i] < 0 and not patch[a, a] > SINGULAR * tableau.matrix[i, i]:
            return math.nan, math.nan
        explained += patch[a, count] ** 2 / patch[a, a]
        log_determinant += math.log(abs(patch[a, a]))
        for b in range(a + 1, count):
            factor = patch[a, b] / patch[a, a]
            for c in range(b, count + 1):
                patch[b, c] -= factor * patch[a, c]
    return explained, log_determinant


@kernel
def follow(tableau: Tableau, values: np.ndarray) -> bool:
    """Include exactly the coordinates whose value is not 0. False if those are singular."""
    for j in range(len(tableau.linear)):
        if tableau.slot[j] >= 0 and values[j] == 0:
            pivot(tableau, j)
    for j in range(len(tableau.linear)):
        if tableau.slot[j] < 0 and values[j] != 0:
            if not tableau.diagonal[j] > 0 or size(tableau) == len(tableau.members) - 1:
                return False
            pivot(tableau, j)
    return True


@kernel
def factorize(tableau: Tableau, factor: np.ndarray) -> None:
    """Fill `factor` with the lower Cholesky factor of Gγγ, in the order of the rows."""
    for s in range(size(tableau)):
        source = tableau.matrix[tableau.members[s]]
        for r in range(s + 1):
            left = source[tableau.members[r]] - dot(factor[s, :r], factor[r, :r])
            if r < s:
                factor[s, r] = left / factor[r, r]
            else:
                factor[s, s] = math.sqrt(max(left, 1e-16 * source[tableau.members[s]]))


@kernel
def draw_deviation(factor: np.ndarray, out: np.ndarray, rng: np.random.Generator) -> float:
    """Fill `out` from N(0, Gγγ⁻¹), given the Cholesky factor. Returns its squared G-norm."""
    for s in range(len(out)):
        out[s] = rng.standard_normal()
    squared_norm = dot(out, out)
    for s in range(len(out) - 1, -1, -1):
        out[s] /= factor[s, s]
        subtract(out[:s], out[s], factor[s, :s])
    return squared_norm
