"""The transport map: an invertible map that sets some values, and lets the rest of a point follow.

It works in coordinates that a Normal posterior would not need to change at all: η = Pβ for the
included values β with precision P, and the other unknowns less their shear. The map shifts and
stretches those, by amounts fitted to a few draws. A poor map costs precision, never correctness.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import minimize

from pymc_moms.evidence.pymc_model.target import TargetPosterior, by_pattern
from pymc_moms.mcmc.adaptation import mass_matrix
from pymc_moms.mcmc.adaptation.proposals import Warmup, off_points
from pymc_moms.mcmc.state.dynamics import SD
from pymc_moms.numerics import submatrices

MOST_EVALUATIONS = 25


class Geometry:
    """The posterior's shape, as warm-up measured it. *Others* are the unknowns that are not values.

    Attributes
    ----------
    spread, breaks
        For each selectable value: its SD when it is in, and the ends of its slab or regions.
    shear, precision
        The others' shift for a unit change in each value, and the values' precision along it.
    sd, dense, directions
        The others' conditional SDs. Those in the mass matrix's `dense` block move together instead,
        along `directions` that are each one SD long.
    hyper, effects, powers
        Dividing non-centred `effects` by ``exp(hyperparameters @ powers)`` centres them.
    """

    def __init__(self, posterior: TargetPosterior, warmup: Warmup, points: np.ndarray) -> None:
        values, metric, chain = posterior.values, warmup.metric, posterior.chain
        self.movable = ~posterior.immovable[values:]
        self.spread, self.shear = warmup.spread, warmup.shear * self.movable
        self.blocks = [block - values for block in (*chain.locations, *chain.scales)]
        self.middle = points[:, values : posterior.size].mean(axis=0)
        self.hyper = self.effects = self.dense = np.zeros(0, int)
        self.powers, self.directions = np.zeros((0, 0)), np.zeros((0, len(self.middle)))
        self.sd, self.precision = np.ones(len(self.middle)), np.diag(warmup.spread**-2.0)
        self.breaks = np.full((values, 1), np.inf)
        if metric is None:
            return
        self.sd, self.breaks = metric.scales[SD, values:], metric.breaks
        self.precision = metric.precision[-values:, -values:]
        posterior.chain.go_to(points[0])
        if warmup.approximation is not None and values == chain.count:
            self._use_curvature(posterior, warmup, points)
        self._find_noncentred_effects(posterior, points[0])
        self.dense = metric.dense[:-values] - values
        if count := len(self.dense):
            moves = metric.shear[:count].copy()
            moves[np.arange(count), self.dense] = 1.0
            factor = np.linalg.cholesky(metric.precision[:count, :count])
            self.directions = scipy.linalg.solve_triangular(factor, moves, lower=True)
            stretch = self.directions[:, self.hyper] @ self.powers
            self.directions[:, self.effects] -= stretch * self.middle[self.effects]

    def _use_curvature(
        self, posterior: TargetPosterior, warmup: Warmup, points: np.ndarray
    ) -> None:
        """Replace the mass matrix, which errs on the stiff side and would spoil a long shear."""
        assert warmup.approximation is not None
        chain = posterior.chain
        snapshots = [chain.whole_point(each[: posterior.size]) for each in points[:8]]
        slabs = mass_matrix.slab_precision(posterior.chain, snapshots, warmup.approximation.knots)
        curvature = warmup.approximation.curvature
        least = 0.02 / self.spread**2 * (np.diag(curvature) * self.spread**2 < 0.5)
        self.precision = curvature + np.diag(np.maximum(slabs, least) + 1e-9 * np.diag(curvature))

    def _find_noncentred_effects(self, posterior: TargetPosterior, point: np.ndarray) -> None:
        """Set `powers` so that effects which the data pin down stay put as their scale changes."""
        chain, values = posterior.chain, posterior.values
        hierarchy = chain.levels.hierarchy
        raw = np.zeros(len(hierarchy.effects), bool)
        for level, layer in zip(chain.density.levels, chain.levels.layers):
            raw[layer.entries] = not level.centred
        raw &= hierarchy.effects >= values
        hyper = np.setdiff1d(
            hierarchy.parameters[hierarchy.parameters >= values], hierarchy.effects
        )
        if not (raw.any() and len(hyper)):
            return
        moved = np.tile(point[: posterior.size], (len(hyper) + 1, 1))
        moved[:, values:] = self.middle
        moved[np.arange(len(hyper)), hyper] += 1e-3
        logs = np.log(
            np.abs(
                mass_matrix.locations_and_scales(chain, [chain.whole_point(each) for each in moved])
            )
        )
        self.hyper, self.effects = hyper - values, hierarchy.effects[raw] - values
        pinned = np.clip(1 - 2 * self.sd[self.effects] ** 2, 0.0, 1.0) * self.movable[self.effects]
        slopes = np.nan_to_num((logs[:-1, 1] - logs[-1, 1])[:, raw] / 1e-3, posinf=0, neginf=0)
        self.powers = np.clip(slopes, -2, 2) * pinned

    def log_stretch(self, others: np.ndarray) -> np.ndarray:
        """The log of the factor by which each of `effects` exceeds its centred form."""
        return (others[:, self.hyper] - self.middle[self.hyper]) @ self.powers


class PrecisionSolver:
    """Solves linear systems in the precision among each point's `active` values."""

    def __init__(self, precision: np.ndarray, active: np.ndarray) -> None:
        self.models = []
        for members, rows in by_pattern(active):
            if len(members):
                factor, failed = dpotrf(precision[members[:, None], members], lower=True)
                if failed:
                    raise np.linalg.LinAlgError("The measured curvature is not positive.")
                self.models.append((members, rows[:, None], factor))

    def by_point(self, vectors: np.ndarray) -> np.ndarray:
        """Solve with one right-hand side for each point."""
        solution = np.zeros_like(vectors)
        for members, rows, factor in self.models:
            solution[rows, members] = dpotrs(factor, vectors[rows, members].T, lower=True)[0].T
        return solution

    def shared(self, matrix: np.ndarray, points: int) -> np.ndarray:
        """Solve with the same right-hand sides at every point."""
        solution = np.zeros((points, *matrix.shape))
        for members, rows, factor in self.models:
            solution[rows, members] = dpotrs(factor, matrix[members], lower=True)[0]
        return solution


