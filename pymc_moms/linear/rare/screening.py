"""The odds of many weak terms of a linear model at once, without new chains.

A term that can always leave has posterior odds equal to the mean of its conditional odds over the
models that lack it. Given g those are in closed form, for all the columns in one matrix product.
"""

import numpy as np
import scipy.linalg

from pymc_moms.evidence.closed_form import LOCAL, Mixing, log_bayes_factors
from pymc_moms.linear.problem import Problem
from pymc_moms.numerics.tableau import SINGULAR

_MOST_AT_ONCE = 2_000_000
"""The size of the largest matrix of products, in floats."""


def screen(
    problem: Problem, models: np.ndarray, g: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log odds and their errors, from nearly independent draws of the model and g.

    The `terms` have one column each, and no links. The error is infinite where too few draws had
    room for a term, or one of them outweighs the rest.
    """
    width = max(models.any(axis=0) @ problem.space.width, len(models))
    parts = np.array_split(terms, len(terms) * width // _MOST_AT_ONCE + 1)
    bases = _bases(problem, models)
    log_odds = np.hstack([_conditional_log_odds(problem, models, g, bases, part) for part in parts])
    lacking, top = ~models[:, terms], log_odds.max(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        odds = np.exp(log_odds - top)
        total, count = odds.sum(axis=0), lacking.sum(axis=0)
        error = np.linalg.norm((odds / total - 1 / count) * lacking, axis=0)
        return top + np.log(total / count), np.where(total > 4, error, np.inf)


def _bases(problem: Problem, models: np.ndarray) -> tuple[np.ndarray, int, list[np.ndarray]]:
    """One orthonormal basis that starts with what the models share, and each one's part of it."""
    chosen = models[:, problem.space.term]
    shared = np.flatnonzero(chosen.all(axis=0))
    varying = np.setdiff1d(np.flatnonzero(chosen.any(axis=0)), shared)
    basis, factor = scipy.linalg.qr(problem.columns[np.r_[shared, varying, -1]].T, mode="economic")
    rest = factor[len(shared) :, len(shared) : -1]
    return basis, len(shared), [np.linalg.qr(rest[:, each])[0] for each in chosen[:, varying]]


def _conditional_log_odds(
    problem: Problem,
    models: np.ndarray,
    g: np.ndarray,
    bases: tuple[np.ndarray, int, list[np.ndarray]],
    terms: np.ndarray,
) -> np.ndarray:
    """By model and term, the log odds of adding it; minus infinity if it is in, or cannot be."""
    space, (basis, shared, own) = problem.space, bases
    coordinates, response = problem.columns[space.first[terms]] @ basis, problem.columns[-1] @ basis
    length = 1 - np.einsum("ij,ij->i", coordinates[:, :shared], coordinates[:, :shared])
    coordinates, response = np.ascontiguousarray(coordinates[:, shared:]), response[shared:]
    log_odds = np.full((len(models), len(terms)), -np.inf)
    for row, model, scale, span in zip(log_odds, models, g, own):
        size = np.count_nonzero(model)
        if space.width[model].sum() >= space.max_columns or size == len(model):
            continue
        residual = response - span @ (span.T @ response)
        products = coordinates @ np.c_[span, residual]
        left = length - np.einsum("ij,ij->i", products[:, :-1], products[:, :-1])
        gain = products[:, -1] ** 2 / np.maximum(left, SINGULAR)
        log_bf = _log_bf_of_adding(
            problem.mixing, scale, space.width[model].sum(), residual @ residual, gain
        )
        prior = space.log_odds[terms] + space.size_weight[size + 1] - space.size_weight[size]
        row[:] = np.where(left > SINGULAR, prior + log_bf, -np.inf)
    return np.where(models[:, terms], -np.inf, log_odds)


def _log_bf_of_adding(
    mixing: Mixing, g: float, size: int, unexplained: float, gain: np.ndarray
) -> np.ndarray:
    """The log Bayes factors of adding one column that raises R² by `gain`."""
    if mixing.kind >= LOCAL:
        left = np.r_[unexplained, np.maximum(unexplained - gain, 1e-12 * unexplained)]
        log_bf = log_bayes_factors(mixing, np.r_[size, np.full(len(gain), size + 1)], left)
        return log_bf[1:] - log_bf[0]
    share = np.minimum(gain / (unexplained + 1 / g), 1 - 1e-12)
    return -0.5 * ((mixing.rows - 1) * np.log1p(-share) + np.log1p(g))
