"""Algorithm 1 of van den Bergh, Clyde, Raftery and Marsman: reversible jump.

The add and delete proposals are those of Forster, Gill and Overstall (2012). A new coefficient is
drawn around its least-squares value, and the others shift by their regression on its column. The
paper prints the delete map with the add map's minus sign; the inverse needs a plus.
"""

import math

import numpy as np

from pymc_moms.linear.draws import Batch
from pymc_moms.linear.samplers import state as shared
from pymc_moms.linear.samplers.state import SIGMA, TRIED, G, LinearState
from pymc_moms.numerics.acceptance import accept, normal_log_density
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.tableau import Tableau, size
from pymc_moms.numerics.vectors import copy, dot


@inline
def proposal(tableau: Tableau, j: int, full_sigma: float) -> tuple[float, float]:
    """The mean μ and SD √v of the auxiliary variable, given the model without j.

    Since X'η̂ = X'y for the full model's fit η̂, μ is j's least-squares slope in the larger model.
    """
    diagonal = tableau.diagonal[j]
    if tableau.slot[j] < 0:
        return tableau.cross[j] / diagonal, full_sigma / math.sqrt(diagonal)
    return tableau.cross[j], full_sigma * math.sqrt(-diagonal)


@inline
def jump(state: LinearState, j: int, mean: float, sd: float, normal: float, shear: float) -> float:
    """Apply the add map, or its inverse, to `trial`. Returns the log ratio of proposal densities.

    With `shear` 1 the other coefficients make room by the regression of column j on theirs; with
    0, they stay. Either way the Jacobian is 1.
    """
    tableau, adding = state.tableau, state.tableau.slot[j] < 0
    auxiliary = mean + sd * normal if adding else state.trial[j]
    step = auxiliary if adding else auxiliary / tableau.diagonal[j]
    for s in range(size(tableau)):
        state.trial[tableau.members[s]] -= shear * step * tableau.rows[s, j]
    state.trial[j] = auxiliary if adding else 0.0
    density = normal_log_density(auxiliary, mean, sd)
    return -density if adding else density


@kernel
def log_exponent_ratio(state: LinearState) -> float:
    """The change from `beta` to `trial` in −|y − Xβ|² / 2σ² − |Xβ|² / 2gσ²."""
    middle, total = state.spare, 0.0
    for j in range(len(middle)):
        middle[j] = 0.5 * (state.beta[j] + state.trial[j])
    for j in range(len(middle)):
        if state.trial[j] != state.beta[j]:
            fitted = dot(state.tableau.matrix[j], middle)
            gradient = (state.tableau.linear[j] - fitted) - fitted / state.scalars[G]
            total += (state.trial[j] - state.beta[j]) * gradient
    return total / state.scalars[SIGMA] ** 2


@kernel
def _sweep(state: LinearState, full_sigma: float, swaps: int, rng: np.random.Generator) -> None:
    """Propose a jump for each term, and accept or reject by Metropolis-Hastings."""
    sigma = full_sigma if full_sigma > 0 else state.scalars[SIGMA]
    for turn in range(2 * len(state.selection.included) + swaps):
        count = shared.propose_change(state.selection, turn, rng)
        log_ratio, changed = shared.prepare_change(state, count)
        positions = state.selection.changed[:changed]
        log_ratio += shared.log_normalizer_ratio(state, positions)
        if not log_ratio > -math.inf:
            continue
        copy(state.trial, state.beta)
        for i, j in enumerate(positions):  # Several columns jump one after another.
            mean, sd = proposal(state.tableau, j, sigma)
            log_ratio += jump(state, j, mean, sd, rng.standard_normal(), 1.0)
            if i < changed - 1:
                shared.flip_column(state, j)
        state.scalars[TRIED] += 1
        if accept(log_ratio + log_exponent_ratio(state), False, rng):
            copy(state.beta, state.trial)
            shared.make_change(state, count, positions[changed - 1 :])
        else:
            for i in range(changed - 2, -1, -1):
                shared.flip_column(state, positions[i])
            shared.limit_rounding(state)


@entry
def run(
    state: LinearState,
    full_sigma: float,
    swaps: int,
    sweeps: int,
    batch: Batch,
    rng: np.random.Generator,
) -> None:
    """Fill the batch with draws. `full_sigma` is σ̂ under the full model, or 0 if there is none."""
    for draw in range(len(batch.beta)):
        for _ in range(sweeps):
            _sweep(state, full_sigma, swaps, rng)
            shared.update_g(state, rng)
            shared.draw_parameters(state, batch.scalars[draw], rng)
        shared.record(state, batch, draw)
