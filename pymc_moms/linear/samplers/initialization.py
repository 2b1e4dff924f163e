"""Building a chain's state, and choosing the model that it starts from."""

import numpy as np

from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers import state as chain
from pymc_moms.linear.samplers.state import State
from pymc_moms.mcmc.state.selection import new_selection, widest_change
from pymc_moms.numerics.tableau import SINGULAR, new_tableau


def has_full_rank(problem: Problem, included: np.ndarray) -> bool:
    """Whether the samplers, which work with cross-products, can hold this model."""
    vectors = problem.columns[:-1][included[problem.space.term]]
    return not len(vectors) or bool(
        (np.diag(np.linalg.qr(vectors.T, mode="r")) ** 2 > 10 * SINGULAR).all()
    )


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


def with_strong_terms(problem: Problem, state: State) -> State:
    """Add, one by one, the terms that lie over 6 standard errors from 0.

    A proposal around 0 may never find an effect that is very many standard errors away.
    """
    while True:
        tableau, included = state.tableau, state.selection.included
        open_columns = (problem.space.free & ~included)[problem.space.term]
        gain = open_columns * tableau.cross**2 / np.maximum(tableau.diagonal, SINGULAR)
        if gain.max() * problem.mixing.rows < 36 * (state.scalars[chain.UNEXPLAINED] - gain.max()):
            return state
        larger = _with_term(problem, included, problem.space.term[gain.argmax()])
        if (larger == included).all():
            return state
        state = whole_state(problem, larger, tableau.matrix)


def new_state(problem: Problem, included: np.ndarray) -> State:
    """A state in this model, still without a working set."""
    space, selection = problem.space, new_selection([problem.space])
    selection.included[:] = included
    selection.tally[0] += [included.sum(), -space.width[included].sum()]
    scalars, none = np.zeros(7), np.zeros(0)
    scalars[chain.G] = problem.mixing.scale
    return State(
        columns=problem.columns,
        working=np.zeros(0, np.int64),
        position=np.zeros(problem.count, np.int64),
        tableau=new_tableau(np.zeros((0, 0)), none, 0, widest_change([space])),
        selection=selection,
        mixing=problem.mixing,
        scalars=scalars,
        beta=none,
        trial=none,
        spare=none,
        residual=np.zeros(problem.columns.shape[1]),
        factor=np.zeros((0, 0)),
    )


def focus(
    problem: Problem, state: State, working: np.ndarray, matrix: np.ndarray, linear: np.ndarray
) -> State:
    """The same state on a working set, given its cross-products with itself and the response."""
    capacity = min(len(working), problem.largest)
    tableau = new_tableau(matrix, linear, capacity, len(state.tableau.patch))
    members = np.flatnonzero(state.selection.included[problem.space.term[working]])
    tableau.members[: len(members)], tableau.slot[-1] = members, len(members)
    state.position[working] = np.arange(len(working))
    beta, trial, spare = np.zeros((3, len(working)))
    factor = np.empty((capacity, capacity))
    state = state._replace(
        working=working, tableau=tableau, beta=beta, trial=trial, spare=spare, factor=factor
    )
    chain.resume(state)
    return state


def whole_state(
    problem: Problem, included: np.ndarray, products: np.ndarray | None = None
) -> State:
    """A state whose working set is every column."""
    predictors = problem.columns[:-1]
    matrix = predictors @ predictors.T if products is None else products
    working = np.arange(problem.count)
    return focus(
        problem, new_state(problem, included), working, matrix, predictors @ problem.columns[-1]
    )


def trades_needed(problem: Problem) -> int:
    """Swaps between random terms: a chain at a limit can hardly move without them."""
    limited = problem.largest < problem.count or problem.space.excludes
    return min(len(problem.space.names), 20) if limited else 0
