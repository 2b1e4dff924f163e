"""Given the g's, a model's evidence and the posterior of its effects, in closed form.

With V = I + Σ g_k X_k X_k' and the intercept projected out, the Bayes factor against the intercept
alone is |V|^(−1/2) (y'V⁻¹y / y'y)^(−(n − 1)/2). Here `log_det` is log |V|, and `squares` is y'V⁻¹y
for a response with mean 0 and y'y = n.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.linear.factorial.blocks import ALWAYS, FLAT, Blocks
from pymc_moms.numerics.jit import counting, entry, inline, kernel
from pymc_moms.numerics.vectors import copy, dot, subtract


class Work(NamedTuple):
    reduced: np.ndarray
    """The shared columns' inner products once the local ones are integrated out."""
    factor: np.ndarray
    chosen: np.ndarray
    inverse_g: np.ndarray
    tableau: np.ndarray
    stack: np.ndarray


def new_work(blocks: Blocks) -> Work:
    count, (_, size, rank, width) = len(blocks.gram), blocks.shapes.T
    room = (size * (size + rank * width)).max(initial=0)
    return Work(
        np.zeros((count, count)),
        np.zeros((count, count)),
        np.zeros(count, np.int64),
        np.zeros(blocks.g_count),
        np.zeros(room),
        np.zeros((256, count)),
    )


def log_prior(log_g: Any) -> Any:
    """The density of log g, for g ~ InverseGamma(1/2, 1/2)."""
    return -0.5 * (math.log(2 * math.pi) + log_g + np.exp(-log_g))


def log_bayes_factor(rows: int, log_det: Any, squares: Any) -> Any:
    return -0.5 * (log_det + (rows - 1) * np.log(squares / rows))


compiled_log_prior = inline(log_prior)
compiled_log_bayes_factor = inline(log_bayes_factor)


@kernel
def _triangulate(matrix: np.ndarray, size: int, width: int) -> float:
    """Gaussian elimination on an upper triangle, in place. The log determinant, or NaN."""
    total, product = 0.0, 1.0
    for i in range(size):
        pivot = matrix[i, i]
        if not pivot > 0:
            return np.nan
        product *= pivot
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product), 1.0
        inverse = 1 / pivot
        for j in range(i + 1, min(len(matrix), width)):
            if matrix[i, j] != 0:
                subtract(matrix[j, j:width], matrix[i, j] * inverse, matrix[i, j:width])
    return total + math.log(product)


@inline
def set_g(work: Work, log_g: np.ndarray) -> None:
    for k in range(len(log_g)):
        work.inverse_g[k] = math.exp(-log_g[k])


@kernel
def eliminate_local(blocks: Blocks, log_g: np.ndarray, work: Work) -> float:
    """Fill `work.reduced`, which serves every model, and return the local part of `log_det`."""
    count, log_det, index, value, stacked = len(blocks.gram), 0.0, 0, 0, 0
    for a in range(count):
        copy(work.reduced[a], blocks.gram[a])
    for b in range(len(blocks.shapes)):
        subjects, size, rank, width = blocks.shapes[b]
        length, columns = size + rank * width, blocks.indices[index + size : index + size + width]
        copy(work.tableau[: size * length], blocks.values[value:])
        tableau = work.tableau[: size * length].reshape(size, length)
        for i in range(size):
            tableau[i, i] += work.inverse_g[blocks.indices[index + i]]
            log_det += subjects * log_g[blocks.indices[index + i]]
        log_det += subjects * _triangulate(tableau, size, length)
        for i in range(size):
            for start in range(size, length, width):
                row = tableau[i, start : start + width]
                stacked = _take_away(row, tableau[i, i], columns, work, stacked)
        index, value = index + size + width, value + size * length
    if stacked:
        _take_away_stack(work.stack[:stacked], work.factor, work.reduced)
    return log_det


@inline
def _take_away(row: np.ndarray, pivot: float, columns: np.ndarray, work: Work, stacked: int) -> int:
    """Subtract a row's products from `work.reduced`. Long rows wait in a stack, for BLAS."""
    if len(row) <= 4 or 8 * len(row) < len(work.reduced):
        for a in range(len(row)):
            for b in range(a, len(row)):
                work.reduced[columns[a], columns[b]] -= row[a] * row[b] / pivot
        return stacked
    if stacked == len(work.stack):
        _take_away_stack(work.stack, work.factor, work.reduced)
        stacked = 0
    target, scale = work.stack[stacked], 1 / math.sqrt(abs(pivot))
    if len(row) == len(target):
        for a in range(len(row)):
            target[a] = scale * row[a]
    else:
        for a in range(len(target)):
            target[a] = 0.0
        for a in range(len(row)):
            target[columns[a]] = scale * row[a]
    return stacked + 1


