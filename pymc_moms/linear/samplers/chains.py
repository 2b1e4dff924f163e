"""One chain of the linear model, by any method, from its start through warm-up to its draws."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.draws import Batch, new_batch
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers import collapsed, moms, rjmcmc
from pymc_moms.linear.samplers import state as shared
from pymc_moms.linear.samplers.collapsed import SweepPlan
from pymc_moms.linear.samplers.state import PROJECTED, UNEXPLAINED, LinearState, whole_state
from pymc_moms.numerics.partners import find_correlated_indicators, find_partners
from pymc_moms.numerics.qr import triangle
from pymc_moms.numerics.tableau import SINGULAR

WIDE_FROM = 400
"""The number of columns from which the collapsed sampler uses working sets."""
LEAST_ACCEPTANCE = 0.03
"""A joint flip that warm-up accepts less often than this is not proposed afterwards."""


class LinearChain(NamedTuple):
    """The method and the length of a chain. `sweeps` is the number of passes for each draw."""

    method: str
    draws: int
    tune: int
    sweeps: int
    start: np.ndarray | None = None
    """The model that the chain starts in, if not a random one."""
    projected: int = 0
    """For the collapsed sampler, how many columns of every model were projected out of the rest."""
    known: np.ndarray | None = None
    """Each term's share of some earlier draws. Working sets keep the terms that those found."""


def run_chain(
    problem: Problem,
    run: LinearChain,
    rng: np.random.Generator,
    report: Callable[[int], bool] | None = None,
) -> list[Batch]:
    """A chain's kept draws. `report` is told each batch's length, and returns whether to go on."""
    start = random_start(problem, rng) if run.start is None else run.start
    sampler = _collapsed if problem.count < WIDE_FROM else _collapsed_wide
    kept, done = [], 0
    for batch in (sampler if run.method == "collapsed" else _uncollapsed)(problem, run, start, rng):
        done += len(batch.beta)
        if done > run.tune:
            kept.append(batch)
        if report is not None and not report(len(batch.beta)):
            break
    return kept


def has_full_rank(problem: Problem, included: np.ndarray) -> bool:
    """Whether the samplers, which work with cross-products, can hold this model."""
    vectors = problem.columns[:-1][included[problem.space.term]]
    pivots = np.diag(triangle(vectors.T)) if len(vectors) else np.ones(0)
    return bool((pivots**2 > 10 * SINGULAR).all())


