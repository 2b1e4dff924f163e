"""The collapsed sampler for many columns: each draw works on a small, random set of them.

An included term is always in the working set, and an excluded one joins it with a chance that
warm-up has set in proportion to its chance of entering the model. Given the set, the posterior is
the usual one over its subsets, with each term's odds divided by its chance of joining. So the chain
is exact, X'X is never formed, and a draw's cost hardly depends on the number of columns.
"""

import numpy as np
import scipy.linalg
from scipy.special import expit

from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers.state import UNEXPLAINED, G, LinearState, on_working_set

PERMANENT = 120
"""Beyond the model's size, about how many terms stay in the working set."""
TEMPORARY = 40
"""About how many terms pass through it at each draw, when the model is small."""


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
        lost, shared = freed @ (basis.T @ problem.columns[-1]), freed @ overlap.T
        gained = (cross + lost[:, None] * shared) ** 2 / (diagonal + shared**2)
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
        state = on_working_set(self.problem, state, working, matrix, self.linear[working])
        return state, np.concatenate([self.terms, terms])