# np.dot needs the reference counting that a kernel, and so whatever it calls, goes without.
@counting
def _take_away_stack(stack: np.ndarray, room: np.ndarray, reduced: np.ndarray) -> None:
    np.dot(stack.T, stack, room)
    for a in range(len(reduced)):
        subtract(reduced[a], 1.0, room[a])


@kernel
def factorize(
    blocks: Blocks, model: np.ndarray, log_g: np.ndarray, work: Work
) -> tuple[float, float, int]:
    """One model's share of `log_det`, its `squares`, and its number of shared columns."""
    chosen, factor, size, covariates, log_det = work.chosen, work.factor, 0, 0, 0.0
    for a in range(len(blocks.term)):
        if blocks.term[a] == ALWAYS or model[blocks.term[a]]:
            chosen[size], size = a, size + 1
            log_det += 0.0 if blocks.g[a] == FLAT else log_g[blocks.g[a]]
    size -= 1
    for i in range(size):
        if blocks.g[chosen[i]] == blocks.covariate_g:
            column = covariates
            for j in range(i, size):
                if blocks.g[chosen[j]] == blocks.covariate_g:
                    factor[covariates, column] = blocks.precision[chosen[i], chosen[j]]
                    column += 1
            covariates += 1
    if covariates > 1:
        log_det -= _triangulate(factor, covariates, covariates)

    for i in range(size + 1):
        a = chosen[i]
        weight = 0.0 if blocks.g[a] == FLAT else work.inverse_g[blocks.g[a]]
        for j in range(i, size + 1):
            factor[i, j] = work.reduced[a, chosen[j]] + weight * blocks.precision[a, chosen[j]]
    log_det += _triangulate(factor, size, size + 1) - math.log(blocks.rows)
    return log_det, factor[size, size], size


@entry
def _evaluate(
    blocks: Blocks, models: np.ndarray, log_g: np.ndarray, work: Work, found: np.ndarray
) -> None:
    for i in range(len(log_g)):
        set_g(work, log_g[i])
        local = eliminate_local(blocks, log_g[i], work)
        log_det, squares, _ = factorize(blocks, models[i % len(models)], log_g[i], work)
        # Rounding can spoil a g many orders beyond the data, where there is no mass.
        if squares > 0 and np.isfinite(local + log_det):
            found[0, i], found[1, i] = local + log_det, squares
        else:
            found[0, i], found[1, i] = np.inf, blocks.rows


def evaluate(blocks: Blocks, models: np.ndarray, log_g: np.ndarray) -> np.ndarray:
    """`log_det` and `squares` at each row of `log_g`, for one model or for one in each row."""
    found = np.empty((2, len(log_g)))
    _evaluate(
        blocks, np.array(models, ndmin=2), np.ascontiguousarray(log_g), new_work(blocks), found
    )
    return found


@entry
def _draw_effects(
    blocks: Blocks,
    models: np.ndarray,
    log_g: np.ndarray,
    work: Work,
    effects: np.ndarray,
    rng: np.random.Generator,
) -> None:
    values, factor = work.stack[0], work.factor
    for draw in range(len(models)):
        set_g(work, log_g[draw])
        eliminate_local(blocks, log_g[draw], work)
        _, squares, size = factorize(blocks, models[draw], log_g[draw], work)
        sigma = math.sqrt(0.5 * squares / rng.standard_gamma(0.5 * (blocks.rows - 1)))
        for i in range(size - 1, -1, -1):
            left = factor[i, size] - dot(factor[i, i + 1 : size], values[i + 1 :])
            values[i] = (left + sigma * math.sqrt(factor[i, i]) * rng.standard_normal()) / factor[
                i, i
            ]
            effects[draw, work.chosen[i]] = values[i]
        effects[draw, -1] = sigma


def draw_effects(
    blocks: Blocks, models: np.ndarray, log_g: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each model and its g's: the shared columns' coefficients, and σ last."""
    effects = np.zeros((len(models), len(blocks.gram)))
    _draw_effects(blocks, models, log_g, new_work(blocks), effects, rng)
    return effects
