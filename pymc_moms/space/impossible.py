"""Warnings about terms that the user did not exclude, and that no allowed model holds.

The restrictions only ever limit what a model holds. So a term can enter exactly if its *smallest
model* is allowed: the term, those that it requires, and those that are always in.
"""

from collections.abc import Collection, Iterable

import numpy as np

from pymc_moms.common.checks import listing, warn
from pymc_moms.numerics.qr import triangle
from pymc_moms.space.model_space import ModelSpace

COLLINEAR = 1e-5
"""The samplers take a column for dependent if its residual has less than this relative length."""


def _smallest_model(space: ModelSpace, term: int) -> np.ndarray:
    """The smallest model that holds `term`, as a flag for each term."""
    model = space.always
    model[[term, *space.ancestors[term]]] = True
    return model


def _least_total(space: ModelSpace, amount: np.ndarray) -> np.ndarray:
    """By term, the sum of `amount` over the terms of its smallest model."""
    extra = np.where(space.always, 0, amount)
    total = amount[space.always].sum() + extra
    for child in {child for child, _ in space.requires}:
        total[child] += extra[space.ancestors[child]].sum()
    return total


def _within_size(space: ModelSpace) -> np.ndarray:
    """By term, whether it is free, and `max_size` leaves room for its smallest model."""
    sizes = _least_total(space, np.ones(len(space.names), int))
    return space.free & np.isfinite(space.size_weight[sizes])


def _within_limits(space: ModelSpace) -> np.ndarray:
    """By term, whether its smallest model is within `max_size` and `max_columns`."""
    return _within_size(space) & (_least_total(space, space.width) <= space.max_columns)


def _completed_sets(space: ModelSpace) -> dict[int, tuple[int, ...]]:
    """For each term whose smallest model holds a whole dependent set of terms, one such set."""
    found: dict[int, tuple[int, ...]] = {}
    linked, always = {child for child, _ in space.requires}, space.always
    for each in space.excludes:
        needed = {t for t in each if not always[t]}
        found |= {t: each for t in needed | linked if needed <= {t, *space.ancestors[t]}}
    return found


def nearly_dependent(space: ModelSpace, columns: np.ndarray, below: float) -> dict[int, np.ndarray]:
    """The terms whose smallest model has a column with a residual shorter than `below`.

    `columns` have length 1 and are stored as rows. Returns the columns of each such model.
    """
    always = space.always
    fixed = np.flatnonzero(always[space.term])
    basis = np.linalg.qr(columns[fixed].T)[0]
    explained = columns @ basis
    suspect = _least_total(space, space.width) > len(fixed) + 1
    suspect[space.term[1 - np.sum(explained**2, axis=1) < below**2]] = True
    by_term, ends = np.argsort(space.term, kind="stable"), np.cumsum(space.width)
    found = {}
    for term in np.flatnonzero(suspect & _within_limits(space)).tolist():
        terms = [t for t in (*space.ancestors[term], term) if not always[t]]
        own = np.concatenate([by_term[ends[t] - space.width[t] : ends[t]] for t in terms])
        residuals = columns[own].T - basis @ explained[own].T
        if np.abs(np.diag(triangle(residuals))).min() < below:
            found[term] = np.sort(np.r_[fixed, own])
    return found


def _warn(space: ModelSpace, terms: Iterable[int], cause: str) -> None:
    """Warn that these terms can never be in, giving the `cause` for the first."""
    first, *others = (space.names[t] for t in terms)
    also = f" The same goes for {listing(others)}." if others else ""
    warn(f"The term {first!r} can never be in a model, so it is not tested: {cause}{also}")


def warn_of_restrictions(space: ModelSpace, excluded: Collection[int]) -> None:
    """Warn of terms that `requires` or `max_size` rule out, beyond those `excluded`."""
    if orphans := sorted(set(np.flatnonzero(space.log_odds == -np.inf).tolist()) - set(excluded)):
        parents = listing(space.names[t] for t in space.ancestors[orphans[0]] if t in excluded)
        cause = (
            f"it requires {parents}, which `never` or an `inclusion` of 0 rules out. Allow that, "
            "or name this term in `never` too."
        )
        _warn(space, orphans, cause)
    if space.max_size and (crowded := np.flatnonzero(space.free & ~_within_size(space))).size:
        needed = _smallest_model(space, crowded[0]).sum()
        cause = (
            f"with the terms that it requires and those that are always in it makes {needed}, and "
            f"`max_size` is {space.max_size}. Raise `max_size` to {needed}, or leave the term out."
        )
        _warn(space, crowded, cause)


def warn_of_rank(space: ModelSpace, limit: str) -> None:
    """Warn of terms too wide for the data (`limit` says why), or with dependent columns."""
    fits = _within_limits(space)
    if (wide := np.flatnonzero(_within_size(space) & ~fits)).size:
        needed = space.width[_smallest_model(space, wide[0])].sum()
        cause = (
            f"with the terms that it requires and those that are always in it has {needed} "
            f"columns, and {limit}. Leave the term out, or give more rows."
        )
        _warn(space, wide, cause)
    sets = _completed_sets(space)
    if dependent := [t for t in sorted(sets) if fits[t]]:
        others = listing(space.names[t] for t in sets[dependent[0]] if t != dependent[0])
        cause = (
            f"it can be in only beside {others} (required, or always in), and their columns are "
            "linearly dependent. Leave one of these terms out, or do not require them together."
            if others
            else "its own columns are linearly dependent. Remove a redundant one, such as one of "
            "a full set of dummies, or lower the `df` of a spline."
        )
        _warn(space, dependent, cause)


def warn_of_collinearity(space: ModelSpace, columns: np.ndarray) -> None:
    """Warn of terms so nearly collinear that the samplers take them for dependent."""
    if terms := sorted(nearly_dependent(space, columns, COLLINEAR).keys() - _completed_sets(space)):
        cause = (
            "its columns, with those of the terms that it requires or that are always in, are too "
            "nearly collinear to sample (a variance inflation beyond 1e10). Centre a predictor "
            "before you take its powers or products."
        )
        _warn(space, terms, cause)
