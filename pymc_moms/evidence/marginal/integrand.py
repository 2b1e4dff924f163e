"""The density to integrate, as a function of the continuous unknowns of one model.

A bridge needs a density on one space. So it is taken over one *stratum* of the posterior: the
points that have the same values on the same point masses, and one labelling of any exchangeable
classes. Draws outside the stratum count too: their share says what the other strata weigh.
"""

import numpy as np

from pymc_moms.evidence.estimator import MOST_NUMBERS
from pymc_moms.evidence.marginal.discrete import DiscreteSum
from pymc_moms.evidence.marginal.reference import Group
from pymc_moms.evidence.marginal.symmetry import Symmetry
from pymc_moms.evidence.pymc_model.target import TargetPosterior, load
from pymc_moms.mcmc.adaptation.irregular import NEAR
from pymc_moms.mcmc.adaptation.line_search import find_ends
from pymc_moms.mcmc.adaptation.proposals import off_points
from pymc_moms.mcmc.state.mixture import log_posterior
from pymc_moms.mcmc.state.target import Target
from pymc_moms.numerics.jit import entry


def log_joint(posterior: TargetPosterior, points: np.ndarray) -> np.ndarray:
    """The model's log density at whole points, with all its constants."""
    chain, found = posterior.chain, np.full(len(points), -np.inf)
    points, integers = np.ascontiguousarray(points), chain.integers.values
    for rows in posterior.batches(points):
        _log_joint(chain.target, integers, chain.remainder.table, points[rows], found[rows])
    chain.raise_pending()
    return found


@entry
def _log_joint(
    target: Target, integers: np.ndarray, remainder: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(points)):
        load((target.trial, integers), points[row])
        finite = True
        for value in target.trial:
            finite &= np.isfinite(value)
        if finite:
            out[row] = log_posterior(target, remainder)


def point_masses(posterior: TargetPosterior, points: np.ndarray) -> np.ndarray:
    """Each selectable value of some points if it is on a point mass, and otherwise infinity."""
    values = points[:, : posterior.values]
    return np.where(off_points(posterior.chain, values), np.inf, values + 0.0)


def commonest_stratum(posterior: TargetPosterior, points: np.ndarray) -> np.ndarray:
    """Whether each point is in the stratum that holds the most of them."""
    if not posterior.values:
        return np.ones(len(points), bool)
    keys = np.array([hash(row.tobytes()) for row in point_masses(posterior, points)])
    distinct, counts = np.unique(keys, return_counts=True)
    return keys == distinct[counts.argmax()]


class Integrand:
    """The posterior's unnormalized density in the stratum of some folded `draws`.

    Attributes
    ----------
    free
        The positions in a whole point of the continuous unknowns that are on no point mass.
    groups
        The model's variables, as columns among those.
    evaluations
        How often one value of the integrand evaluates the model.
    smooth
        Whether `score` is the gradient of `log_density`.
    """

    def __init__(
        self,
        posterior: TargetPosterior,
        symmetry: Symmetry,
        draws: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._symmetry = posterior, symmetry
        self._template, self._masses = draws[-1].copy(), point_masses(posterior, draws[-1:])[0]
        chain, density = posterior.chain, posterior.density
        is_free = np.ones(draws.shape[1], bool)
        is_free[: posterior.values] = np.isinf(self._masses)
        is_free[posterior.discrete] = False
        self.free, column = np.flatnonzero(is_free), np.cumsum(is_free) - 1
        effects = {level.effects for level in density.levels}
        self.groups = [
            Group(column[span][is_free[span]], variable in density.scales, variable in effects)
            for variable, span in posterior.spans.items()
            if is_free[span].any()
        ]
        self._sum = DiscreteSum(posterior, draws, rng) if len(posterior.discrete) else None
        self.evaluations = self._sum.evaluations if self._sum else 1
        self.smooth = posterior.has_gradient and not chain.held

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each of some folded draws is in the stratum."""
        return (point_masses(self._posterior, points) == self._masses).all(axis=1)

    def whole_points(self, x: np.ndarray) -> np.ndarray:
        """Points of the stratum with these values of the `free` positions."""
        if x.shape[1] == len(self._template):
            return x
        points = np.tile(self._template, (len(x), 1))
        points[:, self.free] = x
        return points

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log integrand at these values of the `free` positions. It may be noisy."""
        points, found = self.whole_points(x), np.full(len(x), -np.inf)
        inside = np.isfinite(x).all(axis=1)
        if not self._symmetry.trivial:
            inside[inside] = self._symmetry.contains(points[inside])
        found[inside] = self._evaluate(points if inside.all() else points[inside], draw=True)
        return np.where(found < np.inf, found, -np.inf)

    def log_density_at_draws(self, points: np.ndarray) -> np.ndarray:
        """The same at draws of the stratum, which bring their own discrete values."""
        return self._evaluate(points, draw=False)

    def _evaluate(self, points: np.ndarray, draw: bool) -> np.ndarray:
        if self._sum is None:
            return log_joint(self._posterior, points)
        points = np.ascontiguousarray(points)
        log_proposal = self._sum.log_proposal(points, draw)
        return log_joint(self._posterior, points) - log_proposal

    def ends(self, x: np.ndarray) -> np.ndarray:
        """Each column's lower and upper end of support, where these draws lean on one; else NaN."""
        found, sd = np.full((2, x.shape[1]), np.nan), x.std(axis=0)
        extremes = np.array([x.min(axis=0), x.max(axis=0)])
        sides, columns = np.nonzero(np.abs(extremes - x.mean(axis=0)) < NEAR * sd)

        def has_density(values: np.ndarray) -> np.ndarray:
            points = np.tile(self._template, (len(columns), 1))
            points[np.arange(len(columns)), self.free[columns]] = values
            return log_joint(self._posterior, points) > -np.inf

        if 0 < len(columns) * x.shape[1] <= MOST_NUMBERS:
            cut = ~has_density(extremes[sides, columns] + (2 * sides - 1) * sd[columns])
            sides, columns = sides[cut], columns[cut]
            if cut.any():
                ends = find_ends(has_density, self._template[self.free[columns]])
                found[sides, columns] = ends[sides, np.arange(len(columns))]
        # An end that some draws have passed depends on another unknown.
        return np.where((found - extremes) * [[-1], [1]] > 0, found, np.nan)

    def score(self, points: np.ndarray) -> np.ndarray:
        """The gradient along the `free` positions at whole points; 0 where there is none."""
        score = np.zeros(points.shape)
        if self._posterior.has_gradient:
            score[:, : self._posterior.size] = self._posterior.with_gradient(points)[1]
        return score if len(self.free) == points.shape[1] else score[:, self.free]
