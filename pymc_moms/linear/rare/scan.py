"""A Gibbs scan that carries models from one posterior to another, as the move of a bridge.

Dropping a strong term changes the odds of every weak one, so that few models are likely under both
posteriors. The scan draws each weak term again under the posterior that it goes to. The way back is
a scan in the opposite order, under the posterior that it came from, and passes through the same
models. The ratio of their probabilities is the Hastings factor, as in the restricted Gibbs scans of
Jain and Neal (2004). The bridge's log ratio is then constant if the two posteriors are the same,
and also if the terms are independent under each.

Any probabilities make a valid move, so g is fixed here, and a term may be left out of the scan.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import BIC
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.weights import residuals
from pymc_moms.mcmc.state import selection as model
from pymc_moms.mcmc.state.selection import Selection
from pymc_moms.numerics import tableau as tab
from pymc_moms.numerics.jit import entry, kernel
from pymc_moms.numerics.tableau import SINGULAR, Tableau


class Target(NamedTuple):
    """A posterior over models, and a typical g under it."""

    problem: Problem
    g: float


class _State(NamedTuple):
    """A model under one target. What all the models share is projected out of the tableau."""

    tableau: Tableau
    selection: Selection
    position: np.ndarray
    """Each column's place in the tableau."""
    left: np.ndarray
    """1 − R² + 1 / g, at present and with an empty tableau."""
    penalty: float
    power: float
    """The log Bayes factor is minus `penalty` for each column, and `power` times log `left`."""


def scan(
    here: Target,
    there: Target,
    models: np.ndarray,
    moved: np.ndarray,
    order: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Scan the terms of `order` in the rows of `moved`, in place. Returns the log Hastings factors.

    `models` are the same rows as they are `here`, before some terms were flipped to get `there`.
    """
    space, shared = here.problem.space, np.asarray((models & moved).all(axis=0))
    shared[order] = False
    active = np.asarray((models | moved).any(axis=0) & ~shared)
    active[order] = True
    terms, columns = np.flatnonzero(active), np.flatnonzero(active[space.term])
    position = np.zeros(len(space.term), np.int64)
    position[columns] = np.arange(len(columns))

    def cross_products(problem: Problem) -> np.ndarray:
        rest = residuals(problem.columns, np.flatnonzero(shared[space.term]), columns)
        rest[:-1][np.einsum("ij,ij->i", rest[:-1], rest[:-1]) <= SINGULAR] = 0.0
        return rest @ rest.T

    def new_state(target: Target, products: np.ndarray) -> _State:
        mixing, selection = target.problem.mixing, model.new_selection([space])
        selection.included[:] = shared
        selection.tally[0] += [shared.sum(), -space.width[shared].sum()]
        matrix, linear = products[:-1, :-1].copy(), products[-1, :-1].copy()
        room = min(len(columns), target.problem.largest)
        tableau = tab.new_tableau(matrix, linear, room, int(space.width.max()))
        left = np.full(2, products[-1, -1] + 1 / target.g)
        penalty = 0.5 * math.log1p(mixing.scale if mixing.kind >= BIC else target.g)
        return _State(tableau, selection, position, left, penalty, 0.5 * (mixing.rows - 1))

    products = cross_products(here.problem)
    old = new_state(here, products)
    new = new_state(
        there, products if there.problem is here.problem else cross_products(there.problem)
    )
    uniform = rng.random((len(models), len(order)))
    return _scan(old, new, models, moved, terms, np.ascontiguousarray(order), uniform)


@kernel
def _flip(state: _State, term: int) -> bool:
    """Flip a term. False if that leaves the tableau singular, and of no further use."""
    tableau, selection = state.tableau, state.selection
    model.toggle(selection, term)
    for at in model.listed(selection.coefficients, term):
        j = state.position[selection.coefficients[at]]
        if tab.is_singular(tableau, j):
            return False
        state.left[0] -= tableau.cross[j] ** 2 / tableau.diagonal[j]
        tab.pivot(tableau, j)
    return True


@kernel
def _load(state: _State, included: np.ndarray, terms: np.ndarray) -> bool:
    """Start afresh in a model. False if its columns are dependent."""
    tab.clear(state.tableau)
    state.left[0], fine = state.left[1], True
    for term in terms:
        if state.selection.included[term]:
            model.toggle(state.selection, term)
        if included[term] and fine:
            fine = _flip(state, term)
    return fine


@kernel
def _odds_of_flip(state: _State, term: int) -> float:
    """The odds of flipping a term against leaving it, kept within e^±30; 0 if it cannot flip."""
    tableau, selection = state.tableau, state.selection
    log_odds, width = model.conditional_log_odds(selection, term), model.width(selection, term)
    j = state.position[model.first_coefficient(selection, term)]
    explained = tableau.cross[j] ** 2 / tableau.diagonal[j]
    if width > 1:
        for k, at in enumerate(model.listed(selection.coefficients, term)):
            selection.changed[k] = state.position[selection.coefficients[at]]
        explained = tab.evaluate_flips(tableau, selection.changed[:width])[0]
    if not abs(log_odds) < math.inf or tab.is_singular(tableau, j) or math.isnan(explained):
        return 0.0
    log_odds = (log_odds - width * state.penalty) * (1 - 2 * selection.included[term])
    log_odds -= state.power * math.log(max(1 - explained / state.left[0], 1e-12))
    return math.exp(min(max(log_odds, -30.0), 30.0))


@kernel
def _scan_one(
    old: _State, new: _State, moved: np.ndarray, order: np.ndarray, uniform: np.ndarray
) -> float:
    log_factor = 0.0
    for i, term in enumerate(order):
        back, forth = _odds_of_flip(old, term), _odds_of_flip(new, term)
        if back > 0 and forth > 0:
            # Whether or not the term flips, the way back must choose its present value.
            factor = (1 + forth) / (1 + back)
            if uniform[i] * (1 + forth) < forth:
                factor, moved[term] = factor / forth, not moved[term]
                _flip(old, term)
                _flip(new, term)
            log_factor += math.log(factor)
    return log_factor


@entry
def _scan(
    old: _State,
    new: _State,
    models: np.ndarray,
    moved: np.ndarray,
    terms: np.ndarray,
    order: np.ndarray,
    uniform: np.ndarray,
) -> np.ndarray:
    found = np.empty(len(models))
    for row in range(len(models)):
        fine = _load(old, models[row], terms) and _load(new, moved[row], terms)
        found[row] = _scan_one(old, new, moved[row], order, uniform[row]) if fine else -math.inf
    return found
