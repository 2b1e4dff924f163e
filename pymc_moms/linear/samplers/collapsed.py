"""The collapsed Gibbs sampler: the coefficients and σ are integrated out, and g is sampled.

It scans the indicators as in Smith and Kohn (1996), and then proposes joint flips. The average of a
term's conditional inclusion probabilities estimates the posterior one with less error than its
indicators do (Rao-Blackwellization).

With many columns, each draw works on a small, random *working set* of them. An included term is
always in it, and an excluded one joins it with a chance that warm-up has set in proportion to its
chance of entering the model. Given the set, the posterior is the usual one over its subsets, with
each term's odds divided by its chance of joining. So the chain is exact, X'X is never formed, and a
draw's cost hardly depends on the number of columns.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import expit

from pymc_moms.evidence.closed_form import criterion, is_criterion
from pymc_moms.linear.draws import Batch
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers import state as shared
from pymc_moms.linear.samplers.state import MOVED, TRIED, UNEXPLAINED, G, LinearState
from pymc_moms.mcmc.state import selection as model
from pymc_moms.numerics import tableau as tab
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import entry, inline, kernel

PERMANENT = 120
"""Beyond the model's size, about how many terms stay in the working set."""
TEMPORARY = 40
"""About how many terms pass through it at each draw, when the model is small."""


class SweepPlan(NamedTuple):
    """The moves of a sweep, and what is tallied while they are made."""

    terms: np.ndarray
    """The terms of the working set."""
    correction: np.ndarray
    """By term, log odds that make up for its chance of being in the working set."""
    sets: np.ndarray
    """Terms to flip together: swaps between correlated columns, and the like."""
    successes: np.ndarray
    """How often each set's flip was accepted."""
    linked: np.ndarray
    """The terms that have ancestors."""
    swaps: int
    """How many swaps of a random included term with a random excluded one to try."""
    sums: np.ndarray
    """Each term's summed conditional probabilities of being in, and of being out."""


@inline
def _log_bayes_factor(state: LinearState, explained: float, added: int, log1p_g: float) -> float:
    """The log Bayes factor, given g, for adding `explained` to R² with `added` more columns."""
    left = state.scalars[UNEXPLAINED]
    after = max(left - explained, 1e-12 * left)
    if is_criterion(state.mixing):
        size = shared.model_width(state)
        return criterion(state.mixing, size + added, after) - criterion(state.mixing, size, left)
    ratio = (after + 1 / state.scalars[G]) / (left + 1 / state.scalars[G])
    return -0.5 * (added * log1p_g + (state.mixing.rows - 1) * math.log(ratio))


@inline
def _log_bayes_factor_of_change(state: LinearState, changed: int, log1p_g: float) -> float:
    """The log Bayes factor, given g, for flipping the columns in `selection.changed`."""
    positions = state.selection.changed[:changed]
    explained = tab.evaluate_flips(state.tableau, positions)[0]
    if math.isnan(explained):
        return -math.inf
    return _log_bayes_factor(state, explained, shared.columns_added(state, positions), log1p_g)


@inline
def _gibbs(state: LinearState, plan: SweepPlan, log1p_g: float, rng: np.random.Generator) -> None:
    """Draw each term's indicator in turn from its full conditional distribution."""
    selection, tableau = state.selection, state.tableau
    for i, term in enumerate(plan.terms):
        inside, single = selection.included[term], model.width(selection, term) == 1
        log_odds = model.conditional_log_odds(selection, term) + plan.correction[term]
        j, changed = state.position[model.first_coefficient(selection, term)], 0
        if single and tab.is_singular(tableau, j):
            log_odds = -math.inf
        elif single:
            explained = tableau.cross[j] ** 2 / tableau.diagonal[j]
            gain = _log_bayes_factor(state, explained, 1 - 2 * inside, log1p_g)
            log_odds += -gain if inside else gain
        elif abs(log_odds) < math.inf:
            selection.change[0] = term
            changed = shared.prepare_change(state, 1)[1]
            log_odds += (1 - 2 * inside) * _log_bayes_factor_of_change(state, changed, log1p_g)

        # Both probabilities are worked out directly, so that a tiny one keeps its digits.
        small = math.exp(-abs(log_odds))
        likely = 1 / (1 + small)
        chance, against = (likely, small * likely) if log_odds > 0 else (small * likely, likely)
        plan.sums[i, 0] += chance
        plan.sums[i, 1] += against
        if (rng.random() < chance) != inside:
            model.toggle(selection, term)
            for k in range(max(changed, 1)):
                shared.flip_column(state, j if single else selection.changed[k])
            state.scalars[MOVED] += 1
            shared.limit_rounding(state)
    state.scalars[TRIED] += len(plan.terms)


@inline
def _metropolis(
    state: LinearState, plan: SweepPlan, count: int, log1p_g: float, rng: np.random.Generator
) -> bool:
    """Accept or reject a symmetric proposal to flip the terms of `selection.change`."""
    selection = state.selection
    log_ratio, changed = shared.prepare_change(state, count)
    if log_ratio == -math.inf:
        return False
    for term in selection.change[:count]:
        log_ratio += -plan.correction[term] if selection.included[term] else plan.correction[term]
    state.scalars[TRIED] += 1
    log_ratio += _log_bayes_factor_of_change(state, changed, log1p_g)
    accepted = accept(log_ratio, False, rng)
    if accepted:
        shared.make_change(state, count, selection.changed[:changed])
    return accepted


