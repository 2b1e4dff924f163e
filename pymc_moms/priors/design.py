"""A design matrix as the g-priors see it: centred, scaled, and limited to models of full rank."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from pymc_moms._checks import listing
from pymc_moms._linalg import triangle
from pymc_moms.priors.space import ModelSpace

MAX_DEPENDENCIES = 2_000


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
    """Columns, stored as rows, with the same inner products and no more entries than columns."""
    count, rows = columns.shape
    if rows <= count:
        return columns
    step = max(4 * count, 16_384)
    factor = np.empty((0, count))
    for start in range(0, rows, step):
        factor = triangle(np.vstack([factor, columns[:, start : start + step].T]))
    return np.ascontiguousarray(factor.T)


def limit_to_full_rank(
    space: ModelSpace, columns: np.ndarray, noise: np.ndarray, labels: Sequence[str], rows: int
) -> ModelSpace:
    """Give prior 0 to models with more than ``rows - 2`` columns or with dependent ones."""
    if rows < 3 or space.width[space.always].sum() > rows - 2:
        needed = max(space.width[space.always].sum(), 1) + 2
        raise ValueError(
            f"There are too few rows: {rows}, where {needed} are needed for the intercept, the "
            "error and the predictors that are always in."
        )
    used = np.flatnonzero(space.log_odds[space.term] > -np.inf)
    found = _plain_dependencies if len(used) >= rows else _dependencies
    candidates = columns if len(used) == len(columns) else columns[used]
    circuits = [used[list(each)] for each in found(candidates, noise[used])]
    if circuits:
        named = "; ".join(listing(labels[j] for j in each) for each in circuits[:8])
        if any(space.always[space.term[each]].all() for each in circuits):
            raise ValueError(
                f"Columns that are always in are linearly dependent: {named}. Remove one of them."
            )
        warnings.warn(
            f"These columns are linearly dependent, as duplicates or a full set of dummies are: "
            f"{named}. A model that holds a whole such set has prior probability 0.",
            stacklevel=4,
        )
    excludes = {tuple(sorted(set(space.term[each].tolist()))) for each in circuits}
    return replace(
        space, max_columns=min(space.max_columns, rows - 2), excludes=tuple(sorted(excludes))
    )


def _plain_dependencies(columns: np.ndarray, noise: np.ndarray) -> list[tuple[int, ...]]:
    """With more columns than rows no search finds them all, so look for the two usual kinds."""
    return sorted({*_duplicates(columns, noise), *_dummy_sets(columns)})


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
    mark = np.abs(columns @ np.random.default_rng(0).normal(size=columns.shape[1]))
    order = np.argsort(mark)
    gaps = np.diff(mark[order]) > 100 * (noise[order][1:] + noise[order][:-1])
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
    circuits: set[tuple[int, ...]] = set()
    count, family = scipy.sparse.csgraph.connected_components((null != 0).T @ (null != 0))
    for basis in (null[:, family == each] for each in range(count)):
        support, nullity = np.flatnonzero(basis.any(axis=1)), basis.shape[1]
        if math.comb(len(support), nullity - 1) > MAX_DEPENDENCIES:
            raise ValueError(
                f"{len(support)} columns, from number {support[0]} on, have {nullity} overlapping "
                "linear dependencies: too many to work out the prior. Remove redundant columns."
            )
        for zeros in itertools.combinations(support, nullity - 1):
            mix = scipy.linalg.null_space(basis[list(zeros)], tolerance) if zeros else np.eye(1)
            if mix.shape[1] == 1:
                vector = np.abs(basis @ mix[:, 0])
                circuits.add(tuple(np.flatnonzero(vector > tolerance * vector.max()).tolist()))
    return sorted(circuits)
