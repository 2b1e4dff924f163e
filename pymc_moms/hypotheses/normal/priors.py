"""The priors that are normal given their scales, with what a fit's record says of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.closed_form import FIXED, JZS, Mixing
from pymc_moms.fit.slabs import DistributionSlab
from pymc_moms.hypotheses.normal.mixture import Conditional, NormalMixture, Regressions, States
from pymc_moms.hypotheses.normal.posteriors import Rows
from pymc_moms.hypotheses.regions import product
from pymc_moms.linear.factorial.enumeration import list_models
from pymc_moms.linear.factorial.stored import StoredSums
from pymc_moms.space.model_space import ModelSpace

LISTED_TERMS, MANY_DRAWS, FEW_DRAWS, PATTERNS = 12, 40_000, 2000, 2000

Draw = Callable[[int, np.random.Generator], np.ndarray]
"""Makes so many independent draws, by row."""


class Slab(NamedTuple):
    """Included coefficients that are `location` + σ √g N(0, (XᵀX)⁻¹), over their columns X."""

    term: np.ndarray
    """The term of each coefficient."""
    group: np.ndarray
    """The number of each coefficient's g."""
    draw_g: Draw
    columns: np.ndarray
    """X, by row. Where its columns are orthogonal, it may be the vector of their lengths."""
    basis: np.ndarray | None = None
    """From the coefficients to the variable's elements, if they differ."""
    location: np.ndarray | None = None


def inverse_gamma(shape: np.ndarray | float, rate: np.ndarray | float, width: int = 1) -> Draw:
    return lambda count, rng: rate / rng.standard_gamma(shape, (count, width))


def constant(value: float) -> Draw:
    return lambda count, rng: np.full((count, 1), value)


def g_slab(space: ModelSpace, columns: np.ndarray, draw_g: Draw) -> Slab:
    """A g-prior with one g."""
    return Slab(space.term, np.zeros(len(space.term), int), draw_g, columns)


def draw_mixing(mixing: Mixing) -> Draw:
    """The prior of a linear fit's g."""
    kind, scale, a, _ = mixing
    if kind in (FIXED, JZS):
        return constant(scale) if kind == FIXED else inverse_gamma(0.5, scale)
    return lambda count, rng: np.minimum(scale * rng.pareto(0.5 * a - 1, (count, 1)), 1e100)


def anova_slab(sums: StoredSums) -> Slab:
    design = sums.design
    fixed = np.flatnonzero(design.term >= 0)
    columns = np.linalg.cholesky(design.precision[np.ix_(fixed, fixed)])
    if not np.tril(columns, -1).any():
        columns = np.diag(columns)
    draw_g = inverse_gamma(0.5, 0.5, design.g_count)
    return Slab(design.term[fixed], design.g[fixed], draw_g, columns, sums.basis[:, fixed])


def independent_slab(slab: DistributionSlab, space: ModelSpace, shape: tuple) -> Slab | None:
    """A normal, Cauchy or t slab whose parameters are numbers; None for any other."""
    known = slab.family in ("normal", "cauchy", "t", "studentt")
    if not known or any(isinstance(each, str) for each in slab.parameters):
        return None
    *df, location, scale = (np.broadcast_to(each, shape).ravel() for each in slab.parameters)
    if slab.family == "normal":
        return g_slab(space, 1 / scale, constant(1.0))._replace(location=location)
    half, count = 0.5 * df[0] if df else 0.5, len(scale)
    draw_g = inverse_gamma(half, half, count)
    return Slab(space.term, np.arange(count), draw_g, 1 / scale, location=location)


