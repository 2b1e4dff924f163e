"""A design matrix as the g-priors see it: centred, scaled, and limited to models of full rank."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from pymc_moms.common.checks import listing, warn
from pymc_moms.numerics.qr import triangle
from pymc_moms.space import impossible
from pymc_moms.space.model_space import ModelSpace

MAX_DEPENDENCIES = 2_000


class _TooManyDependencies(ValueError):
    """The smallest dependent sets are too many to list."""


class Standardized(NamedTuple):
    """Columns with mean 0 and length 1, stored as rows, and the way back to the user's units."""

    columns: np.ndarray
    centre: np.ndarray
    length: np.ndarray
    noise: np.ndarray
    """The length below which what is left of a standardized column is rounding error."""


def standardize(
    blocks: Sequence[np.ndarray], labels: Sequence[str], weights: np.ndarray | None = None
) -> Standardized:
    """Standardize the columns of some matrices that stand side by side."""
    columns = np.empty((len(labels), len(blocks[0])))
    np.concatenate([block.T for block in blocks], out=columns)
    share = np.ones(columns.shape[1]) if weights is None else weights
    magnitude = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    columns /= (unit := np.ldexp(1.0, np.frexp(magnitude)[1]))[:, None]
    centre = np.zeros(len(columns))
    for _ in range(2):  # The second pass removes what rounding left of a large offset.
        mean = columns @ share / share.sum()
        columns -= mean[:, None]
        centre += mean
    if weights is not None:
        columns *= np.sqrt(weights)
    length = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    rounding = np.finfo(float).eps * np.sqrt(share.sum() * centre**2 + length**2)
    if (constant := np.flatnonzero(length <= 2 * rounding)).size:
        raise ValueError(
            f"{listing(labels[j] for j in constant.tolist())} is constant: it has one value in "
            "every row. A response must vary; a predictor can be removed, as the intercept is "
            "always there."
        )
    columns /= length[:, None]
    return Standardized(columns, centre * unit, length * unit, 8 * rounding / length)


def compress(columns: np.ndarray) -> np.ndarray:
    """Shorten columns, stored as rows, by a QR decomposition that keeps their inner products."""
    count, rows = columns.shape
    if rows <= count:
        return columns
    step = max(4 * count, 16_384)
    factor = np.empty((0, count))
    for start in range(0, rows, step):
        factor = triangle(np.vstack([factor, columns[:, start : start + step].T]))
    return np.ascontiguousarray(factor.T)