class SmallSolver:
    """`PrecisionSolver` for a few values, with an inverse for each point in place of a loop."""

    def __init__(self, precision: np.ndarray, active: np.ndarray) -> None:
        models, number = submatrices.distinct_rows(active)
        root = np.linalg.inv(np.linalg.cholesky(submatrices.padded(precision, models)))
        self.inverses = (root.transpose(0, 2, 1) @ root * models[:, :, None])[number]

    def by_point(self, vectors: np.ndarray) -> np.ndarray:
        return (self.inverses @ vectors[..., None])[..., 0]

    def shared(self, matrix: np.ndarray, points: int) -> np.ndarray:
        return self.inverses @ matrix


class PreparedPoints(NamedTuple):
    """Points with their coordinates and factorized precisions, which a map uses many times."""

    points: np.ndarray
    coordinates: np.ndarray
    active: np.ndarray
    """By coordinate: whether it moves. A value on a point mass does not."""
    solver: PrecisionSolver | SmallSolver


class Transport:
    """A map that sets the values at `changed`, and moves the others and the `following` values."""

    def __init__(
        self,
        posterior: TargetPosterior,
        geometry: Geometry,
        changed: np.ndarray,
        following: np.ndarray,
        pilot: np.ndarray,
    ) -> None:
        self.posterior, self.geometry, self.changed = posterior, geometry, changed
        self.following, values = following, posterior.values
        coordinates, seen = self._coordinates(pilot), self._active(pilot)
        seen[:, changed] = True
        self.known = seen.any(axis=0)
        self.centre = (coordinates * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        self.shift, self.log_scale = np.zeros((2, posterior.size))
        self.variance = coordinates[:, values:].var(axis=0)

    def _active(self, points: np.ndarray) -> np.ndarray:
        free = off_points(self.posterior.chain, points[:, : self.posterior.values]) & self.following
        return np.hstack([free, np.tile(self.geometry.movable, (len(points), 1))])

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        geometry, values = self.geometry, self.posterior.values
        beta, others = points[:, :values], points[:, values : self.posterior.size].copy()
        others[:, geometry.effects] *= np.exp(-geometry.log_stretch(others))
        used = np.flatnonzero(beta.any(axis=0))
        beta = beta[:, used]
        return np.hstack([beta @ geometry.precision[used], others - beta @ geometry.shear[used]])

    def prepare(self, points: np.ndarray, like: PreparedPoints | None = None) -> PreparedPoints:
        """Prepare points for `apply`, reusing the factors of points `like` them in their models."""
        if like is not None:
            return like._replace(points=points, coordinates=self._coordinates(points))
        active, values = self._active(points), self.posterior.values
        kind = SmallSolver if values <= submatrices.WIDEST else PrecisionSolver
        solver = kind(self.geometry.precision, active[:, :values])
        return PreparedPoints(points, self._coordinates(points), active, solver)

    def apply(
        self, at: PreparedPoints, new: np.ndarray, inverse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points with these `new` values, and the log Jacobian of the rest."""
        geometry, values, size = self.geometry, self.posterior.values, self.posterior.size
        log_scale = -self.log_scale if inverse else self.log_scale
        shift = -self.shift * np.exp(log_scale) if inverse else self.shift
        change = at.active * (np.expm1(log_scale) * (at.coordinates - self.centre) + shift)
        forced = new - at.points[:, self.changed]
        step = at.solver.by_point(change[:, :values] - forced @ geometry.precision[self.changed])
        step[:, self.changed] = forced
        moved = at.points.copy()
        moved[:, :values] += step
        moved[:, self.changed] = new
        others = moved[:, values:size]
        before = geometry.log_stretch(others)
        others[:, geometry.effects] *= np.exp(-before)
        used = np.flatnonzero(step.any(axis=0))
        others += change[:, values:] + step[:, used] @ geometry.shear[used]
        after = geometry.log_stretch(others)
        others[:, geometry.effects] *= np.exp(after)
        return moved, at.active @ log_scale + (after - before).sum(axis=1)

    def _parameter_gradient(
        self, at: PreparedPoints, moved: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """From a gradient at the moved points to the mean one in `shift` and `log_scale`."""
        geometry, values = self.geometry, self.posterior.values
        others, by_other = moved[:, values : self.posterior.size], gradient[:, values:].copy()
        stretching = by_other[:, geometry.effects] * others[:, geometry.effects] + 1
        by_other[:, geometry.effects] *= np.exp(geometry.log_stretch(others))
        by_other[:, geometry.hyper] += stretching @ geometry.powers.T
        by_value = at.solver.by_point(gradient[:, :values] + by_other @ geometry.shear.T)
        slope = at.active * np.hstack([by_value, by_other])
        scaling = slope * np.exp(self.log_scale) * (at.coordinates - self.centre) + at.active
        return np.array([slope.mean(axis=0), scaling.mean(axis=0)])

    def fit(self, at: PreparedPoints, new: np.ndarray) -> int:
        """Maximize the moved points' mean log density. Returns the number of gradients spent.

        The unmoved points' mean gradient is noise, and nearly the same noise, so it is taken off.
        """
        posterior, basis = self.posterior, _WhitenedBasis(self, at)
        noise = self._parameter_gradient(at, at.points, posterior.with_gradient(at.points)[1])
        best: list[Any] = [np.inf, np.zeros(basis.size)]

        def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            self.shift, self.log_scale = parameters = basis.expand(whitened)
            moved, log_jacobian = self.apply(at, new)
            log_density, gradient = posterior.with_gradient(moved)
            value = (noise * parameters).sum() - np.mean(log_density + log_jacobian)
            if not np.isfinite(value):
                return min(best[0], 1e100) + 10 + whitened @ whitened, 2 * whitened
            if value < best[0]:
                best[:] = value, whitened.copy()
            return value, basis.reduce(noise - self._parameter_gradient(at, moved, gradient))

        options = {"maxfun": MOST_EVALUATIONS, "gtol": 0.1, "ftol": 0.0, "maxls": 8}
        result = minimize(loss, best[1], jac=True, method="L-BFGS-B", options=options)
        self.shift, self.log_scale = basis.expand(best[1])
        return (result.nfev + 1) * len(at.points)


class _WhitenedBasis:
    """Directions for the map's parameters, along each of which the curvature is about 1."""

    def __init__(self, transport: Transport, at: PreparedPoints) -> None:
        geometry, values = transport.geometry, transport.posterior.values
        self.geometry, self.values = geometry, values
        self.seen = np.flatnonzero(at.active[:, :values].any(axis=0))
        self.factor = np.linalg.cholesky(geometry.precision[self.seen[:, None], self.seen])
        self.diagonal = np.setdiff1d(np.arange(len(geometry.sd)), geometry.dense)
        self.scalings = np.zeros((1 + len(geometry.blocks), transport.posterior.size))
        self.scalings[0, self.seen] = (2 * len(self.seen) + 1) ** -0.5
        for row, block in zip(self.scalings[1:], geometry.blocks):
            stiffness = np.sum(1 + transport.variance[block] / geometry.sd[block] ** 2)
            row[values + block] = geometry.movable[block] / np.sqrt(stiffness)
        lengths = [len(self.seen), len(geometry.dense), len(self.diagonal), len(self.scalings)]
        self.edges, self.size = np.cumsum(lengths)[:-1], sum(lengths)

    def expand(self, whitened: np.ndarray) -> np.ndarray:
        """The map's `shift` and `log_scale` for a vector in this basis."""
        included, dense, diagonal, scalings = np.split(whitened, self.edges)
        shift = np.zeros(self.scalings.shape[1])
        shift[self.seen] = self.factor @ included
        shift[self.values :] = dense @ self.geometry.directions
        shift[self.values + self.diagonal] += diagonal * self.geometry.sd[self.diagonal]
        return np.array([shift, scalings @ self.scalings])

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in `shift` and `log_scale`, in this basis."""
        shift, others = gradient[0], gradient[0, self.values :]
        diagonal = others[self.diagonal] * self.geometry.sd[self.diagonal]
        dense = self.geometry.directions @ others
        return np.r_[shift[self.seen] @ self.factor, dense, diagonal, self.scalings @ gradient[1]]


class NormalConditional:
    """A Normal approximation to the changed values given the coordinates, to propose them from."""

    def __init__(self, transport: Transport, pilot: np.ndarray) -> None:
        self.transport, self.offset, self.sd = transport, np.zeros(len(transport.changed)), 1.0
        residuals = self._standardize(transport.prepare(pilot))[0]
        self.offset = residuals.mean(axis=0)
        self.sd = float(np.sqrt(residuals.var(axis=0, ddof=1).mean()))

    def _standardize(self, at: PreparedPoints) -> tuple[np.ndarray, np.ndarray]:
        """The values' residuals, and the Cholesky factor of their precision."""
        transport, values = self.transport, self.transport.posterior.values
        changed, precision = transport.changed, transport.geometry.precision
        slopes = at.solver.shared(precision[:, changed], len(at.points))
        factor = np.linalg.cholesky(
            precision[changed[:, None], changed] - precision[changed] @ slopes
        )
        deviation = ((at.coordinates - transport.centre) * transport.known)[:, :values]
        score = deviation[:, changed] - np.einsum("nv,nvd->nd", deviation, slopes)
        residuals = np.linalg.solve(factor, score[..., None])[..., 0]
        return (residuals - self.offset) / self.sd, factor / self.sd

    def log_density(self, at: PreparedPoints) -> np.ndarray:
        return _normal_log_density(*self._standardize(at))

    def draw(self, at: PreparedPoints, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New values for points whose own are arbitrary, and their log density."""
        residuals, factor = self._standardize(at)
        drawn = rng.standard_normal(residuals.shape)
        step = np.linalg.solve(factor.transpose(0, 2, 1), (drawn - residuals)[..., None])[..., 0]
        return at.points[:, self.transport.changed] + step, _normal_log_density(drawn, factor)


def _normal_log_density(residuals: np.ndarray, factor: np.ndarray) -> np.ndarray:
    each = np.log(np.diagonal(factor, axis1=1, axis2=2)) - 0.5 * (residuals**2 + np.log(2 * np.pi))
    return each.sum(axis=1)
