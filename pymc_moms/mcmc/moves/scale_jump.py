"""The move for a selectable SD, as in ``sd * z[group]``, with its effects nearly integrated out.

Without the SD the effects follow their prior, and with it the data, so a flip that left them alone
would get in and out only through tiny values. Here each effect gets a Normal for its conditional
posterior at any SD. The SD takes a few steps on the marginal that these imply, and each effect then
keeps its quantile. The Normals depend on nothing that the move changes, so this is a surrogate
transition (Liu, 2001). The Hastings factor is the marginal at the start over that at the end, times
the Jacobian of moving the effects.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.selection import Selection, listed, log_model_ratio, make_change
from pymc_moms.mcmc.state.target import Gradients, Target, call, evaluate, settle
from pymc_moms.mcmc.state.tuning import JUMP, MoveReport, Tuning, count_attempt
from pymc_moms.numerics.acceptance import accept, normal_log_density
from pymc_moms.numerics.jit import inline, kernel, routine
from pymc_moms.numerics.vectors import copy

STEPS = 8
WIDENING = 1.5
"""How much wider the proposal is than the SD's own posterior."""


@kernel
def _find_followers(target: Target, hierarchy: Hierarchy, parameter: int, usual: float) -> int:
    """List the effects that this SD multiplies, and return their number."""
    position, location_scale, count = hierarchy.parameters[parameter], hierarchy.location_scale, 0
    target.trial[position] = 0.5 * usual
    worked = call(hierarchy.function)
    copy(location_scale[3], location_scale[1])
    target.trial[position] = usual
    if worked and call(hierarchy.function):
        for at in listed(hierarchy.members, parameter):
            entry = hierarchy.members[at]
            effect = hierarchy.effects[entry]
            free = effect >= len(target.slabs) and not target.frozen[effect]
            if free and location_scale[1, entry] != location_scale[3, entry]:
                hierarchy.followers[count] = effect
                count += 1
    return count


@kernel
def _fit_normals(
    target: Target, gradients: Gradients, followers: np.ndarray, fit: np.ndarray
) -> bool:
    """Fill `fit` with each effect's slope at 0 and its precision, at the SD in `trial`."""
    worked = True
    for side in range(2):
        for effect in followers:
            target.trial[effect] = 2.0 * side - 1
        worked &= call(gradients.rest_function)
        for i, effect in enumerate(followers):
            fit[side, i] = gradients.results[0, effect]
    for i in range(len(followers)):
        fit[0, i], fit[1, i] = 0.5 * (fit[0, i] + fit[1, i]), 0.5 * (fit[0, i] - fit[1, i])
    return worked


@inline
def _normal(fits: np.ndarray, i: int, ratio: float) -> tuple[float, float]:
    """An effect's mean and precision at `ratio` times the usual SD. Exact for Normal data."""
    precision = fits[1, i] + ratio**2 * max(fits[3, i] - fits[1, i], 0.0)
    return (fits[0, i] + ratio * (fits[2, i] - fits[0, i])) / precision, precision


@kernel
def _log_marginal(target: Target, fits: np.ndarray, count: int, j: int, usual: float) -> float:
    """The approximate log marginal density of the SD in `trial`, without the prior over models."""
    total = target.slabs[j] if call(target.slab_function) else -math.inf
    if total > -math.inf:
        for i in range(count):
            mean, precision = _normal(fits, i, target.trial[j] / usual)
            total += 0.5 * (precision * mean**2 - math.log(precision))
    return total


@kernel
def _move_followers(
    target: Target, followers: np.ndarray, fits: np.ndarray, j: int, usual: float
) -> float:
    """Keep each effect's quantile as the SD goes from `point` to `trial`. Returns log Jacobian."""
    log_jacobian = 0.0
    for i, effect in enumerate(followers):
        mean, precision = _normal(fits, i, target.point[j] / usual)
        new_mean, new_precision = _normal(fits, i, target.trial[j] / usual)
        stretch = math.sqrt(precision / new_precision)
        target.trial[effect] = new_mean + stretch * (target.point[effect] - mean)
        log_jacobian += math.log(stretch)
    return log_jacobian


@kernel
def _propose_sd(
    target: Target,
    fits: np.ndarray,
    count: int,
    j: int,
    knots: np.ndarray,
    log_odds: float,
    rng: np.random.Generator,
) -> float:
    """Propose an SD in `trial`, by independence Metropolis steps. Returns the marginal's gain."""
    usual, width = knots[1, j], WIDENING * (knots[2, j] - knots[1, j])
    value, start, log_marginal, log_weight = target.point[j], 0.0, 0.0, 0.0
    for step in range(STEPS + 1):
        proposal = value
        if step > 0:
            proposal = usual + width * rng.standard_normal() if rng.random() < 0.6 else 0.0
        target.trial[j] = proposal
        found = _log_marginal(target, fits, count, j, usual)
        # Against the point mass and Lebesgue measure, with the prior of being in taken as 1.
        log_proposal = math.log(0.6) + normal_log_density(proposal, usual, width)
        new_log_weight = found - (log_proposal if proposal != 0 else math.log(0.4) + log_odds)
        if step == 0 or accept(new_log_weight - log_weight, False, rng):
            value, log_marginal, log_weight = proposal, found, new_log_weight
        start = found if step == 0 else start
    target.trial[j] = value
    return log_marginal - start


@routine
def scale_jump(
    target: Target,
    selection: Selection,
    gradients: Gradients,
    hierarchy: Hierarchy,
    knots: np.ndarray,
    tuning: Tuning,
    report: MoveReport,
    rng: np.random.Generator,
) -> None:
    """Try one jump of each selectable SD. `knots` say where it usually lies when it is not 0."""
    for parameter, term in hierarchy.selectable:
        j, fits = hierarchy.parameters[parameter], hierarchy.fits
        selection.change[0] = term
        log_ratio, changed = log_model_ratio(target.gram, selection, 1)
        inside, usual = selection.included[term], knots[1, j]
        if target.frozen[j] or not (inside or log_ratio > -math.inf):
            continue
        count = _find_followers(target, hierarchy, parameter, usual)
        followers = hierarchy.followers[:count]
        worked = count > 0 and _fit_normals(target, gradients, followers, fits[2:])
        target.trial[j] = 0.0
        accepted = False
        if worked and _fit_normals(target, gradients, followers, fits[:2]):
            log_odds = -log_ratio if inside else log_ratio
            gain = _propose_sd(target, fits, count, j, knots, log_odds, rng)
            if target.trial[j] != target.point[j]:
                log_jacobian = _move_followers(target, followers, fits, j, usual)
                accepted = accept(evaluate(target) + log_jacobian - gain, tuning.barker, rng)
                count_attempt(report, JUMP, accepted)
        settle(target, accepted)
        if inside != (target.point[j] != 0):
            make_change(target.gram, selection, 1, changed)
