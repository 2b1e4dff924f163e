"""The latent Gaussian approximation: a Normal for all effects together, at any of their scales.

The *field* is the effects of all levels, and the other location parameters. It is written as y, in
which non-centred effects are multiplied by their SD, and steps that the model sums are summed. The
*border* is all else that NUTS moves: the selectable values, and the scales that have no part here.
Given the border and the `scales`, y has about the precision

    P = H₀ + w H₁ + R' diag(1 / sd²) R.

R y gives each effect's distance from its prior location, and sd is its prior SD. The rest is what
warm-up measured, where w follows the scale of the errors. P is sparse for nested levels and for
random walks. Its Cholesky factor is computed anew whenever a scale changes, and serves as the mass
matrix of NUTS. It depends on nothing that NUTS moves, so an error costs speed, never correctness.

Selectable SDs are scales too, with an SD of 0 taken as `LEAST_SD`. Effects that are correlated
before they are multiplied add to P what their precision matrix has beyond the identity.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics, Whitening
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.target import Target, call
from pymc_moms.numerics.jit import inline, kernel, routine
from pymc_moms.numerics.sparse_cholesky import factorize, solve, solve_transposed
from pymc_moms.numerics.vectors import combine, copy, dot

LEAST_SD = 1e-100
# Rows of `Latent.by_entry`: the first two are fixed.
UNIT_PRECISION, CENTRED, PRECISION, LOCATION, PULL = range(5)
# Rows of `Latent.shape`. From `ROOT` on, they are the Cholesky factor of a covariance.
POWERS, ORIGINS, CENTRES, ROOT = range(4)
# Entries of `Latent.numbers`: log w is `POWER` times the last scale's distance from `USUAL`.
POWER, USUAL, WEIGHT, SHEARED = range(4)

TERM = np.dtype([("to", np.uint32), ("entry", np.uint32), ("factor", float)])
"""A sparse matrix with a column for each entry of `Hierarchy` is an array of these."""
PAIR = np.dtype([(name, np.uint32) for name in ("to", "first", "second", "place")])
"""Two correlated entries, with their slot in P and their place in `Hierarchy.precisions`."""


class Latent(NamedTuple):
    """The parts of P. The field's positions are `Metric.diagonal`, and the border's `dense`."""

    scales: np.ndarray = np.zeros(0, np.int64)
    """The positions of the scales on which P depends."""
    shape: np.ndarray = np.zeros((0, 0))
    """Their posterior: ``expm1(power * (x − origin)) / power`` has these centres and this root."""
    multiplied: np.ndarray = np.zeros(0, TERM)
    """The members of the field that are non-centred, with their entries."""
    curvature: np.ndarray = np.zeros((0, 0))
    """Two rows: H₀ and H₁, laid out as the factor is."""
    products: np.ndarray = np.zeros(0, TERM)
    """What each effect's prior precision adds to those."""
    distances: np.ndarray = np.zeros(0, TERM)
    """R', within the field."""
    border_distances: np.ndarray = np.zeros((0, 0))
    """R', by member of the border."""
    border_curvature: np.ndarray = np.zeros((0, 0, 0))
    """The rows of H₀ and H₁ for the border, and then one for the linear term of the log density."""
    pairs: np.ndarray = np.zeros(0, PAIR)
    sds: np.ndarray = np.zeros((0, 2), np.int64)
    """A row for each selectable SD: its position, and its term. None is among `scales`."""
    held: np.ndarray = np.zeros((0, 2), bool)
    """Whether each was frozen and locked before `hold_sds`."""
    precisions: np.ndarray = np.zeros(0)
    """Those for which P was last factorized."""
    by_entry: np.ndarray = np.zeros((0, 0))
    numbers: np.ndarray = np.zeros(0)
    ellipse: np.ndarray = np.zeros((0, 0))
    work: np.ndarray = np.zeros((0, 0))
    """With the five above, one chain's own. It has four rows more than the border has members."""


@routine
def unwhiten(whitening: Whitening, vector: np.ndarray, transposed: bool) -> None:
    """Turn standard Normal coordinates into the field; or, `transposed`, a gradient back."""
    differences, multiplier = whitening.differences, whitening.multiplier
    if not transposed:
        solve_transposed(whitening.factor, vector)
        for k in range(len(differences) - 1, -1, -1):
            vector[differences[k, 0]] -= vector[differences[k, 1]]
    for i in range(len(multiplier)):
        vector[i] *= multiplier[i]
    if transposed:
        for k in range(len(differences)):
            vector[differences[k, 1]] -= vector[differences[k, 0]]
        solve(whitening.factor, vector)


