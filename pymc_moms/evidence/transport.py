"""An invertible map that gives some values new ones, and lets the rest of a point follow.

It works in coordinates that a Normal posterior would not need to change at all: η = Pβ for the
included values, and the others less what the values carry. The map shifts and stretches those, by
amounts that are fitted to a few draws. A poor map costs precision, never correctness.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_moms.evidence.geometry import Geometry, Solver
from pymc_moms.evidence.posterior import Landscape
from pymc_moms.mcmc.adaptation.proposals import off_points

MOST_EVALUATIONS = 25


class Located(NamedTuple):
    points: np.ndarray
    coordinates: np.ndarray
    active: np.ndarray
    """By coordinate: whether it moves. A value on a point mass does not."""
    solver: Solver


class Transport:
    """Changes the values at `changed`. Those that are not `movers` stay as they are."""

    def __init__(
        self,
        landscape: Landscape,
        geometry: Geometry,
        changed: np.ndarray,
        movers: np.ndarray,
        pilot: np.ndarray,
    ) -> None:
        self.landscape, self.geometry, self.changed = landscape, geometry, changed
        self.movers, values = movers, landscape.values
        coordinates, seen = self._coordinates(pilot), self._active(pilot)
        seen[:, changed] = True
        self.known = seen.any(axis=0)
        self.centre = (coordinates * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        self.shift, self.log_scale = np.zeros((2, landscape.size))
        self.variance = coordinates[:, values:].var(axis=0)

    def _active(self, points: np.ndarray) -> np.ndarray:
        free = off_points(self.landscape.chain, points[:, : self.landscape.values]) & self.movers
        return np.hstack([free, np.tile(self.geometry.movable, (len(points), 1))])

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        geometry, values = self.geometry, self.landscape.values
        beta, others = points[:, :values], points[:, values : self.landscape.size].copy()
        others[:, geometry.effects] *= np.exp(-geometry.log_stretch(others))
        used = np.flatnonzero(beta.any(axis=0))
        beta = beta[:, used]
        return np.hstack([beta @ geometry.precision[used], others - beta @ geometry.carry[used]])

    def locate(self, points: np.ndarray, like: Located | None = None) -> Located:
        """`like` holds points in the same models, if there are such."""
        if like is not None:
            return like._replace(points=points, coordinates=self._coordinates(points))
        active = self._active(points)
        solver = Solver(self.geometry.precision, active[:, : self.landscape.values])
        return Located(points, self._coordinates(points), active, solver)

    def apply(
        self, at: Located, new: np.ndarray, inverse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points with these `new` values, and the log Jacobian of the rest."""
        geometry, values, size = self.geometry, self.landscape.values, self.landscape.size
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
        others += change[:, values:] + step[:, used] @ geometry.carry[used]
        after = geometry.log_stretch(others)
        others[:, geometry.effects] *= np.exp(after)
        return moved, at.active @ log_scale + (after - before).sum(axis=1)

    def _pull_back(self, at: Located, moved: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """From a gradient at the moved points to the mean one in `shift` and `log_scale`."""
        geometry, values = self.geometry, self.landscape.values
        others, pull = moved[:, values : self.landscape.size], gradient[:, values:].copy()
        stretching = pull[:, geometry.effects] * others[:, geometry.effects] + 1
        pull[:, geometry.effects] *= np.exp(geometry.log_stretch(others))
        pull[:, geometry.hyper] += stretching @ geometry.powers.T
        carried = at.solver.by_point(gradient[:, :values] + pull @ geometry.carry.T)
        slope = at.active * np.hstack([carried, pull])
        scaling = slope * np.exp(self.log_scale) * (at.coordinates - self.centre) + at.active
        return np.array([slope.mean(axis=0), scaling.mean(axis=0)])

    def fit(self, at: Located, new: np.ndarray) -> int:
        """Maximize the moved points' mean log density. Returns the number of gradients spent.

        The unmoved points' mean gradient is noise, and nearly the same noise, so it is taken off.
        """
        landscape, basis = self.landscape, _Basis(self, at)
        noise = self._pull_back(at, at.points, landscape.with_gradient(at.points)[1])
        best: list[Any] = [np.inf, np.zeros(basis.size)]

        def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            self.shift, self.log_scale = parameters = basis.expand(whitened)
            moved, log_jacobian = self.apply(at, new)
            heights, gradient = landscape.with_gradient(moved)
            value = (noise * parameters).sum() - np.mean(heights + log_jacobian)
            if not np.isfinite(value):
                return min(best[0], 1e100) + 10 + whitened @ whitened, 2 * whitened
            if value < best[0]:
                best[:] = value, whitened.copy()
            return value, basis.reduce(noise - self._pull_back(at, moved, gradient))

        options = {"maxfun": MOST_EVALUATIONS, "gtol": 0.1, "ftol": 0.0, "maxls": 8}
        found = minimize(loss, best[1], jac=True, method="L-BFGS-B", options=options)
        self.shift, self.log_scale = basis.expand(best[1])
        return (found.nfev + 1) * len(at.points)


class _Basis:
    """Directions for the map's parameters, along each of which the curvature is about 1."""

    def __init__(self, transport: Transport, at: Located) -> None:
        geometry, values = transport.geometry, transport.landscape.values
        self.geometry, self.values = geometry, values
        self.seen = np.flatnonzero(at.active[:, :values].any(axis=0))
        self.factor = np.linalg.cholesky(geometry.precision[self.seen[:, None], self.seen])
        self.local = np.setdiff1d(np.arange(len(geometry.sd)), geometry.dense)
        self.scalings = np.zeros((1 + len(geometry.blocks), transport.landscape.size))
        self.scalings[0, self.seen] = (2 * len(self.seen) + 1) ** -0.5
        for row, block in zip(self.scalings[1:], geometry.blocks):
            stiffness = np.sum(1 + transport.variance[block] / geometry.sd[block] ** 2)
            row[values + block] = geometry.movable[block] / np.sqrt(stiffness)
        lengths = [len(self.seen), len(geometry.dense), len(self.local), len(self.scalings)]
        self.edges, self.size = np.cumsum(lengths)[:-1], sum(lengths)

    def expand(self, whitened: np.ndarray) -> np.ndarray:
        included, dense, local, scalings = np.split(whitened, self.edges)
        shift = np.zeros(self.scalings.shape[1])
        shift[self.seen] = self.factor @ included
        shift[self.values :] = dense @ self.geometry.directions
        shift[self.values + self.local] += local * self.geometry.sd[self.local]
        return np.array([shift, scalings @ self.scalings])

    def reduce(self, gradient: np.ndarray) -> np.ndarray:
        shift, others = gradient[0], gradient[0, self.values :]
        local = others[self.local] * self.geometry.sd[self.local]
        dense = self.geometry.directions @ others
        return np.r_[shift[self.seen] @ self.factor, dense, local, self.scalings @ gradient[1]]


class Conditional:
    """A Normal for the changed values, given the coordinates. It stands in for them once fixed."""

    def __init__(self, transport: Transport, pilot: np.ndarray) -> None:
        self.transport, self.offset, self.sd = transport, np.zeros(len(transport.changed)), 1.0
        residuals = self._standardize(transport.locate(pilot))[0]
        self.offset = residuals.mean(axis=0)
        self.sd = float(np.sqrt(residuals.var(axis=0, ddof=1).mean()))

    def _standardize(self, at: Located) -> tuple[np.ndarray, np.ndarray]:
        """The values' residuals, and the Cholesky factor of their precision."""
        transport, values = self.transport, self.transport.landscape.values
        changed, precision = transport.changed, transport.geometry.precision
        slopes = at.solver.shared(precision[:, changed], len(at.points))
        factor = np.linalg.cholesky(
            precision[changed[:, None], changed] - precision[changed] @ slopes
        )
        deviation = ((at.coordinates - transport.centre) * transport.known)[:, :values]
        score = deviation[:, changed] - np.einsum("nv,nvd->nd", deviation, slopes)
        residuals = np.linalg.solve(factor, score[..., None])[..., 0]
        return (residuals - self.offset) / self.sd, factor / self.sd

    def log_density(self, at: Located) -> np.ndarray:
        return _normal(*self._standardize(at))

    def draw(self, at: Located, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New values for points whose own are arbitrary, and their log density."""
        residuals, factor = self._standardize(at)
        drawn = rng.standard_normal(residuals.shape)
        step = np.linalg.solve(factor.transpose(0, 2, 1), (drawn - residuals)[..., None])[..., 0]
        return at.points[:, self.transport.changed] + step, _normal(drawn, factor)


def _normal(residuals: np.ndarray, factor: np.ndarray) -> np.ndarray:
    each = np.log(np.diagonal(factor, axis1=1, axis2=2)) - 0.5 * (residuals**2 + np.log(2 * np.pi))
    return each.sum(axis=1)
