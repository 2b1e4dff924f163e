"""A smaller problem for a chain whose model holds many terms that it could never drop.

A flip costs in proportion to the size of the model. With the certain terms projected out of all the
other columns, the same chain over the other terms costs only as much as they do.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from pymc_moms.evidence.closed_form import FIXED
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.weights import over_terms, residuals
from pymc_moms.numerics.tableau import SINGULAR

FEWEST = 25
"""It does not pay to project out fewer columns."""


def certain_terms(problem: Problem, included: np.ndarray, margin: float) -> np.ndarray:
    """The terms of a model whose loss costs a log weight of `margin`, whichever column steps in."""
    space, mixing, predictors = problem.space, problem.mixing, problem.columns[:-1]
    members = np.flatnonzero(included[space.term])
    others = ~included[space.term] & (space.log_odds > -np.inf)[space.term]
    basis, factor = np.linalg.qr(predictors[members].T)
    fitted = problem.columns[-1] @ basis
    residual = problem.columns[-1] - basis @ fitted
    products = (predictors @ np.c_[basis, residual])[others]
    overlap, cross = products[:, :-1], products[:, -1]
    diagonal = np.maximum(1 - np.einsum("ij,ij->i", overlap, overlap), SINGULAR)

    # Without member i, the span lacks the direction `freed[i]`.
    freed = scipy.linalg.solve_triangular(factor, np.eye(len(members)))
    freed /= np.linalg.norm(freed, axis=1, keepdims=True)
    lost, along = freed @ fitted, freed @ overlap.T
    gained = ((cross + lost[:, None] * along) ** 2 / (diagonal + along**2)).max(axis=1, initial=0)
    left = max(residual @ residual, 1e-32)
    f_statistic = (1 - left) / left * (mixing.rows - 1 - len(members)) / len(members)
    g = mixing.scale if mixing.kind == FIXED else max(f_statistic, 1.0)
    loss = np.zeros(len(included))
    rise = np.maximum(lost**2 - gained, 0) / (left + 1 / g)
    np.maximum.at(loss, space.term[members], 0.5 * (mixing.rows - 1) * np.log1p(rise))

    size = included.sum()
    prior = space.log_odds + np.diff(space.size_weight[size - 1 : size + 1])
    loss += np.minimum(prior, 0) - 0.5 * space.width * np.log1p(max(g, mixing.scale))
    certain = space.always | (included & (loss > margin))
    for term in np.flatnonzero(certain) if space.requires else ():
        certain[space.ancestors[term]] = True
    return certain


def given(problem: Problem, certain: np.ndarray) -> Problem:
    """The problem of the other terms. Its response keeps the length that the certain ones leave."""
    space, out = problem.space, certain[problem.space.term]
    columns = residuals(problem.columns, np.flatnonzero(out), np.flatnonzero(~out))
    squared = np.einsum("ij,ij->i", columns[:-1], columns[:-1])
    # A g-prior does not depend on the columns' units. One that adds nothing cannot enter.
    columns[:-1] *= np.where(squared > SINGULAR, np.maximum(squared, SINGULAR) ** -0.5, 0)[:, None]
    rest = replace(
        space,
        size_weight=space.size_weight[certain.sum() :],
        max_columns=space.max_columns - out.sum(),
        requires=tuple(link for link in space.requires if not certain[link[1]]),
        excludes=tuple(tuple(t for t in each if not certain[t]) for each in space.excludes),
    )
    labels = [""] * len(squared)
    return replace(problem, labels=labels, space=over_terms(rest, ~certain), columns=columns)
