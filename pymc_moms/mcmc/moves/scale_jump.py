"""The move for a selectable SD, as in ``sd * z[group]``, with its effects nearly integrated out.

Without the SD the effects follow their prior, and with it the data, so a flip that left them alone
would get in and out only through tiny values. Here each effect gets a Normal for its conditional
posterior at any SD. The SD takes a few steps on the marginal that these imply, and each effect then
keeps its quantile. The Normals depend on nothing that the move changes, and one likelihood corrects
their error, as in `excursion`.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.dynamics import Dynamics
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.selection import Selection, listed
from pymc_moms.mcmc.state.target import Target, call, evaluate, make_change, price_change, settle
from pymc_moms.mcmc.state.tuning import JUMP, Report, Tuning, note
from pymc_moms.numerics.acceptance import accept, normal_log_density
from pymc_moms.numerics.jit import inline, kernel
from pymc_moms.numerics.vectors import copy

STEPS = 8
WIDENING = 1.5
"""Of the proposal, over the SD's own posterior."""


@kernel
def _find_followers(target: Target, hierarchy: Hierarchy, parameter: int, usual: float) -> int:
    """List the effects that this SD multiplies, and return their number."""
    position, standard, count = hierarchy.parameters[parameter], hierarchy.standard, 0
    target.trial[position] = 0.5 * usual
    worked = call(hierarchy.function)
    copy(standard[3], standard[1])
    target.trial[position] = usual
    if worked and call(hierarchy.function):
        for at in listed(hierarchy.members, parameter):
            entry = hierarchy.members[at]
            effect = hierarchy.effects[entry]
            free = effect >= len(target.slabs) and not target.frozen[effect]
            if free and standard[1, entry] != standard[3, entry]:
                hierarchy.followers[count] = effect
                count += 1
    return count


@kernel
def _fit(target: Target, dynamics: Dynamics, followers: np.ndarray, fit: np.ndarray) -> bool:
    """Two rows: each effect's slope at 0, and its precision, at the SD in `trial`."""
    worked = True
    for side in range(2):
        for effect in followers:
            target.trial[effect] = 2.0 * side - 1
        worked &= call(dynamics.rest_function)
        for i, effect in enumerate(followers):
            fit[side, i] = dynamics.results[0, effect]
    for i in range(len(followers)):
        fit[0, i], fit[1, i] = 0.5 * (fit[0, i] + fit[1, i]), 0.5 * (fit[0, i] - fit[1, i])
    return worked


@inline
def _normal(fits: np.ndarray, i: int, ratio: float) -> tuple[float, float]:
    """An effect's mean and precision at so many usual SDs. Exact for a Normal likelihood."""
    precision = fits[1, i] + ratio**2 * max(fits[3, i] - fits[1, i], 0.0)
    return (fits[0, i] + ratio * (fits[2, i] - fits[0, i])) / precision, precision


@kernel
def _marginal(target: Target, fits: np.ndarray, count: int, j: int, usual: float) -> float:
    """The log density of the SD in `trial`, without the model's prior."""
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
    """From the SD in `point` to that in `trial`. Returns the log Jacobian."""
    log_jacobian = 0.0
    for i, effect in enumerate(followers):
        mean, precision = _normal(fits, i, target.point[j] / usual)
        new_mean, new_precision = _normal(fits, i, target.trial[j] / usual)
        stretch = math.sqrt(precision / new_precision)
        target.trial[effect] = new_mean + stretch * (target.point[effect] - mean)
        log_jacobian += math.log(stretch)
    return log_jacobian


@kernel
def _wander(
    target: Target,
    fits: np.ndarray,
    count: int,
    j: int,
    knots: np.ndarray,
    log_odds: float,
    rng: np.random.Generator,
) -> float:
    """Leave in `trial` the end of a few independent proposals. Returns the marginal's gain."""
    usual, width = knots[1, j], WIDENING * (knots[2, j] - knots[1, j])
    value, start, height, weight = target.point[j], 0.0, 0.0, 0.0
    for step in range(STEPS + 1):
        proposal = value
        if step > 0:
            proposal = usual + width * rng.standard_normal() if rng.random() < 0.6 else 0.0
        target.trial[j] = proposal
        found = _marginal(target, fits, count, j, usual)
        # Against the point mass and Lebesgue measure, with the prior of being in taken as 1.
        share = math.log(0.6) + normal_log_density(proposal, usual, width)
        ratio = found - (share if proposal != 0 else math.log(0.4) + log_odds)
        if step == 0 or accept(ratio - weight, False, rng):
            value, height, weight = proposal, found, ratio
        start = found if step == 0 else start
    target.trial[j] = value
    return height - start


@kernel
def scale_jump(
    target: Target,
    selection: Selection,
    dynamics: Dynamics,
    hierarchy: Hierarchy,
    knots: np.ndarray,
    tuning: Tuning,
    report: Report,
    rng: np.random.Generator,
) -> None:
    """`knots` are the surrogate's: they say where each SD lies when it is not 0."""
    for parameter, term in hierarchy.selectable:
        j, fits = hierarchy.parameters[parameter], hierarchy.fits
        selection.change[0] = term
        log_ratio, changed = price_change(target.gram, selection, 1)
        inside, usual = selection.included[term], knots[1, j]
        if target.frozen[j] or not (inside or log_ratio > -math.inf):
            continue
        count = _find_followers(target, hierarchy, parameter, usual)
        followers = hierarchy.followers[:count]
        worked = count > 0 and _fit(target, dynamics, followers, fits[2:])
        target.trial[j] = 0.0
        accepted = False
        if worked and _fit(target, dynamics, followers, fits[:2]):
            gain = _wander(target, fits, count, j, knots, -log_ratio if inside else log_ratio, rng)
            if target.trial[j] != target.point[j]:
                log_jacobian = _move_followers(target, followers, fits, j, usual)
                accepted = accept(evaluate(target) + log_jacobian - gain, tuning.barker, rng)
                note(report, JUMP, accepted)
        settle(target, accepted)
        if inside != (target.point[j] != 0):
            make_change(target.gram, selection, 1, changed)
