"""Update the scales of coupled effects, with all the effects nearly integrated out.

Under the Normal of `state.latent`, the field is m + L'⁻¹u with u standard Normal, where the mean m
and the factor L depend on the scales. The scales move while u stays as it is. If the Normal is
right, u is independent of the scales, and so this samples their marginal posterior. The target is
the true density, times the Jacobian of the map from u to the field.

Each update is a generalized elliptical slice (Nishihara, Murray and Adams, 2014). Warm-up fits a t
distribution to the scales, after a Box-Cox transformation has taken out their skew. The update
slices the target's ratio to that t along an ellipse, and needs no Hastings factor.
"""

import math

import numpy as np

from pymc_moms.mcmc.moves.interweave import MOST_SHRINKINGS, log_density
from pymc_moms.mcmc.state.dynamics import Dynamics, Whitening
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.latent import (
    CENTRES,
    LOCATION,
    ORIGINS,
    POWERS,
    ROOT,
    WEIGHT,
    Latent,
    approximate,
    unwhiten,
    whitened_row,
)
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import kernel, routine
from pymc_moms.numerics.sparse_cholesky import multiply_transposed
from pymc_moms.numerics.vectors import combine, copy, dot, subtract

UPDATES = 3
FREEDOM = 5
"""The degrees of freedom of the t distribution."""
# The last rows of `Latent.work`: the linear terms that go with H₀ and H₁, L'm, and u.
_FIXED, _WEIGHTED, _MEAN, _WHITE = range(-4, 0)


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
def _whiten(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> float:
    """Compute u at the present point. Returns the log Jacobian."""
    metric, whitening, white = dynamics.metric, dynamics.whitening, latent.work[_WHITE]
    for part in range(2):
        rows = latent.border_curvature[part]
        copy(latent.work[_FIXED + part], rows[-1])
        for j, position in enumerate(metric.dense):
            subtract(latent.work[_FIXED + part], target.point[position], rows[j])
    log_jacobian = _fit_normal(target, latent, dynamics, hierarchy)
    for i, position in enumerate(metric.diagonal):
        white[i] = target.point[position] / whitening.multiplier[i]
    for k in range(len(whitening.differences)):
        white[whitening.differences[k, 0]] += white[whitening.differences[k, 1]]
    multiply_transposed(whitening.factor, white)
    subtract(white, 1.0, latent.work[_MEAN])
    return log_jacobian


@kernel
def _move_field(target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy) -> float:
    """Move the field in `trial` to go with its scales and with u. Returns the log Jacobian."""
    log_jacobian, field = _fit_normal(target, latent, dynamics, hierarchy), dynamics.whitening.work
    combine(field, latent.work[_MEAN], -1.0, latent.work[_WHITE])
    unwhiten(dynamics.whitening, field, False)
    for i, position in enumerate(dynamics.metric.diagonal):
        target.trial[position] = field[i]
    return log_jacobian if log_jacobian < math.inf else -math.inf


@kernel
def _draw_ellipse(target: Target, latent: Latent, rng: np.random.Generator) -> None:
    """Set the axes of an ellipse, in units of the t: the present scales, and a draw."""
    shape, here, other = latent.shape, latent.ellipse[0], latent.ellipse[1]
    for k, position in enumerate(latent.scales):
        power, root = shape[POWERS, k], shape[ROOT + k]
        bent = math.expm1(power * (target.point[position] - shape[ORIGINS, k])) / power
        here[k] = (bent - shape[CENTRES, k] - dot(here[:k], root)) / root[k]
    chi_squared = 0.0
    for _ in range(FREEDOM + len(here)):
        chi_squared += rng.standard_normal() ** 2
    sd = math.sqrt((FREEDOM + dot(here, here)) / chi_squared)
    for k in range(len(here)):
        other[k] = sd * rng.standard_normal()


@kernel
def _move_scales(target: Target, latent: Latent, angle: float) -> float:
    """Put the scales of `trial` on the ellipse. Returns their log density under the t, or NaN."""
    shape, ellipse, moved = latent.shape, latent.ellipse, latent.ellipse[2]
    log_jacobian, cosine, sine = 0.0, math.cos(angle), math.sin(angle)
    for k, position in enumerate(latent.scales):
        moved[k] = ellipse[0, k] * cosine + ellipse[1, k] * sine
        bent = shape[CENTRES, k] + dot(moved[: k + 1], shape[ROOT + k])
        log_slope = math.log1p(shape[POWERS, k] * bent)
        target.trial[position] = shape[ORIGINS, k] + log_slope / shape[POWERS, k]
        log_jacobian += log_slope
    return log_jacobian - 0.5 * (FREEDOM + len(moved)) * math.log(FREEDOM + dot(moved, moved))


@routine
def marginal_scales(
    target: Target,
    latent: Latent,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    rng: np.random.Generator,
) -> None:
    """Update the scales a few times. It leaves `target.evaluated` stale, as NUTS does."""
    current = log_density(target, dynamics.gradients)
    current += _whiten(target, latent, dynamics, hierarchy)
    for _ in range(UPDATES):
        _draw_ellipse(target, latent, rng)
        level = current - _move_scales(target, latent, 0.0) + math.log(rng.random())
        angle = right = 2 * math.pi * rng.random()
        left = right - 2 * math.pi
        for _ in range(MOST_SHRINKINGS):
            log_t = _move_scales(target, latent, angle)
            if log_t > -math.inf:
                found = _move_field(target, latent, dynamics, hierarchy)
                found += log_density(target, dynamics.gradients)
                if found - log_t > level:
                    copy(target.point, target.trial)
                    current = found
                    break
            left, right = (angle, right) if angle < 0 else (left, angle)
            angle = left + (right - left) * rng.random()
        copy(target.trial, target.point)