def random_start(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """A small random model, so that chains which fail to mix will disagree."""
    space = problem.space
    included = space.always.copy()
    if not has_full_rank(problem, included):
        raise ValueError(
            "The predictors that are always in are too collinear to sample. Orthogonalize them, or "
            "use linear.enumerate_models."
        )
    candidates = rng.permutation(np.flatnonzero(space.free))[:16]
    for term in candidates[rng.random(len(candidates)) < 0.5]:
        included = _with_term(problem, included, term)
    return included


def _with_term(problem: Problem, included: np.ndarray, term: int) -> np.ndarray:
    """The model with a term and its ancestors added, or as it is if that is not allowed."""
    trial = included.copy()
    trial[[term, *problem.space.ancestors[term]]] = True
    allowed = problem.space.log_weight(trial) > -np.inf and has_full_rank(problem, trial)
    return trial if allowed else included


def with_strong_terms(problem: Problem, state: LinearState) -> LinearState:
    """Add, one by one, the terms that lie over 6 standard errors from 0.

    A proposal around 0 may never find an effect that is very many standard errors away.
    """
    while True:
        tableau, included = state.tableau, state.selection.included
        open_columns = (problem.space.free & ~included)[problem.space.term]
        gain = open_columns * tableau.cross**2 / np.maximum(tableau.diagonal, SINGULAR)
        if gain.max() * problem.mixing.rows < 36 * (state.scalars[UNEXPLAINED] - gain.max()):
            return state
        larger = _with_term(problem, included, problem.space.term[gain.argmax()])
        if (larger == included).all():
            return state
        state = whole_state(problem, larger, tableau.matrix)


def _batches(problem: Problem, run: LinearChain, draws: int, terms: np.ndarray) -> Iterator[Batch]:
    """Empty batches for so many draws, each a fraction of a second's work."""
    cost = run.sweeps * (problem.count + 10) * (problem.count * min(problem.largest, 50) + 300)
    length = max(1, int(1e8 / cost))
    for start in range(0, draws, length):
        yield new_batch(min(length, draws - start), np.arange(problem.count), terms)


def _swaps_needed(problem: Problem) -> int:
    """Random swaps in a sweep: a chain at a limit on the model can hardly move without them."""
    limited = problem.largest < problem.count or problem.space.excludes
    return min(len(problem.space.names), 20) if limited else 0


def _uncollapsed(
    problem: Problem, run: LinearChain, start: np.ndarray, rng: np.random.Generator
) -> Iterator[Batch]:
    """MoMS or reversible jump, with proposals scaled by the full model where that can be fitted."""
    state = with_strong_terms(problem, whole_state(problem, start))
    full = problem.space.log_odds > -np.inf
    size, rows = problem.space.width[full].sum(), problem.mixing.rows
    has_full = size <= min(problem.largest, 500) and has_full_rank(problem, full)
    reference = whole_state(problem, full, state.tableau.matrix) if has_full else state
    sigma = math.sqrt(reference.scalars[UNEXPLAINED] / (rows - 1 - size * has_full))
    scale, swaps = np.full(problem.count, 2.4 * sigma), _swaps_needed(problem)
    if run.method == "moms" and has_full:
        moms.adapt(reference, scale, run.tune, rng)
    shared.start(state, rng)

    for draws in (run.tune // 2, run.tune - run.tune // 2, run.draws):
        for batch in _batches(problem, run, draws, np.arange(0)):
            if run.method == "moms":
                moms.run(state, scale, swaps, run.sweeps, batch, rng)
            else:
                rjmcmc.run(state, sigma * has_full, swaps, run.sweeps, batch, rng)
            yield batch
        if not has_full:  # All columns have length 1, so one scale suits them all.
            scale[:] = 2.4 * state.scalars[shared.SIGMA]


def _plan(problem: Problem, terms: np.ndarray, sets: np.ndarray) -> SweepPlan:
    return SweepPlan(
        terms,
        correction=np.zeros(len(problem.space.names)),
        sets=sets,
        successes=np.zeros(len(sets)),
        linked=np.unique([child for child, _ in problem.space.requires]).astype(np.int64),
        swaps=_swaps_needed(problem),
        sums=np.zeros((len(terms), 2)),
    )


def _collapsed(
    problem: Problem, run: LinearChain, start: np.ndarray, rng: np.random.Generator
) -> Iterator[Batch]:
    """The collapsed sampler on all columns. Its warm-up learns which terms to flip together."""
    space, state = problem.space, whole_state(problem, start)
    state.scalars[PROJECTED] = run.projected
    terms, sets = state.selection.terms, find_partners(state.tableau.matrix, space.term, space.free)

    def stage(draws: int, plan: SweepPlan) -> Iterator[Batch]:
        for batch in _batches(problem, run, draws, terms):
            collapsed.run(state, plan, run.sweeps, batch, rng)
            yield batch

    # Find which indicators move together; try flipping those jointly; keep what was accepted.
    first, seen = 3 * run.tune // 4, []
    for batch in stage(first, _plan(problem, terms, sets)):
        seen.append(batch.beta[:, space.first] != 0)
        yield batch
    if learning := first >= 20:
        correlated = find_correlated_indicators(np.vstack(seen)[first // 10 :], terms)
        sets = np.unique(np.vstack([sets, correlated]), axis=0)
    yield from stage(run.tune - first, trial := _plan(problem, terms, sets))
    if learning:
        rates = trial.successes / ((run.tune - first) * run.sweeps)
        best = np.argsort(-rates, kind="stable")[: 8 + len(terms) // 2]
        sets = sets[np.sort(best[rates[best] > LEAST_ACCEPTANCE])]
    yield from stage(run.draws, _plan(problem, terms, sets))


def _collapsed_wide(
    problem: Problem, run: LinearChain, start: np.ndarray, rng: np.random.Generator
) -> Iterator[Batch]:
    """The collapsed sampler on working sets. Its warm-up scans all columns for likely terms."""
    space, state = problem.space, shared.new_state(problem, start)
    state.scalars[PROJECTED] = run.projected
    working = np.flatnonzero(start[space.term])
    vectors, response = problem.columns[working], problem.columns[-1]
    state = shared.on_working_set(problem, state, working, vectors @ vectors.T, vectors @ response)
    early = {min(draw, run.tune) for draw in (1, 2, 3, 5, 8, 12)}
    scans = early | set(np.linspace(0, run.tune, 11).astype(int).tolist())
    chance, averaged, draw = np.zeros(problem.count), 0, 0
    while draw < run.tune + run.draws:
        if draw in scans:
            # Early scans lead the search, and later ones are averaged.
            averaged += draw > 12
            chance += (collapsed.entry_chance(problem, state) - chance) / max(averaged, 1)
            size = int(state.selection.tally[0, 0])
            if run.known is not None:
                chance = np.maximum(chance, run.known[space.term])
            sets = collapsed.WorkingSets(problem, chance, size)
            likely = space.free & (chance[space.first] > 0.01)
            partners = find_partners(sets.matrix, space.term[sets.columns], likely)
            plan = _plan(problem, sets.terms, partners)._replace(correction=sets.correction)
            # A large model is costly to set up and to sweep. Only warm-up may decide this: a choice
            # that followed the chain's state would change what the chain converges to.
            is_small = size <= collapsed.PERMANENT
            length, sweeps = (1, run.sweeps) if is_small else (20, math.ceil(run.sweeps / 10))
        state, terms = sets.draw(state, rng)
        end = min(each for each in (*scans, run.tune + run.draws) if each > draw)
        batch = new_batch(min(length, end - draw), state.working, terms)
        own = plan._replace(terms=terms, sums=np.zeros((len(terms), 2)))
        collapsed.run(state, own, sweeps, batch, rng)
        draw += len(batch.beta)
        yield batch
