"""Algorithm 2 of van den Bergh, Clyde, Raftery and Marsman: MoMS with random-walk proposals."""

import math

import numpy as np

from pymc_moms.linear.output import Block
from pymc_moms.linear.samplers import state as chain
from pymc_moms.linear.samplers.state import SIGMA, TRIED, G, State
from pymc_moms.numerics.acceptance import DECAY, TARGET_RATE, accept, normal_log_density
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import copy, dot


@inline
def _move(state: State, j: int, value: float) -> float:
    """Set one coefficient of `trial`. Returns the change in the log density's exponents."""
    step = value - state.trial[j]
    pull = dot(state.tableau.matrix[j], state.trial) + 0.5 * step * state.tableau.matrix[j, j]
    state.trial[j] = value
    return (
        step
        * ((state.tableau.linear[j] - pull) - pull / state.scalars[G])
        / state.scalars[SIGMA] ** 2
    )


@inline
def log_ratio(state: State, positions: np.ndarray, scale: np.ndarray, normals: np.ndarray) -> float:
    """Propose a flip of these coefficients in `trial`. Returns log α, but for the model's prior."""
    copy(state.trial, state.beta)
    total = chain.log_normalizer_ratio(state, positions)
    for j, normal in zip(positions, normals):
        if state.beta[j] == 0:  # Add: draw β* from N(0, τ²).
            total += _move(state, j, scale[j] * normal) - normal_log_density(
                scale[j] * normal, 0.0, scale[j]
            )
        else:  # Delete: set β* to 0.
            total += _move(state, j, 0.0) + normal_log_density(state.beta[j], 0.0, scale[j])
    return total


@kernel
def _sweep(state: State, scale: np.ndarray, trades: int, rng: np.random.Generator) -> None:
    for turn in range(2 * len(state.selection.included) + trades):
        count = chain.propose_change(state.selection, turn, trades, rng)
        log_prior_ratio, changed = chain.price_change(state, count)
        if log_prior_ratio == -math.inf:
            continue
        positions = state.selection.changed[:changed]
        for i in range(changed):
            state.spare[i] = rng.standard_normal()
        state.scalars[TRIED] += 1
        if accept(log_prior_ratio + log_ratio(state, positions, scale, state.spare), False, rng):
            copy(state.beta, state.trial)
            chain.make_change(state, count, positions)


@entry
def run(
    state: State,
    scale: np.ndarray,
    trades: int,
    sweeps: int,
    block: Block,
    rng: np.random.Generator,
) -> None:
    """Fill the block with draws. `scale` is the paper's τ."""
    for draw in range(len(block.beta)):
        for _ in range(sweeps):
            _sweep(state, scale, trades, rng)
            chain.update_g(state, rng)
            chain.draw_parameters(state, block.scalars[draw], rng)
        chain.record(state, block, draw)


@entry
def adapt(state: State, scale: np.ndarray, sweeps: int, rng: np.random.Generator) -> None:
    """Appendix D: tune each included coefficient's τ on a random walk within the present model."""
    scalars = np.empty(6)
    for sweep in range(sweeps):
        chain.update_g(state, rng)
        chain.draw_parameters(state, scalars, rng)
        copy(state.trial, state.beta)
        for j in range(len(scale)):
            if state.beta[j] != 0:
                accepted = accept(
                    _move(state, j, state.beta[j] + scale[j] * rng.standard_normal()), False, rng
                )
                state.beta[j] = state.trial[j] = state.trial[j] if accepted else state.beta[j]
                scale[j] *= math.exp((accepted - TARGET_RATE) / (sweep + 1) ** DECAY)