@kernel
def _sweep(state: LinearState, plan: SweepPlan, rng: np.random.Generator) -> None:
    """A Gibbs scan, the joint flips, and an update of g."""
    selection, log1p_g = state.selection, math.log1p(state.scalars[G])
    _gibbs(state, plan, log1p_g, rng)
    sets, families = len(plan.sets), len(plan.linked)
    for turn in range(sets + families + plan.swaps):
        if turn < sets:
            count = model.propose_set(selection, plan.sets[turn])
        elif turn < sets + families:
            count = model.propose_family(selection, plan.linked[turn - sets], rng)
        else:
            count = model.propose_swap(selection, plan.terms, rng)
        if _metropolis(state, plan, count, log1p_g, rng) and turn < sets:
            plan.successes[turn] += 1
    shared.update_g(state, rng)


@entry
def run(
    state: LinearState, plan: SweepPlan, sweeps: int, batch: Batch, rng: np.random.Generator
) -> None:
    """Fill the batch with draws, and with the conditional log odds averaged since the last draw."""
    sums = plan.sums
    for draw in range(len(batch.beta)):
        for _ in range(sweeps):
            _sweep(state, plan, rng)
        for i in range(len(plan.terms)):
            batch.log_odds[draw, i] = math.log(sums[i, 0]) - math.log(sums[i, 1])
            sums[i, 0] = sums[i, 1] = 0.0
        shared.draw_parameters(state, batch.scalars[draw], rng)
        shared.record(state, batch, draw)


def entry_chance(problem: Problem, state: LinearState) -> np.ndarray:
    """For each column, about the chance that it would enter the model, by a flip or by a swap."""
    space, selection, predictors = problem.space, state.selection, problem.columns[:-1]
    members, g = np.flatnonzero(selection.included[space.term]), state.scalars[G]
    basis, factor = np.linalg.qr(predictors[members].T)
    residual = problem.columns[-1] - basis @ (basis.T @ problem.columns[-1])
    products = predictors @ np.column_stack([basis, residual])
    overlap, cross = products[:, :-1], products[:, -1]
    diagonal = np.maximum(1 - np.einsum("ij,ij->i", overlap, overlap), 1e-9)
    left, half_df = state.scalars[UNEXPLAINED] + 1 / g, 0.5 * (problem.mixing.rows - 1)
    log_odds = np.clip(selection.log_odds[space.term], -50, 50)

    def log_likelihood_ratio(explained: np.ndarray) -> np.ndarray:
        return -half_df * np.log(np.maximum(1 - explained / left, 1e-300))

    size = selection.tally[0, 0]
    step = np.diff(space.size_weight[size : size + 2]).sum()
    chance = expit(log_odds + step - 0.5 * np.log1p(g) + log_likelihood_ratio(cross**2 / diagonal))
    if 0 < len(members) <= PERMANENT:
        # Without member i, the span lacks the direction `freed[i]`.
        freed = scipy.linalg.solve_triangular(factor, np.eye(len(members)))
        freed /= np.linalg.norm(freed, axis=1, keepdims=True)
        lost, along = freed @ (basis.T @ problem.columns[-1]), freed @ overlap.T
        gained = (cross + lost[:, None] * along) ** 2 / (diagonal + along**2)
        explained = gained - lost[:, None] ** 2
        weight = log_likelihood_ratio(explained) + log_odds
        weight = np.exp(np.maximum(weight - weight.max(axis=1, keepdims=True), -30))
        chance = np.maximum(chance, (weight / weight.sum(axis=1, keepdims=True)).max(axis=0))
    chance[members] = 1.0
    return chance


class WorkingSets:
    """A distribution over working sets. Groups and linked terms are permanent members."""

    def __init__(self, problem: Problem, entry_chance: np.ndarray, size: int) -> None:
        space, self.problem = problem.space, problem
        possible = space.log_odds > -np.inf
        wanted = 10 * entry_chance[space.first] * possible
        permanent = possible & ((space.width > 1) | space.always)
        permanent[np.ravel(space.requires).astype(int)] = True
        best = np.argsort(-wanted, kind="stable")[: PERMANENT + size]
        permanent[best[wanted[best] > 0.1]] = True

        wanted[permanent] = 0.0
        wanted *= min(1.0, (TEMPORARY + min(size, 2 * TEMPORARY)) / max(wanted.sum(), 1e-300))
        self.chance = np.minimum(wanted + 0.5 * TEMPORARY / len(wanted), 1.0)
        self.chance *= possible & ~permanent
        self.correction = -np.log(np.where(self.chance > 0, self.chance, 1.0))
        self.temporary = ~permanent
        self.terms, self.columns = np.flatnonzero(permanent), np.flatnonzero(permanent[space.term])
        self.vectors = problem.columns[self.columns]
        self.matrix = self.vectors @ self.vectors.T
        self.linear = problem.columns[:-1] @ problem.columns[-1]

    def draw(self, state: LinearState, rng: np.random.Generator) -> tuple[LinearState, np.ndarray]:
        """The state on a fresh working set, and that set's terms."""
        joining = rng.random(len(self.chance)) < self.chance
        terms = np.flatnonzero(joining | (state.selection.included & self.temporary))
        columns = self.problem.space.first[terms]
        vectors, known = self.problem.columns[columns], len(self.columns)
        matrix = np.empty((known + len(terms),) * 2)
        matrix[:known, :known], matrix[known:, known:] = self.matrix, vectors @ vectors.T
        matrix[known:, :known] = vectors @ self.vectors.T
        matrix[:known, known:] = matrix[known:, :known].T
        working = np.concatenate([self.columns, columns])
        state = shared.on_working_set(self.problem, state, working, matrix, self.linear[working])
        return state, np.concatenate([self.terms, terms])
