"""The Gibbs form of MoMS: the coefficients and σ are integrated out, and g stays in the state.

Each term's conditional inclusion probability is worked out on the way, and their average estimates
the posterior one with less error than the indicators do (Rao-Blackwellization).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import criterion, is_criterion
from pymc_moms.linear.output import Block
from pymc_moms.linear.samplers import state as chain
from pymc_moms.linear.samplers.state import MOVED, TRIED, UNEXPLAINED, G, State
from pymc_moms.mcmc.state import selection as model
from pymc_moms.numerics import tableau as tab
from pymc_moms.numerics.acceptance import accept
from pymc_moms.numerics.jit import entry, inline, kernel


class Schedule(NamedTuple):
    terms: np.ndarray
    """The terms of the working set."""
    bonus: np.ndarray
    """By term, log odds that make up for its chance of being in the working set (see `wide`)."""
    sets: np.ndarray
    """Terms to flip together: swaps between correlated columns, and the like."""
    successes: np.ndarray
    """How often each set's flip was accepted."""
    linked: np.ndarray
    """The terms that have ancestors."""
    trades: int
    sums: np.ndarray
    """Each term's summed conditional probabilities of being in, and of being out."""


@inline
def _log_bayes_factor(state: State, explained: float, added: int, log1p_g: float) -> float:
    """For a change that adds this much to R², and this many columns."""
    left = state.scalars[UNEXPLAINED]
    after = max(left - explained, 1e-12 * left)
    if is_criterion(state.mixing):
        size = tab.size(state.tableau)
        return criterion(state.mixing, size + added, after) - criterion(state.mixing, size, left)
    ratio = (after + 1 / state.scalars[G]) / (left + 1 / state.scalars[G])
    return -0.5 * (added * log1p_g + (state.mixing.rows - 1) * math.log(ratio))


@inline
def _price(state: State, changed: int, log1p_g: float) -> float:
    positions, added = state.selection.changed[:changed], 0
    for j in positions:
        added += 1 if state.tableau.slot[j] < 0 else -1
    explained = tab.price(state.tableau, positions)[0]
    return (
        -math.inf if math.isnan(explained) else _log_bayes_factor(state, explained, added, log1p_g)
    )


@inline
def _gibbs(state: State, schedule: Schedule, log1p_g: float, rng: np.random.Generator) -> None:
    selection, tableau = state.selection, state.tableau
    for i, term in enumerate(schedule.terms):
        inside, single = selection.included[term], model.width(selection, term) == 1
        log_odds = model.conditional_log_odds(selection, term) + schedule.bonus[term]
        j, changed = state.position[model.first_coefficient(selection, term)], 0
        if single and tab.is_singular(tableau, j):
            log_odds = -math.inf
        elif single:
            gain = _log_bayes_factor(
                state, tableau.cross[j] ** 2 / tableau.diagonal[j], 1 - 2 * inside, log1p_g
            )
            log_odds += -gain if inside else gain
        elif abs(log_odds) < math.inf:
            selection.change[0] = term
            changed = chain.price_change(state, 1)[1]
            log_odds += (1 - 2 * inside) * _price(state, changed, log1p_g)

        small = math.exp(-abs(log_odds))
        likely = 1 / (1 + small)
        chance, against = (likely, small * likely) if log_odds > 0 else (small * likely, likely)
        schedule.sums[i, 0] += chance
        schedule.sums[i, 1] += against
        if (rng.random() < chance) != inside:
            model.toggle(selection, term)
            for k in range(max(changed, 1)):
                chain.flip_column(state, j if single else selection.changed[k])
            state.scalars[MOVED] += 1
            chain.maintain(state)
    state.scalars[TRIED] += len(schedule.terms)


@inline
def _metropolis(
    state: State, schedule: Schedule, count: int, log1p_g: float, rng: np.random.Generator
) -> bool:
    """Decide a symmetric proposal to flip the terms of `selection.change`."""
    selection = state.selection
    log_ratio, changed = chain.price_change(state, count)
    if log_ratio == -math.inf:
        return False
    for term in selection.change[:count]:
        log_ratio += -schedule.bonus[term] if selection.included[term] else schedule.bonus[term]
    state.scalars[TRIED] += 1
    accepted = accept(log_ratio + _price(state, changed, log1p_g), False, rng)
    if accepted:
        chain.make_change(state, count, selection.changed[:changed])
    return accepted


@kernel
def _sweep(state: State, schedule: Schedule, rng: np.random.Generator) -> None:
    selection, log1p_g = state.selection, math.log1p(state.scalars[G])
    _gibbs(state, schedule, log1p_g, rng)
    sets, families = len(schedule.sets), len(schedule.linked)
    for turn in range(sets + families + schedule.trades):
        if turn < sets:
            count = model.propose_set(selection, schedule.sets[turn])
        elif turn < sets + families:
            count = model.propose_family(selection, schedule.linked[turn - sets], rng)
        else:
            count = model.propose_trade(selection, schedule.terms, rng)
        if _metropolis(state, schedule, count, log1p_g, rng) and turn < sets:
            schedule.successes[turn] += 1
    chain.update_g(state, rng)


@entry
def run(
    state: State, schedule: Schedule, sweeps: int, block: Block, rng: np.random.Generator
) -> None:
    """Fill the block with draws, and with the conditional log odds averaged since the last draw."""
    sums = schedule.sums
    for draw in range(len(block.beta)):
        for _ in range(sweeps):
            _sweep(state, schedule, rng)
        for i in range(len(schedule.terms)):
            block.log_odds[draw, i] = math.log(sums[i, 0]) - math.log(sums[i, 1])
            sums[i, 0] = sums[i, 1] = 0.0
        chain.draw_parameters(state, block.scalars[draw], rng)
        chain.record(state, block, draw)