class NormalPrior(NormalMixture):
    """A prior over models and a `Slab`. Its scales are the log g's that matter, and log σ.

    `pool` has draws of all g's and then σ, where they come from a model; or of σ alone.
    """

    def __init__(
        self,
        space: ModelSpace,
        slab: Slab,
        rows: Rows,
        pool: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        self.space, self._slab, self._rows, self._pool = space, slab, rows, pool
        weights = rows.weights if slab.basis is None else product(rows.weights, slab.basis)
        self._chosen = np.flatnonzero(weights.any(axis=0))
        self._weights, self.terms = weights[:, self._chosen], np.unique(slab.term[self._chosen])
        self._groups, self._group = np.unique(slab.group[self._chosen], return_inverse=True)
        self._regress = Regressions(slab.columns, np.zeros(slab.columns.shape[-1]), self._chosen)
        models = self._draw_models(rng)
        self.states = States(models, self._draw_scales(len(models), rng))

    def _draw_models(self, rng: np.random.Generator) -> np.ndarray:
        space, columns = self.space, self._slab.columns
        # No more draws than a pool has, so that their error covers the pool's.
        count = MANY_DRAWS if self._pool is None else len(self._pool)
        if space.free.sum() <= LISTED_TERMS and (models := list_models(space)) is not None:
            weights = np.exp(space.log_weight(models) - space.log_total)
            return models[rng.choice(len(models), count, p=weights / weights.sum())]
        count = min(count, MANY_DRAWS // 10 if columns.size < 10_000 else FEW_DRAWS)
        return np.array([space.draw(rng) for _ in range(count)])

    def _draw_scales(self, count: int, rng: np.random.Generator) -> np.ndarray:
        pool = np.ones((1, 1)) if self._pool is None else self._pool
        drawn = pool if len(pool) == count else pool[rng.integers(len(pool), size=count)]
        g = drawn if pool.shape[1] > 1 else self._slab.draw_g(count, rng)
        return np.log(np.column_stack([g[:, self._groups], drawn[:, -1]]))

    def propose_scales(
        self, scales: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some scales anew from their prior, which `given` therefore leaves out of the density."""
        fresh = self._draw_scales(len(scales), rng)
        is_joint = self._pool is not None and self._pool.shape[1] > 1
        chosen = rng.random(scales.shape) < (1 if is_joint else 2 / scales.shape[1])
        return np.where(chosen, fresh, scales), np.zeros(len(scales))

    def given(self, states: States) -> Conditional:
        slab, chosen, rows = self._slab, self._chosen, self._rows
        inside = states.models[:, slab.term[chosen]]
        weights = self._weights * np.exp(0.5 * states.scales[:, None, self._group])
        if slab.columns.ndim == 1:
            weights = weights * (inside / slab.columns[chosen])[:, None]
            covariance = weights @ weights.swapaxes(1, 2)
        else:
            inverse = self._regress(states.models[:, slab.term]).inverse
            covariance = weights @ inverse @ weights.swapaxes(1, 2)
        location = 0.0 if slab.location is None else slab.location[chosen]
        mean = (inside * location) @ self._weights.T + rows.constant
        log_density, squares = (
            self.space.log_weight(states.models),
            np.exp(2 * states.scales[:, -1]),
        )
        return Conditional(log_density, mean, covariance, squares, None, rows.per_sigma)

    def draw_values(self, rng: np.random.Generator) -> np.ndarray:
        """The contrasts at some of the `states`."""
        given = self.given(self.states.take(slice(FEW_DRAWS // 2)))
        sd = np.sqrt(np.einsum("nii->ni", given.covariance))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(given.covariance / unit[:, None] / unit[..., None])
        noise = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape)
        spread = sd * np.einsum("nij,nj->ni", vectors, noise) + given.per_sigma
        return given.mean + np.sqrt(given.squares)[:, None] * spread

    def possible_values(self, rng: np.random.Generator) -> np.ndarray:
        """Values of the contrasts in every kind of model that is allowed, however improbable."""
        space, rows, models = self.space, self._rows, np.tile(self.space.always, (PATTERNS, 1))
        wanted = rng.random((PATTERNS, len(self.terms))) < rng.random((PATTERNS, 1))
        for t, flags in zip(self.terms, (wanted & space.free[self.terms]).T):
            models[np.ix_(flags, [t, *space.ancestors[t]])] = True
        inside = models[space.log_weight(models) > -np.inf][:, self._slab.term[self._chosen]]
        # Each coefficient is on its prior's scale, so that no summand is lost in rounding.
        *g, sigma = np.exp(np.median(self.states.scales, axis=0))
        squares = self._slab.columns[self._chosen] ** 2
        squares = squares if squares.ndim == 1 else squares.sum(axis=1)
        sd = sigma * np.sqrt(np.array(g)[self._group] / squares)
        values = inside * sd * rng.standard_normal(inside.shape)
        others = sigma * rng.lognormal(size=len(inside)), np.ones(len(inside))
        weights = np.vstack([self._weights.T, rows.per_sigma, rows.constant])
        return product(np.column_stack([values, *others]), weights)
