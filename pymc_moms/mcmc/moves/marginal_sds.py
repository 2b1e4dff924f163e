"""Switch and update selectable SDs, with all the effects nearly integrated out.

As in `marginal_scales`, the field keeps its standard Normal coordinates while an SD changes, and
the target is the true density times the Jacobian of that map. So nested effects take over from a
level that leaves. An SD that is in proposes 0, and one that is out a log-logistic value, whose
density is the Hastings factor. One that is then in gets a slice update of its log (Neal, 2003).
"""

import math

import numpy as np

from pymc_moms.mcmc.moves.interweave import MOST_SHRINKINGS, log_density
from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.latent import Latent
from pymc_moms.mcmc.state.selection import Selection, log_model_ratio, make_change
from pymc_moms.mcmc.state.surrogate import Surrogate
from pymc_moms.mcmc.state.target import Target
from pymc_moms.mcmc.state.tuning import JUMP, MoveReport, Tuning, count_attempt
from pymc_moms.mcmc.state.whitened import move_field, whiten
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import inline, kernel, routine
from pymc_moms.numerics.vectors import copy

NARROWEST, WIDEST = 0.3, 0.8
"""The range of the proposal's scale, which follows the SD's coefficient of variation."""
SLICE = 6.0
"""The width of a slice, in units of that scale."""


@inline
def _log_proposal(sd: float, usual: float, width: float) -> float:
    """The log density of the log-logistic distribution with the median `usual`."""
    distance = abs(math.log(sd / usual)) / width
    return -distance - 2 * math.log1p(math.exp(-distance)) - math.log(width * sd)


@kernel
def _try_sd(
    target: Target, latent: Latent, dynamics: Dynamics, hierarchy: Hierarchy, j: int, sd: float
) -> float:
    """Give `trial` this SD at position j, and the field that goes with it. Returns the target."""
    target.trial[j] = sd
    log_jacobian = move_field(target, latent, dynamics, hierarchy)
    return log_jacobian + log_density(target, dynamics.gradients)


@kernel
def _slice(
    target: Target,
    latent: Latent,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    j: int,
    width: float,
    current: float,
    rng: np.random.Generator,
) -> float:
    """Update the logarithm of an SD that is in. Returns the target at the new `point`."""
    level, left = current + math.log(rng.random()), -width * rng.random()
    right = left + width
    for _ in range(MOST_SHRINKINGS):
        step = left + (right - left) * rng.random()
        found = _try_sd(target, latent, dynamics, hierarchy, j, target.point[j] * math.exp(step))
        if found + step > level:
            copy(target.point, target.trial)
            return found
        left, right = (step, right) if step < 0 else (left, step)
    return current


@routine
def marginal_sds(
    target: Target,
    selection: Selection,
    latent: Latent,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    knots: np.ndarray,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try to switch each SD, and update it. It leaves `target.evaluated` stale, as NUTS does."""
    current = log_density(target, dynamics.gradients)
    current += whiten(target, latent, dynamics, hierarchy)
    for j, term in latent.sds:
        if target.frozen[j]:
            continue
        usual, old = knots[1, j], target.point[j]
        width = min(max(knots[2, j] / usual - 1, NARROWEST), WIDEST)
        selection.change[0] = term
        log_ratio, changed = log_model_ratio(target.gram, selection, 1)
        if tuning.between_models and log_ratio > -math.inf:
            new = 0.0 if old != 0 else usual * (1 / rng.random() - 1) ** width
            hastings = _log_proposal(old + new, usual, width) * (1 if old != 0 else -1)
            found = _try_sd(target, latent, dynamics, hierarchy, j, new)
            accepted = accept(log_ratio + hastings + found - current, tuning.barker, rng)
            count_attempt(report, JUMP, accepted)
            if accepted:
                copy(target.point, target.trial)
                make_change(target.gram, selection, 1, changed)
                current = found
        if target.point[j] != 0:
            current = _slice(target, latent, dynamics, hierarchy, j, SLICE * width, current, rng)
        target.trial[j] = target.point[j]
    copy(target.trial, target.point)


@routine
def hold_sds(
    target: Target,
    selection: Selection,
    surrogate: Surrogate,
    latent: Latent,
    rng: np.random.Generator,
) -> None:
    """Keep the informed moves from changing the SDs, on which their shear depends."""
    for k, (j, term) in enumerate(latent.sds):
        latent.held[k, 0], latent.held[k, 1] = target.frozen[j], selection.locked[term]
        target.frozen[j] = selection.locked[term] = True
        surrogate.approximation.reference[j] = target.point[j]


@routine
def release_sds(
    target: Target, selection: Selection, latent: Latent, rng: np.random.Generator
) -> None:
    """Undo `hold_sds`."""
    for k, (j, term) in enumerate(latent.sds):
        target.frozen[j], selection.locked[term] = latent.held[k, 0], latent.held[k, 1]
