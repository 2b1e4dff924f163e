"""The model that a chain of the linear model starts from."""

import numpy as np

from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers.state import UNEXPLAINED, LinearState, whole_state
from pymc_moms.numerics.tableau import SINGULAR


def has_full_rank(problem: Problem, included: np.ndarray) -> bool:
    """Whether the samplers, which work with cross-products, can hold this model."""
    vectors = problem.columns[:-1][included[problem.space.term]]
    pivots = np.diag(np.linalg.qr(vectors.T, mode="r")) if len(vectors) else np.ones(0)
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