def merge_equal_rows(
    matrix: np.ndarray, trials: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct rows and the trials of each, where they are few enough to limit a model."""
    if trials is not None:
        matrix, trials = matrix[trials > 0], trials[trials > 0]
    keys = np.ascontiguousarray(matrix + 0.0).view(f"V{8 * matrix.shape[1]}").ravel()  # No -0.0.
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > matrix.shape[1] or len(first) == len(matrix):
        return matrix, trials
    return matrix[first], np.bincount(cell, trials).astype(float)


def limit_to_full_rank(
    space: ModelSpace,
    columns: np.ndarray,
    noise: np.ndarray,
    labels: Sequence[str],
    rows: int,
    error_variance: bool = True,
    observations: float | None = None,
) -> ModelSpace:
    """Give prior 0 to models with dependent columns, or with more than the rows can identify.

    The intercept takes up one row, and an error variance another. `observations` is the number of
    trials, where a row stands for several.
    """
    others = "the intercept and the error variance" if error_variance else "the intercept"
    most = rows - 1 - error_variance
    if (least := max(space.width[space.always].sum(), 1)) > most:
        raise ValueError(
            f"There are too few rows: {rows}, where {rows + least - most} are needed for "
            f"{others}, beside one predictor or those that are always in."
        )
    space = replace(space, max_columns=min(space.max_columns, most))
    if dependent := _find_dependencies(space, columns, noise, rows, observations or rows):
        named = "; ".join(listing(labels[j] for j in each) for each in dependent[:8])
        if any(space.always[space.term[each]].all() for each in dependent):
            raise ValueError(
                f"Columns that are always in are linearly dependent: {named}. Remove one of them."
            )
        warn(
            f"These columns are linearly dependent, as duplicates or a full set of dummies are: "
            f"{named}. A model that holds a whole such set has prior probability 0."
        )
    excludes = {tuple(sorted(set(space.term[each].tolist()))) for each in dependent}
    space = replace(space, excludes=tuple(sorted(excludes)))
    counted = f"{rows} rows" if error_variance else f"{rows} distinct rows"
    impossible.warn_of_rank(space, f"{counted} leave room for {most} beside {others}")
    return space


def _find_dependencies(
    space: ModelSpace, columns: np.ndarray, noise: np.ndarray, rows: int, observations: float
) -> list[np.ndarray]:
    """Smallest sets of dependent columns: all of them, unless there are more columns than rows."""
    used = np.flatnonzero(space.log_odds[space.term] > -np.inf)
    candidates = columns if len(used) == len(columns) else columns[used]
    if len(used) < observations:
        try:
            found = _dependencies(candidates, noise[used])
            # Any set of as many columns as rows is dependent, and is beyond the limit already.
            return [used[list(each)] for each in found if len(each) < rows]
        except _TooManyDependencies:
            if len(used) < rows:
                raise
    # With more columns than rows, only duplicates and full sets of dummies can be listed.
    plain = (*_duplicates(candidates, noise[used]), *_dummy_sets(candidates))
    sets = {tuple(used[list(each)]) for each in plain}
    for chosen in impossible.nearly_dependent(space, columns, 1e-3).values():
        try:
            own = _dependencies(columns[chosen], noise[chosen])
            sets |= {tuple(chosen[list(each)]) for each in own}
        except _TooManyDependencies:
            sets.add(tuple(chosen))
    return [np.array(each) for each in sorted(sets)]


def _dummy_sets(columns: np.ndarray) -> list[tuple[int, ...]]:
    """Adjacent columns of which exactly one is high in each row, and that are dependent."""
    high, found = columns > 0, []
    apart = ~(high[1:] & high[:-1]).any(axis=1)
    for start in np.flatnonzero(apart):
        covered, stop = high[start].copy(), start + 1
        while stop < len(high) and not (covered & high[stop]).any():
            covered, stop = covered | high[stop], stop + 1
        if covered.all() and np.linalg.matrix_rank(columns[start:stop], 1e-9) < stop - start:
            found.append(tuple(range(start, stop)))
    return found


def _duplicates(columns: np.ndarray, noise: np.ndarray) -> list[tuple[int, ...]]:
    """Pairs of proportional columns, found by sorting a projection."""
    projection = np.abs(columns @ np.random.default_rng(0).normal(size=columns.shape[1]))
    order = np.argsort(projection)
    gaps = np.diff(projection[order]) > 100 * (noise[order][1:] + noise[order][:-1])
    return [
        (i, j)
        for run in np.split(order, np.flatnonzero(gaps) + 1)
        if len(run) > 1
        for i, j in itertools.combinations(sorted(run), 2)
        if np.linalg.norm(columns[i] - np.sign(columns[i] @ columns[j]) * columns[j])
        < noise[i] + noise[j]
    ]


def _dependencies(columns: np.ndarray, noise: np.ndarray) -> list[tuple[int, ...]]:
    """Every smallest set of linearly dependent columns."""
    if len(columns) < 2:
        return []
    factor, order = scipy.linalg.qr(columns.T, mode="r", pivoting=True)
    for rank in np.flatnonzero(np.abs(np.diag(factor)) < 1e-3):
        weights = scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        if abs(factor[rank, rank]) < noise[order[rank]] + abs(weights[:, 0]) @ noise[order[:rank]]:
            break
    else:
        return []
    null = np.zeros((len(columns), len(columns) - rank))
    null[order] = np.vstack([weights, -np.eye(null.shape[1])])
    tolerance = max(1e-9, min(1e3 * noise.max(), 1e-4))
    null[np.abs(null) < tolerance * np.abs(null).max(axis=0)] = 0.0

    # A smallest set is the support of a null vector that vanishes wherever it can.
    dependent: set[tuple[int, ...]] = set()
    count, component = scipy.sparse.csgraph.connected_components((null != 0).T @ (null != 0))
    for basis in (null[:, component == each] for each in range(count)):
        support, nullity = np.flatnonzero(basis.any(axis=1)), basis.shape[1]
        if math.comb(len(support), nullity - 1) > MAX_DEPENDENCIES:
            raise _TooManyDependencies(
                f"{len(support)} columns, from number {support[0]} on, have {nullity} overlapping "
                "linear dependencies: too many to work out the prior. Remove redundant columns."
            )
        for zeros in itertools.combinations(support, nullity - 1):
            mix = scipy.linalg.null_space(basis[list(zeros)], tolerance) if zeros else np.eye(1)
            if mix.shape[1] == 1:
                vector = np.abs(basis @ mix[:, 0])
                dependent.add(tuple(np.flatnonzero(vector > tolerance * vector.max()).tolist()))
    return sorted(dependent)
