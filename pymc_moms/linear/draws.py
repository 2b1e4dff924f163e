"""Batches of posterior draws of the linear model, and exact draws within a given model.

All draws are standardized: they are for centred predictors and a centred response of length 1.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import Mixing, draw_g, new_grid, rows_left
from pymc_moms.numerics.jit import entry, kernel
from pymc_moms.numerics.vectors import copy, dot, subtract

# Columns of `Batch.scalars`: the intercept's standard normal deviate, σ, g, 1 − R², the number of
# terms, and the share of proposed flips that were accepted.
OFFSET, SIGMA, G, UNEXPLAINED, SIZE, ACCEPTED = range(6)


class Batch(NamedTuple):
    """Successive draws of the coefficients of `columns`; the other coefficients are 0."""

    columns: np.ndarray
    beta: np.ndarray
    scalars: np.ndarray
    terms: np.ndarray
    log_odds: np.ndarray
    """The conditional log odds of inclusion of `terms`, where the method has them."""


def new_batch(draws: int, columns: np.ndarray, terms: np.ndarray) -> Batch:
    beta, log_odds = np.zeros((draws, len(columns))), np.zeros((draws, len(terms)), np.float32)
    return Batch(columns, beta, np.zeros((draws, 6)), terms, log_odds)


def count_draws(chain: list[Batch]) -> int:
    return sum(len(batch.beta) for batch in chain)


def first_draws(chain: list[Batch], draws: int) -> list[Batch]:
    kept = []
    for columns, beta, scalars, terms, log_odds in chain:
        if draws > 0:
            kept.append(Batch(columns, beta[:draws], scalars[:draws], terms, log_odds[:draws]))
        draws -= len(beta)
    return kept


def distinct_rows(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of flags first occurs, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(np.c_[flags, np.ones(len(flags), bool)], axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@kernel
def draw_sigma(
    rows: int, g: float, unexplained: float, scalars: np.ndarray, rng: np.random.Generator
) -> float:
    """Draw σ and the intercept given the model and g, into a row of `Batch.scalars`. Returns σ."""
    squares = (1 + g * unexplained) / (1 + g)
    sigma = math.sqrt(0.5 * squares / rng.standard_gamma(0.5 * (rows - 1)))
    scalars[OFFSET], scalars[SIGMA] = rng.standard_normal(), sigma
    scalars[G], scalars[UNEXPLAINED] = g, unexplained
    return sigma


@kernel
def _triangularize(vectors: np.ndarray, size: int, factor: np.ndarray) -> float:
    """QR of `size` predictors and then the response, by modified Gram-Schmidt. Returns 1 − R²."""
    for s in range(size):
        factor[s, s] = math.sqrt(dot(vectors[s], vectors[s]))
        for r in range(s + 1, size + 1):
            factor[s, r] = dot(vectors[s], vectors[r]) / factor[s, s]
            subtract(vectors[r], factor[s, r] / factor[s, s], vectors[s])
    return dot(vectors[size], vectors[size])


@entry
def _fill_batch(
    columns: np.ndarray,
    included: np.ndarray,
    largest: int,
    mixing: Mixing,
    grid: np.ndarray,
    batch: Batch,
    rng: np.random.Generator,
) -> None:
    vectors = np.empty((largest + 1, columns.shape[1]))
    factor, members = np.empty((largest + 1, largest + 1)), np.empty(largest + 1, np.int64)
    for i in range(len(included)):
        size = 0
        for j in range(len(columns)):
            if j == len(columns) - 1 or included[i, j]:
                members[size] = j
                copy(vectors[size], columns[j])
                size += 1
        size -= 1
        unexplained = _triangularize(vectors, size, factor)
        g = draw_g(mixing, size, unexplained, grid, rng)
        sigma = draw_sigma(rows_left(mixing, size), g, unexplained, batch.scalars[i], rng)
        shrinkage = g / (1 + g)
        for s in range(size - 1, -1, -1):
            value = shrinkage * factor[s, size]
            value += math.sqrt(shrinkage) * sigma * rng.standard_normal()
            for r in range(s + 1, size):
                value -= factor[s, r] * batch.beta[i, members[r]]
            batch.beta[i, members[s]] = value / factor[s, s]


def draw_within(
    columns: np.ndarray, included: np.ndarray, mixing: Mixing, rng: np.random.Generator
) -> Batch:
    """One independent draw from each model, a row of `included`. The response comes last."""
    batch = new_batch(len(included), np.arange(len(columns) - 1), np.arange(0))
    included, largest = np.ascontiguousarray(included, np.int8), int(included.sum(axis=1).max())
    _fill_batch(columns, included, largest, mixing, new_grid(), batch, rng)
    return batch
