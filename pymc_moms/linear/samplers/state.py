"""A chain's state in the linear model, and the within-model updates that all samplers share."""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence import closed_form
from pymc_moms.evidence.closed_form import FIXED, Mixing, is_criterion, log_posterior
from pymc_moms.linear.draws import ACCEPTED, SIZE, Batch, draw_sigma
from pymc_moms.linear.problem import Problem
from pymc_moms.mcmc.state import selection as model
from pymc_moms.mcmc.state.selection import Selection
from pymc_moms.numerics import tableau as tab
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.tableau import Tableau
from pymc_moms.numerics.vectors import copy, dot, subtract

# Entries of `LinearState.scalars`: 1 − R², g and σ; the rounding error and the largest 1 − R² since
# the tableau was last built; the flips tried and made since the last draw; and the columns that
# are in every model but were projected out of the problem.
UNEXPLAINED, G, SIGMA, ROUNDING, PEAK, TRIED, MOVED, PROJECTED = range(8)
MOST_ROUNDING = 1e6
"""Rounding error, in units of machine precision, at which the tableau is built afresh."""


class LinearState(NamedTuple):
    """A chain's model and parameters, with the cross-products swept on the included columns.

    The tableau covers a *working set* of columns: all of them, unless there are very many.
    """

    columns: np.ndarray
    """All the standardized columns, and the response."""
    tableau: Tableau
    selection: Selection
    mixing: Mixing
    scalars: np.ndarray
    residual: np.ndarray
    position: np.ndarray
    """The inverse of `working`. The fields below are empty until `on_working_set` sets them."""
    working: np.ndarray = np.zeros(0, np.int64)
    """The column at each position of the tableau."""
    beta: np.ndarray = np.zeros(0)
    trial: np.ndarray = np.zeros(0)
    """The coefficients, and their proposed values, by position."""
    spare: np.ndarray = np.zeros(0)
    factor: np.ndarray = np.zeros((0, 0))
    """Scratch space, like `spare` and `residual`."""


def new_state(problem: Problem, included: np.ndarray) -> LinearState:
    """A state in the model `included`, still without a working set."""
    space, selection = problem.space, model.new_selection([problem.space])
    selection.included[:] = included
    selection.tally[0] += [included.sum(), -space.width[included].sum()]
    tableau = tab.new_tableau(np.zeros((0, 0)), np.zeros(0), 0, model.widest_change([space]))
    scalars, mixing = np.zeros(8), problem.mixing
    scalars[G] = mixing.scale
    residual, position = np.zeros(problem.columns.shape[1]), np.zeros(problem.count, np.int64)
    return LinearState(problem.columns, tableau, selection, mixing, scalars, residual, position)


def on_working_set(
    problem: Problem, state: LinearState, working: np.ndarray, gram: np.ndarray, linear: np.ndarray
) -> LinearState:
    """The state moved to the columns `working`, whose X'X is `gram` and whose X'y is `linear`."""
    capacity = min(len(working), problem.largest)
    tableau = tab.new_tableau(gram, linear, capacity, len(state.tableau.patch))
    members = np.flatnonzero(state.selection.included[problem.space.term[working]])
    tableau.members[: len(members)], tableau.slot[-1] = members, len(members)
    state.position[working] = np.arange(len(working))
    beta, trial, spare = np.zeros((3, len(working)))
    state = state._replace(working=working, tableau=tableau, beta=beta, trial=trial, spare=spare)
    state = state._replace(factor=np.empty((capacity, capacity)))
    _build_tableau(state)
    return state


def whole_state(
    problem: Problem, included: np.ndarray, gram: np.ndarray | None = None
) -> LinearState:
    """A state in the model `included` whose working set is every column."""
    predictors, state = problem.columns[:-1], new_state(problem, included)
    gram = predictors @ predictors.T if gram is None else gram
    linear = predictors @ problem.columns[-1]
    return on_working_set(problem, state, np.arange(problem.count), gram, linear)


@inline
def model_width(state: LinearState) -> int:
    """The number of columns in the model."""
    return tab.size(state.tableau) + int(state.scalars[PROJECTED])


@kernel
def rebuild(state: LinearState) -> None:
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
    response = state.columns[len(state.columns) - 1]
    total = dot(response, response)
    state.scalars[UNEXPLAINED] = total - explained
    if explained > 0.999 * total:
        _refine(state)
    state.scalars[ROUNDING], state.scalars[PEAK] = 0.0, state.scalars[UNEXPLAINED]


@kernel
def _refine(state: LinearState) -> None:
    """Iterative refinement by residuals: near R² = 1 the cross-products have no digits left."""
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
def _build_tableau(state: LinearState) -> None:
    """`rebuild` from Python, for a tableau of which only `members` and their number are set."""
    rebuild(state)


@inline
def flip_column(state: LinearState, j: int) -> None:
    """Add or delete the column at position j, and update R²."""
    diagonal = abs(state.tableau.diagonal[j])
    state.scalars[UNEXPLAINED] -= state.tableau.cross[j] ** 2 / state.tableau.diagonal[j]
    state.scalars[ROUNDING] += max(diagonal, 1 / diagonal)
    state.scalars[PEAK] = max(state.scalars[PEAK], state.scalars[UNEXPLAINED])
    tab.pivot(state.tableau, j)


