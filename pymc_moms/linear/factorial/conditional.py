"""An ANOVA's cross-products, and from them a model's Bayes factor and effects given the g's.

The cross-products are block diagonal with a dense border. A *subject column* is 0 outside the rows
of one subject (or of one level of whichever grouping saves the most work), so these make the
diagonal blocks. The *shared columns* make the border: the intercept, the other random terms, the
fixed terms and the response, in that order. Each column is multiplied by its prior's scale, so that
every g is InverseGamma(1/2, 1/2).

With V = I + Σ g_k X_k X_k' and the intercept projected out, the Bayes factor against the intercept
alone is |V|^(−1/2) (y'V⁻¹y / y'y)^(−(n − 1)/2) (Rouder et al., 2012). Here `log_det` is log |V|,
and `squares` is y'V⁻¹y for a response with mean 0 and y'y = n.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.numerics.jit import counting, entry, inline, kernel
from pymc_moms.numerics.qr import triangle
from pymc_moms.numerics.vectors import copy, dot, subtract

ROUNDING = 1e-10
ALWAYS = FLAT = -1


class SubjectBlock(NamedTuple):
    """Subjects whose own columns have the same inner products, and so share one factorization."""

    subjects: int
    g: np.ndarray
    """The g of each subject column."""
    columns: np.ndarray
    """The shared columns that are not orthogonal to these."""
    inner: np.ndarray
    """The inner products of one subject's columns."""
    cross: np.ndarray
    """Products by own column, subject and shared column, with the subjects rotated into few."""


class DesignSums(NamedTuple):
    """The sufficient statistics of an ANOVA, and which g scales each column, in flat arrays."""

    rows: int
    gram: np.ndarray
    """The inner products of the shared columns."""
    precision: np.ndarray
    """Their prior precision at g = 1: 1 for an effect, and the correlations for covariates."""
    term: np.ndarray
    """The fixed term of each shared column, or ALWAYS."""
    g: np.ndarray
    """The number of each shared column's g; FLAT for the intercept and the response."""
    term_g: np.ndarray
    random_g: np.ndarray
    subject_g: np.ndarray
    covariate_g: int
    """The g's of the fixed terms, the random terms, the subject columns and the covariates."""
    shapes: np.ndarray
    """For each block: its subjects, subject columns, rotated subjects and shared columns."""
    indices: np.ndarray
    """Each block's `g` and `columns`, end to end."""
    values: np.ndarray
    """Each block's rows of `inner` and `cross`, end to end."""

    @property
    def g_count(self) -> int:
        return int(max(self.term_g.max(), self.random_g.max(initial=0))) + 1

    def active(self, models: np.ndarray) -> np.ndarray:
        """Which g's each model has."""
        found = models @ (self.term_g[:, None] == np.arange(self.g_count))
        found[..., self.random_g] = True
        return found

    def subject_blocks(self) -> Iterator[SubjectBlock]:
        """The blocks that `pack` flattened."""
        index = value = 0
        for subjects, size, rank, width in self.shapes:
            g, columns = np.split(self.indices[index : (index := index + size + width)], [size])
            rows = self.values[value : (value := value + size * (size + rank * width))]
            inner, cross = np.hsplit(rows.reshape(size, -1), [size])
            yield SubjectBlock(subjects, g, columns, inner, cross.reshape(size, rank, width))

    @property
    def cost(self) -> float:
        """About how many nanoseconds one evaluation of the evidence takes."""
        _, size, rank, width = self.shapes.T
        own = 150 + size**2 * (3 + 0.08 * rank * width) + 0.08 * size * rank * width**2
        return float(300 + own.sum() + 2 * len(self.gram) ** 2 + 0.03 * len(self.gram) ** 3)


def gather(inner: np.ndarray, cross: np.ndarray, g: np.ndarray) -> list[SubjectBlock]:
    """Group subjects by their own columns' products with each other (`inner`) and the shared."""
    lengths = np.einsum("sii->si", inner)
    scale = np.sqrt(lengths.max(axis=0, initial=1e-100))
    pattern = np.round(inner / np.outer(scale, scale) / ROUNDING).astype(np.int64)
    diagonal = ~(pattern * ~np.eye(len(g), dtype=bool)).any(axis=(1, 2))
    alike = defaultdict(list)
    for subject in np.flatnonzero(~diagonal):
        alike[pattern[subject].tobytes()].append(subject)
    blocks = [_block(g, inner[each[0]], cross[each]) for each in alike.values()]

    # Orthogonal columns, such as those of a subject with every cell, are each a block of one.
    for each in np.unique(g):
        nonzero = lengths > ROUNDING * scale**2
        subjects, columns = np.nonzero(diagonal[:, None] & (g == each) & nonzero)
        length = lengths[subjects, columns]
        kinds = np.round(np.log(length) / ROUNDING)
        for kind in np.unique(kinds):
            same = kinds == kind
            products = cross[subjects[same], columns[same], None]
            blocks.append(_block(np.array([each]), length[same][:1, None], products))
    return blocks


