"""Reducing an ANOVA's rows to cross-products, and refusing a design that cannot be fitted."""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.common.checks import listing
from pymc_moms.formula.coding import row_products
from pymc_moms.formula.factorial import Effect, Factorial
from pymc_moms.linear.factorial.conditional import ALWAYS, FLAT, DesignSums, evaluate, gather, pack

MOST_COLUMNS = 2000
MOST_PRODUCTS = 2**28
DEPENDENT = 1e-10


class Reduced(NamedTuple):
    """A design's cross-products, and what is needed to return to the user's units."""

    design: DesignSums
    unit: np.ndarray
    """What each shared column was multiplied by."""
    level: float
    """The response's mean."""


class _Layout:
    """The terms split into subject columns and shared ones, with the grouping `by` as subjects."""

    def __init__(self, factorial: Factorial, by: tuple[str, ...]) -> None:
        self.factorial, self.by, self.codes = factorial, by, factorial.cells(by)
        self.own = [each for each in factorial.random if set(by) <= set(each.by)]
        self.shared = [each for each in factorial.random if each not in self.own]
        self.shared += factorial.fixed
        self.dummies = {
            each: factorial.cells(tuple(v for v in each.by if each in self.shared or v not in by))
            for each in factorial.random
        }
        self.counts = {each: int(codes.max()) + 1 for each, codes in self.dummies.items()}
        self.own_widths, self.shared_widths = (
            np.array([factorial.width(e) * self.counts.get(e, 1) for e in each], np.int64)
            for each in (self.own, self.shared)
        )
        self.subjects, self.size = int(self.codes.max()) + 1, int(self.own_widths.sum())
        self.width = int(self.shared_widths.sum()) + 2

    @property
    def cost(self) -> int:
        return self.width**3 + self.subjects * self.size * (self.size + self.width) ** 2

    def columns(self, effects: list[Effect], rows: np.ndarray) -> list[np.ndarray]:
        """These rows of each effect's columns of the design matrix."""
        found = [self.factorial.columns(each, rows) for each in effects]
        for j, each in enumerate(effects):
            if self.counts.get(each, 1) > 1:
                dummies = self.dummies[each][rows, None] == np.arange(self.counts[each])
                found[j] = row_products([dummies, found[j]], len(rows))
        return found

    def products(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared columns' inner products; and each subject's own columns' with all."""
        gram = np.zeros((self.width, self.width))
        own = np.zeros((self.subjects, self.size, self.size + self.width))
        order, step = np.argsort(self.codes, kind="stable"), 2**21 // (self.size + self.width)
        for start in range(0, len(order), step):
            rows = order[start : start + step]
            parts = [*self.columns(self.own, rows), np.ones((len(rows), 1))]
            matrix = np.hstack([*parts, *self.columns(self.shared, rows), response[rows, None]])
            gram += matrix[:, self.size :].T @ matrix[:, self.size :]
            subjects, edges = np.unique(self.codes[rows], return_index=True)
            for subject, first, last in zip(subjects, edges, [*edges[1:], len(rows)]):
                own[subject] += matrix[first:last, : self.size].T @ matrix[first:last]
        return gram, own


def reduce_rows(factorial: Factorial, response: np.ndarray) -> Reduced:
    """Check a design, and form its cross-products in the layout that is cheapest to factorize."""
    for each in factorial.random:
        if not factorial.has_replicates(each):
            raise ValueError(
                f"The random term {each.name!r} has one row for each of its cells, so the design "
                "cannot tell it from the error. Leave it out; `subject` is only for repeated "
                "measures, with one label on all the rows of a person."
            )
    groupings = dict.fromkeys(each.by for each in factorial.random) or [()]
    layout = min((_Layout(factorial, by) for by in groupings), key=lambda each: each.cost)
    _check_size(layout)
    level, spread = response.mean(), response.std()
    if not spread > 1e-14 * abs(level):
        raise ValueError(f"The response {factorial.response!r} is constant.")
    gram, own = layout.products((response - level) / spread)

    covariates = [each for each in factorial.fixed if factorial.kind(each) == "covariates"]
    with_g = [each for each in [*factorial.fixed, *factorial.random] if each not in covariates]
    g_of = {each: k for k, each in enumerate(with_g)} | dict.fromkeys(covariates, len(with_g))
    term_of = {each: t for t, each in enumerate(factorial.fixed)}

    def by_column(values: list, ends: float) -> np.ndarray:
        return np.concatenate([[ends], np.repeat(values, layout.shared_widths), [ends]])

    term = by_column([term_of.get(each, ALWAYS) for each in layout.shared], ALWAYS)
    g = by_column([g_of[each] for each in layout.shared], FLAT)
    _check_fixed(factorial, gram, term)

    unit = by_column([factorial.scales[each] for each in layout.shared], 1.0)
    precision, slopes = np.diag(1.0 * (g != FLAT)), np.flatnonzero(g == len(with_g))
    means = gram[0, slopes] / len(response)
    covariance = gram[np.ix_(slopes, slopes)] / len(response) - np.outer(means, means)
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    precision[np.ix_(slopes, slopes)] = covariance / np.outer(sds, sds)
    unit[slopes] /= sds
    _check_covariates(factorial, precision[np.ix_(slopes, slopes)], term[slopes])

    own_unit = np.repeat([factorial.scales[each] for each in layout.own], layout.own_widths)
    own *= np.outer(own_unit, np.r_[own_unit, unit])
    subject_g = np.array([g_of[each] for each in layout.own], np.int64)
    inner, cross = own[..., : layout.size], own[..., layout.size :]
    parts = gather(inner, cross, np.repeat(subject_g, layout.own_widths)) if layout.size else []
    term_g = np.array([g_of[each] for each in factorial.fixed])
    random_g = np.array([g_of[each] for each in factorial.random], np.int64)
    shared = gram * np.outer(unit, unit), precision, term, g
    scales = term_g, random_g, subject_g, len(with_g)
    design = DesignSums(len(response), *shared, *scales, *pack(parts))
    _check_random(factorial, design)
    _check_error(design, factorial.response)
    unit[-1] = 1 / spread
    return Reduced(design, unit, level)


def _check_size(layout: _Layout) -> None:
    products = layout.subjects * layout.size * (layout.size + layout.width)
    if max(layout.width, layout.size) > MOST_COLUMNS or products > MOST_PRODUCTS:
        widest = layout.shared[int(layout.shared_widths.argmax())]
        raise ValueError(
            f"The design is too large: it has {layout.width:,} columns beside its largest grouping "
            f"({widest.name!r} has the most), and {layout.size:,} for each of {layout.subjects:,} "
            f"levels of that. The limits are {MOST_COLUMNS:,} columns and {MOST_PRODUCTS:,} "
            'products. Drop terms, or use models.regression(..., slab="anova").'
        )


def _cosines(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return gram / np.outer(lengths, lengths)


def _rank(cosines: np.ndarray, chosen: np.ndarray) -> int:
    return int((np.linalg.eigvalsh(cosines[np.ix_(chosen, chosen)]) > DEPENDENT).sum())


def _check_fixed(factorial: Factorial, gram: np.ndarray, term: np.ndarray) -> None:
    """Refuse a term that adds nothing to those that do not contain it, or a saturated design."""
    cosines, sets = _cosines(gram), [set(each.variables) for each in factorial.fixed]

    def rank(terms: list[int]) -> int:
        return _rank(cosines, np.r_[0, np.flatnonzero(np.isin(term, terms))])

    whole = rank(list(range(len(sets))))
    if whole <= (term != ALWAYS).sum():
        lost = []
        for t, effect in enumerate(factorial.fixed):
            others = [s for s, each in enumerate(sets) if not sets[t] <= each]
            lost += [effect.name] * (rank([*others, t]) == rank(others))
        if lost:
            raise ValueError(
                f"The design cannot identify {listing(lost)}: with the cells that have data, the "
                "other terms already fit all that it could. Remove it, as in 'y ~ a * b - a:b'. A "
                "factor that is nested in another can be random, as in (1 | b)."
            )
    if whole >= factorial.rows:
        highest = max(reversed(factorial.fixed), key=lambda each: len(each.variables))
        raise ValueError(
            f"The terms fit all {factorial.rows} rows exactly, so the design cannot tell "
            f"{highest.name!r} from the error. Remove it, or give several rows for each cell."
        )


def _check_covariates(factorial: Factorial, correlation: np.ndarray, term: np.ndarray) -> None:
    values, vectors = np.linalg.eigh(correlation)
    if len(values) and values[0] < DEPENDENT:
        names = [factorial.fixed[t].name for t in np.unique(term[np.abs(vectors[:, 0]) > 1e-4])]
        raise ValueError(
            f"The design cannot identify {listing(names)}: the covariates' columns are linearly "
            "dependent. Remove a term; a slope for each level needs two values at each level."
        )


def _check_random(factorial: Factorial, design: DesignSums) -> None:
    """Refuse a random term that lies in the span of the fixed ones."""
    if not factorial.random:
        return
    fixed = np.r_[0, np.flatnonzero(design.term != ALWAYS)]
    lengths, inverse = np.sqrt(np.maximum(np.diag(design.gram), 1e-300)), np.zeros_like(design.gram)
    cosines = _cosines(design.gram)[np.ix_(fixed, fixed)]
    inverse[np.ix_(fixed, fixed)] = np.linalg.pinv(cosines, DEPENDENT, hermitian=True)
    inverse /= np.outer(lengths, lengths)
    total, explained = np.zeros((2, design.g_count + 1))
    np.add.at(total, design.g, lengths**2)
    np.add.at(explained, design.g, ((design.gram @ inverse) * design.gram).sum(axis=1))
    for subjects, g, columns, inner, cross in design.subject_blocks():
        np.add.at(total, g, subjects * np.diag(inner))
        projected = (cross @ inverse[np.ix_(columns, columns)]) * cross
        np.add.at(explained, g, projected.sum(axis=(1, 2)))
    lost = explained[design.random_g] > (1 - 1e-8) * total[design.random_g]
    if names := [factorial.random[j].name for j in np.flatnonzero(lost)]:
        raise ValueError(
            f"The design cannot tell {listing(names)} from the fixed terms, which give each of its "
            "levels an effect of its own. Each group needs more than one subject."
        )


def _check_error(design: DesignSums, response: str) -> None:
    """Refuse a perfect fit.

    When all g's are huge, the determinant grows as g to the design's rank, and the squares fall as
    1 / g only if nothing is left. That is no fault where the rank leaves no room for a residual.
    """
    weight = np.full(design.g_count + 1, 1e-300)
    np.maximum.at(weight, design.g, np.diag(design.gram))
    for each in design.subject_blocks():
        np.maximum.at(weight, each.g, np.diag(each.inner))
    log_g = np.log(1e9 / np.maximum(weight[:-1], 1e-200)) + np.array([[0.0], [1.0]])
    log_det, squares = evaluate(design, np.ones(len(design.term_g), bool), log_g)
    if not np.isfinite(log_det).all() or (
        squares[1] < math.exp(-0.5) * squares[0] and log_det[1] - log_det[0] < design.rows - 1.5
    ):
        raise ValueError(
            f"There is a perfect fit: the terms reproduce {response!r} to about five digits, so "
            "the error variance is 0 and Bayes factors are infinite. Remove duplicated rows, or "
            "the term that the response was computed from."
        )
