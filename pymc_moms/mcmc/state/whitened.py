"""The field of `state.latent` in standard Normal coordinates u, and back: it is m + L'⁻¹u.

The mean m and the factor L depend on the scales. If the Normal is right, u is independent of them.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics, Whitening
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.latent import (
    LOCATION,
    WEIGHT,
    Latent,
    approximate,
    unwhiten,
    whitened_row,
)
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import entry, kernel
from pymc_moms.numerics.sparse_cholesky import multiply_transposed
from pymc_moms.numerics.vectors import combine, copy, subtract

# The last rows of `Latent.work`: the linear terms that go with H₀ and H₁, L'm, and u.
_FIXED, _WEIGHTED, _MEAN, WHITE = range(-4, 0)


@kernel
def _log_jacobian(whitening: Whitening) -> float:
    """Of the map from u to the field. It takes logarithms only when the product is extreme."""
    total, product = 0.0, 1.0
    for i, multiplier in enumerate(whitening.multiplier):
        product *= abs(multiplier) * whitening.factor.values[whitening.factor.starts[i]]
        if not 1e-50 < product < 1e50:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def _fit_normal(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> float:
    """Compute L and L'm at the scales in `trial`. Returns the log Jacobian."""
    approximate(target, latent, dynamics, hierarchy)
    mean = latent.work[_MEAN]
    combine(mean, latent.work[_FIXED], -latent.numbers[WEIGHT], latent.work[_WEIGHTED])
    whitened_row(latent, dynamics.whitening, mean, latent.by_entry[LOCATION])
    return _log_jacobian(dynamics.whitening)


@kernel
def read_border(target: Target, latent: Latent, dynamics: Dynamics) -> None:
    """Compute the linear terms of the field's log density, at the border in `trial`."""
    for part in range(2):
        rows = latent.border_curvature[part]
        copy(latent.work[_FIXED + part], rows[-1])
        for j, position in enumerate(dynamics.metric.dense):
            subtract(latent.work[_FIXED + part], target.trial[position], rows[j])


@kernel
def whiten(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> float:
    """Compute u at the present point, which `trial` must equal. Returns the log Jacobian."""
    metric, whitening, white = dynamics.metric, dynamics.whitening, latent.work[WHITE]
    read_border(target, latent, dynamics)
    log_jacobian = _fit_normal(target, latent, dynamics, hierarchy)
    for i, position in enumerate(metric.diagonal):
        white[i] = target.point[position] / whitening.multiplier[i]
    for k in range(len(whitening.differences)):
        white[whitening.differences[k, 0]] += white[whitening.differences[k, 1]]
    multiply_transposed(whitening.factor, white)
    subtract(white, 1.0, latent.work[_MEAN])
    return log_jacobian


@kernel
def move_field(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> float:
    """Move the field in `trial` to go with its scales and with u. Returns the log Jacobian."""
    log_jacobian, field = _fit_normal(target, latent, dynamics, hierarchy), dynamics.whitening.work
    combine(field, latent.work[_MEAN], -1.0, latent.work[WHITE])
    unwhiten(dynamics.whitening, field, False)
    for i, position in enumerate(dynamics.metric.diagonal):
        target.trial[position] = field[i]
    return log_jacobian if log_jacobian < math.inf else -math.inf


@entry
def whiten_points(
    parts: tuple[Target, Latent, Dynamics, Hierarchy], points: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """Put u in the place of each point's field, and convert the field's part of its gradient.

    `gradients` may have no rows. Returns the log Jacobians of the way back.
    """
    target, latent, dynamics, hierarchy = parts
    field, log_jacobians = dynamics.metric.diagonal, np.zeros(len(points))
    for row in range(len(points)):
        copy(target.point, points[row])
        copy(target.trial, points[row])
        log_jacobians[row] = whiten(target, latent, dynamics, hierarchy)
        for i, position in enumerate(field):
            points[row, position] = latent.work[WHITE, i]
        if len(gradients):
            slopes = dynamics.whitening.work
            for i, position in enumerate(field):
                slopes[i] = gradients[row, position]
            unwhiten(dynamics.whitening, slopes, True)
            for i, position in enumerate(field):
                gradients[row, position] = slopes[i]
    return log_jacobians


@entry
def restore_points(
    parts: tuple[Target, Latent, Dynamics, Hierarchy], points: np.ndarray
) -> np.ndarray:
    """The inverse of `whiten_points`. Returns the log Jacobians."""
    target, latent, dynamics, hierarchy = parts
    log_jacobians = np.zeros(len(points))
    for row in range(len(points)):
        copy(target.trial, points[row])
        for i, position in enumerate(dynamics.metric.diagonal):
            latent.work[WHITE, i] = points[row, position]
        read_border(target, latent, dynamics)
        log_jacobians[row] = move_field(target, latent, dynamics, hierarchy)
        copy(points[row], target.trial)
    return log_jacobians