def _block(g: np.ndarray, inner: np.ndarray, cross: np.ndarray) -> SubjectBlock:
    """One block, without the shared columns that are orthogonal to it, and compressed by SVD."""
    subjects, size = cross.shape[:2]
    largest = np.abs(cross).max(axis=(0, 1))
    columns = np.flatnonzero(largest > 1e-13 * np.sqrt(inner.max()) * np.sqrt(subjects))
    columns = np.union1d(columns, [cross.shape[2] - 1])
    flat = cross[:, :, columns].reshape(subjects, -1)
    if subjects > 1:
        _, lengths, directions = np.linalg.svd(triangle(flat), full_matrices=False)
        flat = (lengths[:, None] * directions)[lengths >= 1e-12 * lengths[0]]
    cross = flat.reshape(-1, size, len(columns)).swapaxes(0, 1)
    return SubjectBlock(subjects, g, columns, inner, cross)


def pack(blocks: list[SubjectBlock]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks as the flat arrays `shapes`, `indices` and `values`, which a kernel can read."""
    shapes = np.array([(each.subjects, *each.cross.shape) for each in blocks], np.int64)
    indices = [np.r_[each.g, each.columns] for each in blocks]
    values = [np.hstack([each.inner, each.cross.reshape(len(each.g), -1)]) for each in blocks]
    flat_indices = np.concatenate([np.zeros(0, np.int64), *indices])
    flat_values = np.concatenate([np.zeros(0), *(each.ravel() for each in values)])
    return shapes.reshape(-1, 4), flat_indices, flat_values


class Workspace(NamedTuple):
    """Arrays that the kernels reuse from one evaluation to the next."""

    reduced: np.ndarray
    """The shared columns' inner products once the subject columns are integrated out."""
    factor: np.ndarray
    chosen: np.ndarray
    inverse_g: np.ndarray
    tableau: np.ndarray
    stack: np.ndarray


def new_workspace(design: DesignSums) -> Workspace:
    count, (_, size, rank, width) = len(design.gram), design.shapes.T
    room = (size * (size + rank * width)).max(initial=0)
    reduced, factor = np.zeros((2, count, count))
    chosen, inverse_g = np.zeros(count, np.int64), np.zeros(design.g_count)
    return Workspace(reduced, factor, chosen, inverse_g, np.zeros(room), np.zeros((256, count)))


def log_prior(log_g: Any) -> Any:
    """The log prior density of log g, for g ~ InverseGamma(1/2, 1/2)."""
    return -0.5 * (math.log(2 * math.pi) + log_g + np.exp(-log_g))


def log_bayes_factor(rows: int, log_det: Any, squares: Any) -> Any:
    return -0.5 * (log_det + (rows - 1) * np.log(squares / rows))


compiled_log_prior = inline(log_prior)
compiled_log_bayes_factor = inline(log_bayes_factor)


@kernel
def _triangulate(matrix: np.ndarray, size: int, width: int) -> float:
    """Gaussian elimination on an upper triangle, in place. Returns the log determinant or NaN."""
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
def set_g(work: Workspace, log_g: np.ndarray) -> None:
    for k in range(len(log_g)):
        work.inverse_g[k] = math.exp(-log_g[k])


@kernel
def eliminate_subjects(design: DesignSums, log_g: np.ndarray, work: Workspace) -> float:
    """Integrate the subject columns out, into `work.reduced`. Returns their part of `log_det`."""
    count, log_det, index, value, stacked = len(design.gram), 0.0, 0, 0, 0
    for a in range(count):
        copy(work.reduced[a], design.gram[a])
    for b in range(len(design.shapes)):
        subjects, size, rank, width = design.shapes[b]
        length, columns = size + rank * width, design.indices[index + size : index + size + width]
        copy(work.tableau[: size * length], design.values[value:])
        tableau = work.tableau[: size * length].reshape(size, length)
        for i in range(size):
            tableau[i, i] += work.inverse_g[design.indices[index + i]]
            log_det += subjects * log_g[design.indices[index + i]]
        log_det += subjects * _triangulate(tableau, size, length)
        for i in range(size):
            for start in range(size, length, width):
                row = tableau[i, start : start + width]
                stacked = _subtract_products(row, tableau[i, i], columns, work, stacked)
        index, value = index + size + width, value + size * length
    if stacked:
        _subtract_stack(work.stack[:stacked], work.factor, work.reduced)
    return log_det


@inline
def _subtract_products(
    row: np.ndarray, pivot: float, columns: np.ndarray, work: Workspace, stacked: int
) -> int:
    """Subtract a row's products from `work.reduced`. Long rows wait in a stack, for BLAS."""
    if len(row) <= 4 or 8 * len(row) < len(work.reduced):
        for a in range(len(row)):
            for b in range(a, len(row)):
                work.reduced[columns[a], columns[b]] -= row[a] * row[b] / pivot
        return stacked
    if stacked == len(work.stack):
        _subtract_stack(work.stack, work.factor, work.reduced)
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
def _subtract_stack(stack: np.ndarray, room: np.ndarray, reduced: np.ndarray) -> None:
    np.dot(stack.T, stack, room)
    for a in range(len(reduced)):
        subtract(reduced[a], 1.0, room[a])


@kernel
def factorize(
    design: DesignSums, model: np.ndarray, log_g: np.ndarray, work: Workspace
) -> tuple[float, float, int]:
    """Integrate a model's shared columns out of `work.reduced`, leaving the triangle in `factor`.

    Returns their part of `log_det`, the model's `squares`, and their number.
    """
    chosen, factor, size, covariates, log_det = work.chosen, work.factor, 0, 0, 0.0
    for a in range(len(design.term)):
        if design.term[a] == ALWAYS or model[design.term[a]]:
            chosen[size], size = a, size + 1
            log_det += 0.0 if design.g[a] == FLAT else log_g[design.g[a]]
    size -= 1
    # The covariates' prior is correlated, so its determinant counts too.
    for i in range(size):
        if design.g[chosen[i]] == design.covariate_g:
            column = covariates
            for j in range(i, size):
                if design.g[chosen[j]] == design.covariate_g:
                    factor[covariates, column] = design.precision[chosen[i], chosen[j]]
                    column += 1
            covariates += 1
    if covariates > 1:
        log_det -= _triangulate(factor, covariates, covariates)

    for i in range(size + 1):
        a = chosen[i]
        weight = 0.0 if design.g[a] == FLAT else work.inverse_g[design.g[a]]
        for j in range(i, size + 1):
            factor[i, j] = work.reduced[a, chosen[j]] + weight * design.precision[a, chosen[j]]
    log_det += _triangulate(factor, size, size + 1) - math.log(design.rows)
    return log_det, factor[size, size], size


@entry
def _evaluate(
    design: DesignSums, models: np.ndarray, log_g: np.ndarray, work: Workspace, found: np.ndarray
) -> None:
    for i in range(len(log_g)):
        set_g(work, log_g[i])
        subject_log_det = eliminate_subjects(design, log_g[i], work)
        log_det, squares, _ = factorize(design, models[i % len(models)], log_g[i], work)
        # Rounding can spoil a g many orders beyond the data, where there is no mass.
        if squares > 0 and np.isfinite(subject_log_det + log_det):
            found[0, i], found[1, i] = subject_log_det + log_det, squares
        else:
            found[0, i], found[1, i] = np.inf, design.rows


def evaluate(design: DesignSums, models: np.ndarray, log_g: np.ndarray) -> np.ndarray:
    """`log_det` and `squares` at each row of `log_g`, for one model or for one in each row."""
    found = np.empty((2, len(log_g)))
    models, log_g = np.array(models, ndmin=2), np.ascontiguousarray(log_g)
    _evaluate(design, models, log_g, new_workspace(design), found)
    return found


@entry
def draw_effects(
    design: DesignSums,
    models: np.ndarray,
    log_g: np.ndarray,
    work: Workspace,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each model and its g's, a draw of the shared columns' coefficients, with σ last."""
    effects = np.zeros((len(models), len(design.gram)))
    values, factor = work.stack[0], work.factor
    for draw in range(len(models)):
        set_g(work, log_g[draw])
        eliminate_subjects(design, log_g[draw], work)
        _, squares, size = factorize(design, models[draw], log_g[draw], work)
        sigma = math.sqrt(0.5 * squares / rng.standard_gamma(0.5 * (design.rows - 1)))
        for i in range(size - 1, -1, -1):
            left = factor[i, size] - dot(factor[i, i + 1 : size], values[i + 1 :])
            noise = sigma * math.sqrt(factor[i, i]) * rng.standard_normal()
            values[i] = (left + noise) / factor[i, i]
            effects[draw, work.chosen[i]] = values[i]
        effects[draw, -1] = sigma
    return effects


@entry
def solve_contrasts(
    design: DesignSums,
    models: np.ndarray,
    log_g: np.ndarray,
    contrasts: np.ndarray,
    work: Workspace,
    found: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each model and its g's, the posterior mean of some contrasts and their covariance / σ².

    `contrasts` has a row for each, over the shared columns. `found` gets `log_det` and `squares`.
    """
    count, factor = len(contrasts), work.factor
    mean, covariance = np.zeros((len(models), count)), np.zeros((len(models), count, count))
    left = np.zeros(contrasts.shape)
    for draw in range(len(models)):
        set_g(work, log_g[draw])
        subject_log_det = eliminate_subjects(design, log_g[draw], work)
        log_det, squares, size = factorize(design, models[draw], log_g[draw], work)
        if not (squares > 0 and np.isfinite(subject_log_det + log_det)):
            found[0, draw], found[1, draw] = np.inf, design.rows
            continue
        found[0, draw], found[1, draw] = subject_log_det + log_det, squares
        for c in range(count):
            for i in range(size):
                left[c, i] = contrasts[c, work.chosen[i]]
            for i in range(size):
                share = left[c, i] / factor[i, i]
                if share != 0:
                    subtract(left[c, i + 1 : size], share, factor[i, i + 1 : size])
                    mean[draw, c] += share * factor[i, size]
                    for other in range(c + 1):
                        covariance[draw, c, other] += share * left[other, i]
            for other in range(c):
                covariance[draw, other, c] = covariance[draw, c, other]
    return mean, covariance