@inline
def add_product(out: np.ndarray, matrix: np.ndarray, by_entry: np.ndarray) -> None:
    """Add to `out` the product of an array of `TERM` with a vector."""
    for term in matrix:
        out[term.to] += term.factor * by_entry[term.entry]


@kernel
def approximate(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> None:
    """Factorize P at the scales in `trial`, and set the field there to 0."""
    for position in dynamics.metric.diagonal:
        target.trial[position] = 0.0
    call(hierarchy.function)
    table, by_entry, numbers = hierarchy.location_scale, latent.by_entry, latent.numbers
    error_scale = target.trial[latent.scales[-1]] if numbers[POWER] != 0 else 0.0
    weight = math.exp(numbers[POWER] * (error_scale - numbers[USUAL]))
    changed = weight != numbers[WEIGHT]
    for place, value in enumerate(hierarchy.precisions):
        changed |= value != latent.precisions[place]
        latent.precisions[place] = value
    for entry in range(table.shape[1]):
        scale = table[1, entry] if abs(table[1, entry]) > LEAST_SD else LEAST_SD
        scale = table[1, entry] = scale if abs(scale) < 1 / LEAST_SD else 1 / LEAST_SD
        centred, inverse = by_entry[CENTRED, entry] > 0, 1 / scale
        precision = by_entry[UNIT_PRECISION, entry] * (inverse if centred else scale) ** 2
        changed |= precision != by_entry[PRECISION, entry]
        by_entry[PRECISION, entry] = precision
        by_entry[LOCATION, entry] = table[0, entry] * (1.0 if centred else inverse)
    multiplier, factor = dynamics.whitening.multiplier, dynamics.whitening.factor
    for term in latent.multiplied:
        changed |= multiplier[term.to] != table[1, term.entry]
        multiplier[term.to] = table[1, term.entry]
    if changed:
        numbers[WEIGHT], numbers[SHEARED] = weight, 0.0
        combine(factor.values, latent.curvature[0], -weight, latent.curvature[1])
        add_product(factor.values, latent.products, by_entry[PRECISION])
        for pair in latent.pairs:
            excess = latent.precisions[pair.place] - (pair.first == pair.second)
            factor.values[pair.to] += excess * table[1, pair.first] * table[1, pair.second]
        factorize(factor)


@kernel
def whitened_row(
    latent: Latent, whitening: Whitening, row: np.ndarray, by_entry: np.ndarray
) -> None:
    """Add R' diag(1 / sd²) `by_entry` to `row`, and multiply the sum by the inverse of L."""
    pull = latent.by_entry[PULL]
    for entry in range(len(pull)):
        pull[entry] = latent.by_entry[PRECISION, entry] * by_entry[entry]
    add_product(row, latent.distances, pull)
    solve(whitening.factor, row)


@routine
def follow_scales(
    target: Target,
    latent: Latent,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    rng: np.random.Generator,
) -> None:
    """Fit the mass matrix and the shear to the present scales. The point stays as it is."""
    approximate(target, latent, dynamics, hierarchy)
    copy(target.trial, target.point)
    if latent.numbers[SHEARED]:
        return
    metric, whitening, weight = dynamics.metric, dynamics.whitening, latent.numbers[WEIGHT]
    size, vector, curvature = len(metric.diagonal), whitening.work, latent.border_curvature
    for j in range(len(metric.dense)):
        row, fixed, weighted = latent.work[j], curvature[0, j], curvature[1, j]
        combine(row, fixed, -weight, weighted)
        whitened_row(latent, whitening, row, latent.border_distances[j])
        for i in range(j + 1):  # The Schur complement of P.
            total = fixed[size + i] + weight * weighted[size + i] - dot(row, latent.work[i])
            total += dot(latent.by_entry[PULL], latent.border_distances[i])
            metric.precision[i, j] = metric.precision[j, i] = total
        metric.precision[j, j] = abs(metric.precision[j, j])
        copy(vector, row)
        unwhiten(whitening, vector, False)
        for i, position in enumerate(metric.diagonal):
            metric.shear[j, position - len(metric.breaks)] = -vector[i]
    latent.numbers[SHEARED], dynamics.moving[-1] = 1.0, 0
