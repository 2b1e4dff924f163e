"""Independent posterior draws within given models, for an enumeration's intervals."""

import math

import numpy as np

from pymc_moms.evidence.closed_form import Mixing, draw_g, rows_left
from pymc_moms.linear.output import OFFSET, SIGMA, UNEXPLAINED, Block, G
from pymc_moms.numerics.jit import entry, kernel
from pymc_moms.numerics.vectors import copy, dot, subtract


@kernel
def draw_scales(
    rows: int, g: float, unexplained: float, scalars: np.ndarray, rng: np.random.Generator
) -> float:
    """Record g, and draw σ and the intercept's standard deviate given it. Returns σ."""
    left = (1 + g * unexplained) / (1 + g)
    sigma = math.sqrt(0.5 * left / rng.standard_gamma(0.5 * (rows - 1)))
    scalars[OFFSET], scalars[SIGMA], scalars[G], scalars[UNEXPLAINED] = (
        rng.standard_normal(),
        sigma,
        g,
        unexplained,
    )
    return sigma


@kernel
def _triangularize(vectors: np.ndarray, size: int, factor: np.ndarray) -> float:
    """R of the first `size` vectors, and the next one's projections. Returns what is left of it."""
    for s in range(size):
        factor[s, s] = math.sqrt(dot(vectors[s], vectors[s]))
        for r in range(s + 1, size + 1):
            factor[s, r] = dot(vectors[s], vectors[r]) / factor[s, s]
            subtract(vectors[r], factor[s, r] / factor[s, s], vectors[s])
    return dot(vectors[size], vectors[size])


@entry
def draw_within(
    columns: np.ndarray,
    included: np.ndarray,
    largest: int,
    mixing: Mixing,
    grid: np.ndarray,
    block: Block,
    rng: np.random.Generator,
) -> None:
    """Fill the block, whose draw i is from the model with the columns ``included[i]``."""
    vectors, factor = (
        np.empty((largest + 1, columns.shape[1])),
        np.empty((largest + 1, largest + 1)),
    )
    members = np.empty(largest + 1, np.int64)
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
        sigma, shrinkage = (
            draw_scales(rows_left(mixing, size), g, unexplained, block.scalars[i], rng),
            g / (1 + g),
        )
        for s in range(size - 1, -1, -1):
            value = (
                shrinkage * factor[s, size] + math.sqrt(shrinkage) * sigma * rng.standard_normal()
            )
            for r in range(s + 1, size):
                value -= factor[s, r] * block.beta[i, members[r]]
            block.beta[i, members[s]] = value / factor[s, s]
