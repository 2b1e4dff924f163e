"""A chain's state in the linear model, and the within-model updates that all samplers share."""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import (
    FIXED,
    Mixing,
    criterion_g,
    is_criterion,
    log_posterior,
    rows_left,
    spread,
)
from pymc_moms.linear.enumeration.exact_draws import draw_scales
from pymc_moms.linear.output import ACCEPTED, SIZE, Block
from pymc_moms.mcmc.state.selection import (
    Selection,
    list_changed,
    listed,
    log_prior_ratio,
    propose_family,
    propose_trade,
    toggle,
)
from pymc_moms.numerics import tableau as tab
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.tableau import Tableau
from pymc_moms.numerics.vectors import copy, dot, subtract

# Entries of `State.scalars`.
UNEXPLAINED, G, SIGMA, WEAR, FRESH, TRIED, MOVED = range(7)
MOST_WEAR = 1e6
"""Rounding error, in units of machine precision, at which the tableau is built afresh."""


class State(NamedTuple):
    """The tableau covers a working set of columns: all of them, unless there are very many."""

    columns: np.ndarray
    """All the standardized columns, and the response."""
    working: np.ndarray
    """The column at each position of the tableau."""
    position: np.ndarray
    """The inverse of `working`."""
    tableau: Tableau
    selection: Selection
    mixing: Mixing
    scalars: np.ndarray
    beta: np.ndarray
    """By position; so are the next two."""
    trial: np.ndarray
    spare: np.ndarray
    residual: np.ndarray
    factor: np.ndarray


@kernel
def rebuild(state: State) -> None:
    """Sweep the included columns again, from the cross-products."""
    tableau, selection = state.tableau, state.selection
    count = tab.size(tableau)
    for s in range(count):
        selection.changed[s] = tableau.members[s]
    tab.clear(tableau)
    explained = 0.0
    for j in selection.changed[:count]:
        explained += tableau.cross[j] ** 2 / tableau.diagonal[j]
        tab.pivot(tableau, j)
    state.scalars[UNEXPLAINED] = 1 - explained
    if explained > 0.999:
        _refine(state)
    state.scalars[WEAR], state.scalars[FRESH] = 0.0, state.scalars[UNEXPLAINED]


@kernel
def _refine(state: State) -> None:
    """Near R² = 1 a difference of cross-products has no digits left, so use the residuals."""
    tableau, residual, count = state.tableau, state.residual, tab.size(state.tableau)
    for _ in range(2):
        copy(residual, state.columns[len(state.columns) - 1])
        for j in tableau.members[:count]:
            subtract(residual, tableau.cross[j], state.columns[state.working[j]])
        for j in range(len(state.working)):
            state.spare[j] = dot(state.columns[state.working[j]], residual)
            if tableau.slot[j] < 0:
                tableau.cross[j] = state.spare[j]
        for s in range(count):
            subtract(tableau.cross, state.spare[tableau.members[s]], tableau.rows[s])
    state.scalars[UNEXPLAINED] = max(dot(residual, residual), 1e-32)


@entry
def resume(state: State) -> None:
    """Take up a tableau of which only `members` and their number are set."""
    rebuild(state)


@inline
def flip_column(state: State, j: int) -> None:
    diagonal = abs(state.tableau.diagonal[j])
    state.scalars[UNEXPLAINED] -= state.tableau.cross[j] ** 2 / state.tableau.diagonal[j]
    state.scalars[WEAR] += max(diagonal, 1 / diagonal)
    state.scalars[FRESH] = max(state.scalars[FRESH], state.scalars[UNEXPLAINED])
    tab.pivot(state.tableau, j)


@inline
def maintain(state: State) -> None:
    """Rebuild before rounding error could hide a singularity, or swamp what is unexplained."""
    scalars = state.scalars
    shrunk = scalars[WEAR] * scalars[FRESH] > 1e4 * MOST_WEAR * scalars[UNEXPLAINED]
    if scalars[WEAR] > MOST_WEAR or shrunk:
        rebuild(state)


@inline
def price_change(state: State, count: int) -> tuple[float, int]:
    """The log prior ratio of `selection.change`, and the length of `selection.changed`."""
    selection = state.selection
    log_ratio = log_prior_ratio(selection, count) if count > 0 else -math.inf
    if not log_ratio > -math.inf:
        return -math.inf, 0
    changed = list_changed(selection, count)
    for i in range(changed):
        selection.changed[i] = state.position[selection.changed[i]]
    return log_ratio, changed


