"""The integral of a prior whose elements are independent, but for being put in order."""

import functools
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from pymc_moms.backend.normalization import catalogue, quadrature, terms
from pymc_moms.backend.normalization.quadrature import FAR, Integral
from pymc_moms.backend.normalization.terms import Batched, Point
from pymc_moms.priors.graphs import Tensor, lowered

_LANDMARKS = np.outer([-1, 1], [30, 3, 1.3, 0.7, 0.2, 1e-3]).ravel()
_DISTANCES = np.array([4, 8, 12, 16, 24, 32, 64, 128, 256, FAR])


class Elementwise:
    """The log density of a prior model's last variable, with any Potentials, element by element."""

    def __init__(self, model: pm.Model) -> None:
        rv = model.free_RVs[-1]
        steps = catalogue.steps_of(model.rvs_to_transforms[rv])
        self.ordering = steps.pop() if steps and catalogue.is_ordering(steps[-1]) else None
        self.periodic = bool(steps) and catalogue.transform_name(steps[-1]) == "circular"
        if self.ordering is not None:
            model = terms.with_transform(model, transforms.Chain(steps) if steps else None)
        self.model, self.transform = model, model.rvs_to_transforms[rv]
        self.discrete = not rv.dtype.startswith("float")
        self.points = terms.probes(model)
        self.size = self.points[0][-1].size
        self.density = self._batched(_log_density(model))
        self._natural = self._batched(model.replace_rvs_by_values([rv])[0])

    def _batched(self, graph: Tensor) -> Batched:
        return Batched(self.model, graph, [len(self.model.free_RVs) - 1])

    def applies(self) -> bool:
        """Whether each element has a density of its own, which the others do not change."""
        rng = np.random.default_rng(0)
        # The start may lie outside the support, where every change looks alike.
        shifts = (0, 1) if self.discrete else (0, 0.01 + 0.3 * rng.random(self.size))
        return all(
            self._stays(point, point[-1].ravel() + shift, rng)
            for point in self.points[:2]
            for shift in shifts
        )

    def _stays(self, point: Point, start: np.ndarray, rng: np.random.Generator) -> bool:
        moved = rng.random((16, self.size)) < 0.5
        steps = rng.normal(size=moved.shape) * np.geomspace(0.01, 10, len(moved))[:, None]
        rows = np.vstack([start, start + moved * (np.sign(steps) if self.discrete else steps)])
        return all(
            each.shape == rows.shape
            and (moved | np.isclose(each[1:], each[0], rtol=1e-9, equal_nan=True)).all()
            for each in (self.density(point, rows), self._natural(point, rows))
        )

    @np.errstate(invalid="ignore")
    def _reach(self, point: Point) -> np.ndarray:
        """How far down and up the transform can go before rounding error or overflow spoils it."""
        ends = np.repeat([[-1.0], [1.0]], self.size, axis=1)
        if self.transform is None or self.periodic:
            return ends * (np.pi if self.periodic else FAR)
        tried = (_DISTANCES[:, None, None] * ends).reshape(-1, self.size)
        here, before = self._natural(point, tried), self._natural(point, tried * 15 / 16)
        resolved = (abs(here - before) > 1e-9 * abs(here)).reshape(-1, *ends.shape)
        return ends * _DISTANCES[np.maximum(np.cumprod(resolved, axis=0).sum(axis=0) - 1, 0)]

    def integrate(self, point: Point) -> Integral:
        """The integral of each element, or of each ordered run, given the ancestors at `point`."""
        density, hint = functools.partial(self.density, point), point[-1].ravel().astype(float)
        if self.discrete:
            return quadrature.add_up(density, hint)
        if self.ordering is not None and self.ordering.positive:
            density = functools.partial(_if_positive, density)
        each, edges = quadrature.integrate(density, hint, self._reach(point), not self.periodic)
        if self.ordering is None or not np.isfinite(each.log).all():
            return each
        length, ascending = point[-1].shape[-1], self.ordering.ascending
        return quadrature.integrate_in_order(density, each, edges, length, ascending)

    @np.errstate(invalid="ignore")
    def _range(self, point: Point) -> np.ndarray:
        """The lowest and highest value that the transform gives each element."""
        unbounded = np.repeat([[-np.inf], [np.inf]], self.size, axis=1)
        if self.transform is None:
            return unbounded
        ends, further = (self._natural(point, k * self._reach(point)) for k in (1, 2))
        return np.sort(
            np.where(abs(further - ends) < 1e-3, further, np.sign(ends) * np.inf), axis=0
        )

    def improper_form(self) -> str:
        """The canonical form of an improper density, which is the same under any transform."""
        point = self.points[0]
        plain = terms.with_transform(self.model, None)
        density = Batched(plain, _log_density(plain), [len(point) - 1])
        low, high = self._range(point).round(6)
        marks = np.tile(np.round(_LANDMARKS) if self.discrete else _LANDMARKS, (self.size, 1)).T
        # Counted from a bound, the landmarks show where it is.
        marks = marks + np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        values = np.where((low < marks) & (marks < high), density(point, marks), -np.inf)
        values = np.where(np.isfinite(values), values, -np.inf)
        if np.allclose(values, 0):
            form = "flat"
        elif np.allclose(values, np.where(marks > 0, 0, -np.inf)) and marks[0, 0] == _LANDMARKS[0]:
            form = "half-flat"
        else:
            form = f"custom {terms.digest(np.vstack([marks, values]))}"
        if self.ordering is not None:
            positive, order = self.ordering.positive, self.ordering.ascending
            form = f"{'ordered' if order else 'descending'}{' positive' * positive} {form}"
        return terms.sized(form, self.model.free_RVs[-1])


def _if_positive(density: quadrature.LogDensity, points: np.ndarray) -> np.ndarray:
    return np.where(points > 0, density(points), -np.inf)


def _log_density(model: pm.Model) -> Tensor:
    """The last variable's term and the Potentials. It fails unless they match by element."""
    graphs = model.logp([model.free_RVs[-1], *model.potentials], sum=False)
    graphs = lowered(graphs, model.value_vars)
    several = math.prod(terms.shape_of(model.free_RVs[-1])) > 1
    own, *potentials = map(_before_sum if several else pt.sum, graphs)
    total = sum((each.reshape(own.shape, ndim=own.ndim) for each in potentials), own)
    return terms.stable(model, total)


def _before_sum(term: Tensor) -> Tensor:
    """A log density as it was before the user summed its elements."""
    op = getattr(term.owner, "op", None)
    if term.ndim == 0 and isinstance(op, pt.elemwise.Elemwise):
        # The sum may have been negated or scaled.
        name, inputs = type(op.scalar_op).__name__, term.owner.inputs
        fixed = sum(isinstance(each, pt.TensorConstant) for each in inputs[name == "TrueDiv" :])
        if name in ("Neg", "Mul", "TrueDiv") and fixed == len(inputs) - 1:
            return op(*map(_before_sum, inputs))
    summed = term.ndim == 0 and isinstance(op, pt.math.Sum)
    return term.owner.inputs[0] if summed else term
