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
from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.latent import CENTRES, ORIGINS, POWERS, ROOT, Latent
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.whitened import move_field, whiten
from pymc_moms.numerics.jit import kernel, routine
from pymc_moms.numerics.vectors import copy, dot

UPDATES = 3
FREEDOM = 5
"""The degrees of freedom of the t distribution."""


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
    current += whiten(target, latent, dynamics, hierarchy)
    for _ in range(UPDATES):
        _draw_ellipse(target, latent, rng)
        level = current - _move_scales(target, latent, 0.0) + math.log(rng.random())
        angle = right = 2 * math.pi * rng.random()
        left = right - 2 * math.pi
        for _ in range(MOST_SHRINKINGS):
            log_t = _move_scales(target, latent, angle)
            if log_t > -math.inf:
                found = move_field(target, latent, dynamics, hierarchy)
                found += log_density(target, dynamics.gradients)
                if found - log_t > level:
                    copy(target.point, target.trial)
                    current = found
                    break
            left, right = (angle, right) if angle < 0 else (left, angle)
            angle = left + (right - left) * rng.random()
        copy(target.trial, target.point)