@inline
def make_change(state: State, count: int, positions: np.ndarray) -> None:
    """Flip the terms of `selection.change`, and those of their columns that are still to do."""
    for term in state.selection.change[:count]:
        toggle(state.selection, term)
    for j in positions:
        flip_column(state, j)
    state.scalars[MOVED] += 1
    maintain(state)


@inline
def propose_change(selection: Selection, turn: int, trades: int, rng: np.random.Generator) -> int:
    """A sweep's proposals: each term; each term with its ancestors; and then `trades` swaps.

    The paper needs only the first kind. The others keep a restricted space connected.
    """
    terms = len(selection.included)
    if turn < terms:
        selection.change[0] = turn
        return 1
    if turn >= 2 * terms:
        return propose_trade(selection, selection.terms, rng) if turn < 2 * terms + trades else 0
    linked = len(listed(selection.ancestors, turn - terms)) > 0
    return propose_family(selection, turn - terms, rng) if linked else 0


@kernel
def update_g(state: State, rng: np.random.Generator) -> None:
    """Two Metropolis steps on log g, with the coefficients and σ integrated out."""
    if state.mixing.kind == FIXED or is_criterion(state.mixing):
        return
    size, unexplained, log_g = (
        tab.size(state.tableau),
        state.scalars[UNEXPLAINED],
        math.log(state.scalars[G]),
    )
    height = log_posterior(state.mixing, log_g, size, unexplained)
    for stride in (2.4, 5.0):
        proposal = log_g + stride * spread(state.mixing, size) * rng.standard_normal()
        there = log_posterior(state.mixing, proposal, size, unexplained)
        if accept(there - height, False, rng):
            log_g, height = proposal, there
    state.scalars[G] = math.exp(log_g)


@kernel
def draw_parameters(state: State, scalars: np.ndarray, rng: np.random.Generator) -> None:
    """The Gibbs step: σ given the model and g, and then the included coefficients."""
    tableau, mixing, unexplained = state.tableau, state.mixing, state.scalars[UNEXPLAINED]
    size = tab.size(tableau)
    g = criterion_g(mixing, size, unexplained) if is_criterion(mixing) else state.scalars[G]
    sigma = draw_scales(rows_left(mixing, size), g, unexplained, scalars, rng)
    state.scalars[SIGMA] = sigma
    shrinkage, deviation = g / (1 + g), state.spare[:size]
    tab.factorize(tableau, state.factor)
    tab.draw_deviation(state.factor, deviation, rng)
    for j in range(len(state.beta)):
        state.beta[j] = 0.0
    for s, j in enumerate(tableau.members[: len(deviation)]):
        state.beta[j] = shrinkage * tableau.cross[j] + math.sqrt(shrinkage) * sigma * deviation[s]


@entry
def start(state: State, rng: np.random.Generator) -> None:
    """Give a new state its σ and coefficients."""
    draw_parameters(state, np.empty(6), rng)


@kernel
def record(state: State, block: Block, draw: int) -> None:
    copy(block.beta[draw], state.beta)
    block.scalars[draw, SIZE] = state.selection.tally[0, 0]
    block.scalars[draw, ACCEPTED] = state.scalars[MOVED] / max(state.scalars[TRIED], 1.0)
    state.scalars[TRIED] = state.scalars[MOVED] = 0.0


@inline
def log_normalizer_ratio(state: State, positions: np.ndarray) -> float:
    """How flipping these changes the g-prior's constant, det(Xγ'Xγ)^½ (2π g σ²)^(−k/2)."""
    added = 0
    for j in positions:
        added += 1 if state.tableau.slot[j] < 0 else -1
    variance = state.scalars[G] * state.scalars[SIGMA] ** 2
    if len(positions) == 1 and not tab.is_singular(state.tableau, positions[0]):
        area = 2 * math.pi * variance
        return 0.5 * math.log(
            abs(state.tableau.diagonal[positions[0]]) * (area if added < 0 else 1 / area)
        )
    return 0.5 * (tab.price(state.tableau, positions)[1] - added * math.log(2 * math.pi * variance))
