"""Algorithm 2 of van den Bergh, Clyde, Raftery and Marsman: MoMS with random-walk proposals."""

import math

import numpy as np

from pymc_moms.linear.draws import Batch
from pymc_moms.linear.samplers import state as shared
from pymc_moms.linear.samplers.state import SIGMA, TRIED, G, LinearState
from pymc_moms.numerics.acceptance import DECAY, TARGET_RATE, accept, normal_log_density
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import copy, dot


@inline
def _move(state: LinearState, j: int, value: float) -> float:
    """Set one coefficient of `trial`. Returns the change in −|y − Xβ|² / 2σ² − |Xβ|² / 2gσ²."""
    step, row = value - state.trial[j], state.tableau.matrix[j]
    fitted = dot(row, state.trial) + 0.5 * step * row[j]  # xⱼ'Xβ, half way along the step.
    state.trial[j] = value
    gradient = (state.tableau.linear[j] - fitted) - fitted / state.scalars[G]
    return step * gradient / state.scalars[SIGMA] ** 2


@inline
def log_ratio(
    state: LinearState, positions: np.ndarray, scale: np.ndarray, normals: np.ndarray
) -> float:
    """Propose a flip of these coefficients in `trial`. Returns log α, but for the model's prior."""
    copy(state.trial, state.beta)
    total = shared.log_normalizer_ratio(state, positions)
    for j, normal in zip(positions, normals):
        if state.beta[j] == 0:  # Add: draw β* from N(0, τ²).
            value = scale[j] * normal
            total += _move(state, j, value) - normal_log_density(value, 0.0, scale[j])
        else:  # Delete: set β* to 0.
            total += _move(state, j, 0.0) + normal_log_density(state.beta[j], 0.0, scale[j])
    return total


@kernel
def _sweep(state: LinearState, scale: np.ndarray, swaps: int, rng: np.random.Generator) -> None:
    """Propose to flip each term, and accept or reject by Metropolis-Hastings."""
    for turn in range(2 * len(state.selection.included) + swaps):
        count = shared.propose_change(state.selection, turn, rng)
        log_prior_ratio, changed = shared.prepare_change(state, count)
        if log_prior_ratio == -math.inf:
            continue
        positions = state.selection.changed[:changed]
        for i in range(changed):
            state.spare[i] = rng.standard_normal()
        state.scalars[TRIED] += 1
        if accept(log_prior_ratio + log_ratio(state, positions, scale, state.spare), False, rng):
            copy(state.beta, state.trial)
            shared.make_change(state, count, positions)


@entry
def run(
    state: LinearState,
    scale: np.ndarray,
    swaps: int,
    sweeps: int,
    batch: Batch,
    rng: np.random.Generator,
) -> None:
    """Fill the batch with draws. `scale` is the paper's τ."""
    for draw in range(len(batch.beta)):
        for _ in range(sweeps):
            _sweep(state, scale, swaps, rng)
            shared.update_g(state, rng)
            shared.draw_parameters(state, batch.scalars[draw], rng)
        shared.record(state, batch, draw)


@entry
def adapt(state: LinearState, scale: np.ndarray, sweeps: int, rng: np.random.Generator) -> None:
    """Tune each included coefficient's τ by Robbins-Monro, within the model (Appendix D)."""
    scalars = np.empty(6)
    for sweep in range(sweeps):
        shared.update_g(state, rng)
        shared.draw_parameters(state, scalars, rng)
        copy(state.trial, state.beta)
        for j in range(len(scale)):
            if state.beta[j] != 0:
                value = state.beta[j] + scale[j] * rng.standard_normal()
                accepted = accept(_move(state, j, value), False, rng)
                state.beta[j] = state.trial[j] = state.trial[j] if accepted else state.beta[j]
                scale[j] *= math.exp((accepted - TARGET_RATE) / (sweep + 1) ** DECAY)
