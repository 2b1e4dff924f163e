"""The exact weights of many models that share most of their terms."""

import math
from dataclasses import replace

import numpy as np

from pymc_moms.evidence.closed_form import log_bayes_factors
from pymc_moms.linear.draws import distinct_rows
from pymc_moms.linear.problem import Problem
from pymc_moms.numerics.jit import entry
from pymc_moms.numerics.qr import triangle
from pymc_moms.numerics.tableau import SINGULAR
from pymc_moms.numerics.vectors import dot
from pymc_moms.space.model_space import ModelSpace


def log_weights(problem: Problem, models: np.ndarray) -> np.ndarray:
    """The log of prior times Bayes factor, for many similar models: rows of indicators by term."""
    space = problem.space
    used = models.any(axis=0) | space.always
    used[[term for link in (*space.requires, *space.excludes) for term in link]] = True
    used[0] = True
    first, which = distinct_rows(models[:, used])  # Each distinct model is evaluated once.
    distinct, part = models[:, used][first], over_terms(space, used)
    log_weight = part.log_weight(distinct)
    if (allowed := np.isfinite(log_weight)).any():
        chosen = distinct[allowed][:, part.term]
        left = unexplained(problem.columns[np.r_[used[space.term], True]], chosen)
        evidence = log_bayes_factors(problem.mixing, chosen.sum(axis=1), np.nan_to_num(left, nan=1))
        log_weight[allowed] += np.where(np.isnan(left), -np.inf, evidence)
    return log_weight[which]


def over_terms(space: ModelSpace, kept: np.ndarray) -> ModelSpace:
    """The model space over only the `kept` terms. The others, which may be very many, are out."""
    number = np.cumsum(kept) - 1
    return replace(
        space,
        names=tuple(space.names[t] for t in np.flatnonzero(kept)),
        term=number[space.term[kept[space.term]]],
        log_odds=space.log_odds[kept],
        requires=tuple((number[child], number[parent]) for child, parent in space.requires),
        excludes=tuple(tuple(number[list(each)]) for each in space.excludes),
    )


def residuals(vectors: np.ndarray, shared: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What the `shared` vectors leave of the `others` and of the last; NaN if dependent."""
    rest = vectors[np.r_[others, -1]]
    basis, factor = np.linalg.qr(vectors[shared].T)
    if len(shared) >= vectors.shape[1] or (np.diag(factor) ** 2 <= SINGULAR).any():
        return rest * np.nan
    return rest - (rest @ basis) @ basis.T


def unexplained(vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """1 − R² of the last vector on each choice of the others; NaN if those are dependent."""
    shared = chosen.all(axis=0)
    varying = chosen.any(axis=0) & ~shared
    # What all models share is projected out once.
    rest = residuals(vectors, np.flatnonzero(shared), np.flatnonzero(varying))
    chosen = np.ascontiguousarray(np.c_[chosen[:, varying], np.ones(len(chosen), bool)])
    products = rest @ rest.T
    pivots = _last_pivots(products, chosen, np.empty((chosen.sum(axis=1).max(),) * 2))
    # Near a perfect fit a difference of cross-products has no digits left.
    for row in np.flatnonzero(pivots < 1e-6 * products[-1, -1]):
        pivots[row] = triangle(rest[chosen[row]].T)[-1, -1] ** 2
    return np.clip(pivots, 1e-32, 1.0)


@entry
def _last_pivots(products: np.ndarray, chosen: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The last pivot of Cholesky's factorization of each chosen block."""
    pivots, members = np.empty(len(chosen)), np.empty(len(factor), np.int64)
    for row in range(len(chosen)):
        size = 0
        for j in range(len(products)):
            if chosen[row, j]:
                for r in range(size):
                    left = products[j, members[r]] - dot(factor[size, :r], factor[r, :r])
                    factor[size, r] = left / factor[r, r]
                left = products[j, j] - dot(factor[size, :size], factor[size, :size])
                factor[size, size] = math.sqrt(left) if left > SINGULAR else math.nan
                members[size], pivots[row], size = j, left, size + 1
    return pivots