@inline
def limit_rounding(state: LinearState) -> None:
    """Rebuild the tableau before rounding error could hide a singularity, or swamp 1 − R²."""
    scalars = state.scalars
    shrunk = scalars[ROUNDING] * scalars[PEAK] > 1e4 * MOST_ROUNDING * scalars[UNEXPLAINED]
    if scalars[ROUNDING] > MOST_ROUNDING or shrunk:
        rebuild(state)


@inline
def prepare_change(state: LinearState, count: int) -> tuple[float, int]:
    """List in `selection.changed` the positions of the first `count` terms of `selection.change`.

    Returns the log prior ratio of flipping those terms, and the number of positions.
    """
    selection = state.selection
    log_ratio = model.log_prior_ratio(selection, count) if count > 0 else -math.inf
    if not log_ratio > -math.inf:
        return -math.inf, 0
    changed = model.list_changed(selection, count)
    for i in range(changed):
        selection.changed[i] = state.position[selection.changed[i]]
    return log_ratio, changed


@inline
def make_change(state: LinearState, count: int, positions: np.ndarray) -> None:
    """Accept a proposal: flip the terms of `selection.change`, and the columns at `positions`."""
    for term in state.selection.change[:count]:
        model.toggle(state.selection, term)
    for j in positions:
        flip_column(state, j)
    state.scalars[MOVED] += 1
    limit_rounding(state)


@inline
def propose_change(selection: Selection, turn: int, rng: np.random.Generator) -> int:
    """Put one turn's proposal in `selection.change`, and return its number of terms.

    A sweep proposes each term alone, each term with its ancestors, and then any swaps. The last
    two kinds keep a restricted model space connected.
    """
    terms = len(selection.included)
    if turn < terms:
        selection.change[0] = turn
        return 1
    if turn >= 2 * terms:
        return model.propose_swap(selection, selection.terms, rng)
    linked = len(model.listed(selection.ancestors, turn - terms)) > 0
    return model.propose_family(selection, turn - terms, rng) if linked else 0


@kernel
def update_g(state: LinearState, rng: np.random.Generator) -> None:
    """Two Metropolis steps on log g, with the coefficients and σ integrated out."""
    if state.mixing.kind == FIXED or is_criterion(state.mixing):
        return
    mixing, size, unexplained = state.mixing, model_width(state), state.scalars[UNEXPLAINED]
    log_g = math.log(state.scalars[G])
    log_density = log_posterior(mixing, log_g, size, unexplained)
    for width in (2.4, 5.0):
        proposal = log_g + width * closed_form.least_sd(mixing, size) * rng.standard_normal()
        proposed_density = log_posterior(mixing, proposal, size, unexplained)
        if accept(proposed_density - log_density, False, rng):
            log_g, log_density = proposal, proposed_density
    state.scalars[G] = math.exp(log_g)


@kernel
def draw_parameters(state: LinearState, scalars: np.ndarray, rng: np.random.Generator) -> None:
    """A Gibbs step: draw σ given the model and g, and then the included coefficients."""
    tableau, mixing, unexplained = state.tableau, state.mixing, state.scalars[UNEXPLAINED]
    size, g = model_width(state), state.scalars[G]
    if is_criterion(mixing):
        g = closed_form.criterion_g(mixing, size, unexplained)
    sigma = draw_sigma(closed_form.rows_left(mixing, size), g, unexplained, scalars, rng)
    state.scalars[SIGMA] = sigma
    shrinkage, deviation = g / (1 + g), state.spare[: tab.size(tableau)]
    tab.factorize(tableau, state.factor)
    tab.draw_deviation(state.factor, deviation, rng)
    for j in range(len(state.beta)):
        state.beta[j] = 0.0
    for s, j in enumerate(tableau.members[: len(deviation)]):
        state.beta[j] = shrinkage * tableau.cross[j] + math.sqrt(shrinkage) * sigma * deviation[s]


@entry
def start(state: LinearState, rng: np.random.Generator) -> None:
    """Give a new state its σ and coefficients."""
    draw_parameters(state, np.empty(6), rng)


@kernel
def record(state: LinearState, batch: Batch, draw: int) -> None:
    """Store the coefficients, the model's size and the acceptance rate as one draw."""
    copy(batch.beta[draw], state.beta)
    batch.scalars[draw, SIZE] = state.selection.tally[0, 0]
    batch.scalars[draw, ACCEPTED] = state.scalars[MOVED] / max(state.scalars[TRIED], 1.0)
    state.scalars[TRIED] = state.scalars[MOVED] = 0.0


@inline
def columns_added(state: LinearState, positions: np.ndarray) -> int:
    """The net number of columns that flipping these would add."""
    added = 0
    for j in positions:
        added += 1 if state.tableau.slot[j] < 0 else -1
    return added


@inline
def log_normalizer_ratio(state: LinearState, positions: np.ndarray) -> float:
    """The log change in the g-prior's constant, det(Xγ'Xγ)^½ (2π g σ²)^(−k/2), if these flip."""
    tableau, added = state.tableau, columns_added(state, positions)
    variance = state.scalars[G] * state.scalars[SIGMA] ** 2
    if len(positions) == 1 and not tab.is_singular(tableau, positions[0]):
        area, diagonal = 2 * math.pi * variance, abs(tableau.diagonal[positions[0]])
        return 0.5 * math.log(diagonal * (area if added < 0 else 1 / area))
    log_determinant = tab.evaluate_flips(tableau, positions)[1]
    return 0.5 * (log_determinant - added * math.log(2 * math.pi * variance))
