"""One chain of each method, from its start through warm-up to its draws."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.output import Block, new_block
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers import collapsed, initialization, joint_flips, moms, rjmcmc, wide
from pymc_moms.linear.samplers import state as chain
from pymc_moms.linear.samplers.collapsed import Schedule
from pymc_moms.linear.samplers.state import State
from pymc_moms.numerics.partners import find_partners

WIDE_FROM = 400
"""The number of columns from which the collapsed sampler uses working sets."""


class Run(NamedTuple):
    method: str
    draws: int
    tune: int
    sweeps: int
    start: np.ndarray | None = None
    """The model that a collapsed chain starts in, if not a random one."""


def run_chain(
    problem: Problem,
    run: Run,
    rng: np.random.Generator,
    report: Callable[[int], bool] | None = None,
) -> list[Block]:
    """The kept draws. `report` hears how many were just made, and returns whether to go on."""
    if run.method == "collapsed":
        blocks = (_wide if problem.count >= WIDE_FROM else _collapsed)(problem, run, rng)
    else:
        blocks = _paper(problem, run, rng)
    kept, done = [], 0
    for block in blocks:
        done += len(block.beta)
        if done > run.tune:
            kept.append(block)
        if report is not None and not report(len(block.beta)):
            break
    return kept


def _blocks(problem: Problem, run: Run, draws: int, terms: np.ndarray) -> Iterator[Block]:
    """Empty blocks for so many draws, each a fraction of a second's work."""
    length = max(
        1,
        int(
            1e8
            / (run.sweeps * (problem.count + 10) * (problem.count * min(problem.largest, 50) + 300))
        ),
    )
    for start in range(0, draws, length):
        yield new_block(min(length, draws - start), np.arange(problem.count), terms)


def _paper(problem: Problem, run: Run, rng: np.random.Generator) -> Iterator[Block]:
    state = initialization.whole_state(problem, initialization.random_start(problem, rng))
    state = initialization.with_strong_terms(problem, state)
    full = problem.space.log_odds > -np.inf
    size, rows = problem.space.width[full].sum(), problem.mixing.rows
    exists = size <= min(problem.largest, 500) and initialization.has_full_rank(problem, full)
    anchor = initialization.whole_state(problem, full, state.tableau.matrix) if exists else state
    sigma = math.sqrt(anchor.scalars[chain.UNEXPLAINED] / (rows - 1 - size * exists))
    scale, trades = np.full(problem.count, 2.4 * sigma), initialization.trades_needed(problem)
    if run.method == "moms" and exists:
        moms.adapt(anchor, scale, run.tune, rng)
    chain.start(state, rng)

    for draws in (run.tune // 2, run.tune - run.tune // 2, run.draws):
        for block in _blocks(problem, run, draws, np.arange(0)):
            if run.method == "moms":
                moms.run(state, scale, trades, run.sweeps, block, rng)
            else:
                rjmcmc.run(state, sigma * exists, trades, run.sweeps, block, rng)
            yield block
        if not exists:  # All columns have length 1, so one scale suits them all.
            scale[:] = 2.4 * state.scalars[chain.SIGMA]


def _start(problem: Problem, run: Run, rng: np.random.Generator) -> np.ndarray:
    return initialization.random_start(problem, rng) if run.start is None else run.start


def _schedule(problem: Problem, terms: np.ndarray, sets: np.ndarray) -> Schedule:
    space = problem.space
    return Schedule(
        terms,
        bonus=np.zeros(len(space.names)),
        sets=sets,
        successes=np.zeros(len(sets)),
        linked=np.unique([child for child, _ in space.requires]).astype(np.int64),
        trades=initialization.trades_needed(problem),
        sums=np.zeros((len(terms), 2)),
    )


def _collapsed(problem: Problem, run: Run, rng: np.random.Generator) -> Iterator[Block]:
    space, state = problem.space, initialization.whole_state(problem, _start(problem, run, rng))
    terms, partners = (
        state.selection.terms,
        find_partners(state.tableau.matrix, space.term, space.free),
    )

    def stage(draws: int, schedule: Schedule, seen: list[np.ndarray]) -> Iterator[Block]:
        for block in _blocks(problem, run, draws, terms):
            collapsed.run(state, schedule, run.sweeps, block, rng)
            seen.append(block.beta[:, space.first] != 0)
            yield block

    # Find which indicators move together; try flipping those jointly; keep what was accepted.
    first, seen = 3 * run.tune // 4, [np.zeros((0, len(terms)), bool)]
    yield from stage(first, _schedule(problem, terms, partners), seen)
    if first >= 20:
        suggested = joint_flips.suggest(np.vstack(seen)[first // 10 :], terms)
        trial = _schedule(problem, terms, np.unique(np.vstack([partners, suggested]), axis=0))
        yield from stage(run.tune - first, trial, [])
        rates = trial.successes / ((run.tune - first) * run.sweeps)
        partners = joint_flips.worth_keeping(trial.sets, rates, 8 + len(terms) // 2)
    else:
        yield from stage(run.tune - first, _schedule(problem, terms, partners), [])
    yield from stage(run.draws, _schedule(problem, terms, partners), [])


def _wide(problem: Problem, run: Run, rng: np.random.Generator) -> Iterator[Block]:
    space, state = problem.space, initialization.new_state(problem, _start(problem, run, rng))
    state = _focus_on_model(problem, state)
    early = {min(draw, run.tune) for draw in (1, 2, 3, 5, 8, 12)}
    scans = early | set(np.linspace(0, run.tune, 11).astype(int).tolist())
    promise, averaged, draw = np.zeros(problem.count), 0, 0
    while draw < run.tune + run.draws:
        if draw in scans:
            # Early scans lead the search, and later ones are averaged.
            averaged += draw > 12
            promise += (wide.promise(problem, state) - promise) / max(averaged, 1)
            size = int(state.selection.tally[0, 0])
            sets = wide.WorkingSets(problem, promise, size)
            likely = space.free & (promise[space.first] > 0.01)
            partners = find_partners(sets.matrix, space.term[sets.columns], likely)
            schedule = _schedule(problem, sets.terms, partners)._replace(bonus=sets.bonus)
            # A large model is dear to set up and to sweep. Only warm-up may decide this: a choice
            # that followed the chain's state would change what the chain converges to.
            length, sweeps = (
                (1, run.sweeps) if size <= wide.RESIDENTS else (20, -(-run.sweeps // 10))
            )
        state, terms = sets.draw(state, rng)
        end = min(each for each in (*scans, run.tune + run.draws) if each > draw)
        block = new_block(min(length, end - draw), state.working, terms)
        own = schedule._replace(terms=terms, sums=np.zeros((len(terms), 2)))
        collapsed.run(state, own, sweeps, block, rng)
        draw += len(block.beta)
        yield block


def _focus_on_model(problem: Problem, state: State) -> State:
    working = np.flatnonzero(state.selection.included[problem.space.term])
    vectors = problem.columns[working]
    return initialization.focus(
        problem, state, working, vectors @ vectors.T, vectors @ problem.columns[-1]
    )
