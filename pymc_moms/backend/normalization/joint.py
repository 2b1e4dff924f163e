"""The integral of several variables' joint prior, with the Potentials that are part of it."""

import contextlib
import math

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from scipy.special import logsumexp

from pymc_moms.backend.normalization import catalogue, terms
from pymc_moms.backend.normalization.marginals import Mass, by_quadrature
from pymc_moms.priors.graphs import Tensor, is_random, value_of
from pymc_moms.priors.selectable import prior_of

_MOST_STATES, _MOST_STATES_IN_A_LOOP, _BATCH = 2_000_000, 30_000, 100_000
_MOST_AXES = 300


def tied_together(graphs: list[Tensor], model: pm.Model) -> list[list[Tensor]]:
    """Variables and Potentials, in groups that have no free ancestor in common."""
    groups: list[tuple[list[Tensor], set[Tensor]]] = []
    for graph in graphs:
        members, rvs = [graph], set(terms.lineage([graph], model))
        for other in [each for each in groups if each[1] & rvs]:
            groups.remove(other)
            members, rvs = other[0] + members, other[1] | rvs
        groups.append((members, rvs))
    return [members for members, _ in groups]


def joint_mass(model: pm.Model, members: dict[str, Mass]) -> Mass:
    """The integral of a prior model, given its variables' own; if `joint`, it must be sampled.

    In that case the model is given a valid start.
    """
    if (total := _exact_sum(model)) is not None:
        return Mass(total)
    single = len(model.free_RVs) == 1 and not prior_of(model.free_RVs[0])
    if single and model.potentials and (mass := by_quadrature(model)):
        return mass
    point = _feasible_point(model)
    suspects = [name for name, mass in members.items() if mass.improper or mass.joint]
    if suspects and any(each.dtype.kind == "f" for each in point):
        # Only a Potential that reads an improper variable is trusted to make it proper.
        read = {each.name for each in ancestors(model.potentials, blockers=model.free_RVs)}
        lines = _Lines(model, point)
        if any(members[name].improper for name in set(suspects) - read) or lines.diverge(suspects):
            return Mass(improper=f"joint {lines.label()}")
    for rv, value in zip(model.free_RVs, terms.function_of(model, model.free_RVs)(*point)):
        model.set_initval(rv, value)
    return Mass(joint=True)


def _feasible_point(model: pm.Model) -> terms.Point:
    """A point near the start that meets the constraints, if one can be found.

    The start itself may break them, as the user can give a sampler another. It may also lie on the
    axis of a funnel, along which a proper density does not fall.
    """
    start, rng = terms.start_of(model), np.random.default_rng(0)
    density = terms.function_of(model, [model.logp()])
    for attempt, scale in enumerate(np.geomspace(0.01, 30, 300)):
        point = []
        for rv, value in zip(model.free_RVs, start):
            step = scale * rng.normal(size=value.shape) * (attempt % 2 if prior_of(rv) else 1)
            moved = (value + (step if value.dtype.kind == "f" else step.round())).astype(
                value.dtype
            )
            # The commonest constraint is an order, which few random points meet.
            if value.ndim and (order := rng.integers(-1, 2)):
                moved = np.sort(moved)[..., ::order]
            point.append(np.asarray(moved))
        with contextlib.suppress(IndexError):
            if np.isfinite(density(*point)[0]):
                return point
    return start


def _support(rv: Tensor) -> range | None:
    """The integers that a discrete variable's elements may be, if they are few and fixed."""
    kind = catalogue.family(rv)
    if kind == "Bernoulli":
        return range(2)
    if hasattr(rv.type, "dims") or not hasattr(rv.owner.op, "dist_params"):
        return None
    parameters = rv.owner.op.dist_params(rv.owner)
    if kind == "Categorical":
        return range(terms.shape_of(parameters[0])[-1])
    if kind in ("Binomial", "BetaBinomial") and not is_random(parameters[0]):
        return range(int(np.max(value_of(parameters[0]))) + 1)
    if kind == "DiscreteUniform" and not any(map(is_random, parameters)):
        return range(int(np.min(value_of(parameters[0]))), int(np.max(value_of(parameters[1]))) + 1)
    return None


def _exact_sum(model: pm.Model) -> float | None:
    """The log of the sum over every state, if all the variables are discrete and it is short."""
    if not model.free_RVs:
        return float(terms.function_of(model, [model.logp()])()[0])
    if not all(rv.dtype.startswith("int") for rv in model.free_RVs):
        return None
    supports = [_support(rv) for rv in model.free_RVs]
    if None in supports:
        return None
    start = terms.start_of(model)
    axes = [each for each, value in zip(supports, start) if each for _ in range(value.size)]
    if (count := math.prod(map(len, axes))) > _MOST_STATES:
        return None
    density = terms.Batched(model, terms.stable(model, model.logp()), range(len(start)))
    looped = any(v.owner and isinstance(v.owner.op, Blockwise) for v in ancestors([density.graph]))
    if looped and count > _MOST_STATES_IN_A_LOOP:
        return None
    sums, ends = [], np.cumsum([each.size for each in start])[:-1]
    with contextlib.suppress(IndexError):  # A state that the prior rules out may index nothing.
        for first in range(0, count, _BATCH):
            places = np.unravel_index(
                range(first, min(first + _BATCH, count)), list(map(len, axes))
            )
            states = np.transpose(places) + [each.start for each in axes]
            values = density(start, *np.split(states, ends, axis=1))
            sums.append(logsumexp(np.where(np.isnan(values), -np.inf, values)))
        return float(logsumexp(sums))
    return None


class _Lines:
    """A prior model's density along lines through a point, in its continuous value variables."""

    def __init__(self, model: pm.Model, point: terms.Point) -> None:
        self._point = point
        moving = [k for k, each in enumerate(self._point) if each.dtype.kind == "f"]
        self._batched = terms.Batched(model, terms.stable(model, model.logp()), moving)
        self._sizes = [self._point[k].size for k in moving]
        rvs = [model.free_RVs[k] for k in moving]
        steps = [catalogue.steps_of(model.rvs_to_transforms[rv]) for rv in rvs]
        self._names = np.repeat([rv.name for rv in rvs], self._sizes)
        self._transforms = np.repeat([s[-1].name if s else "" for s in steps], self._sizes)
        self._centre = np.concatenate([point[k].ravel() for k in moving])

    def _density(self, points: np.ndarray) -> np.ndarray:
        values = self._batched(self._point, *np.split(points, np.cumsum(self._sizes)[:-1], axis=1))
        return np.where(np.isfinite(values), values, -np.inf)[:, 0]

    def diverge(self, suspects: list[str]) -> bool:
        """Whether the density fails to fall along some line, and so has no integral.

        The lines are the suspects' axes and diagonals, and the direction of least curvature, which
        finds the null space of a penalty on differences.
        """
        axes, plain = np.eye(len(self._names)), self._transforms == ""
        suspect = np.isin(self._names, suspects) & (self._transforms != "circular")
        lines = np.vstack([axes[suspect], suspect, plain, self._flattest(axes[plain])])
        lines = np.vstack([lines, -lines])[np.tile(lines.any(axis=1), 2)]
        # A transform soon overflows. Without one, a proper density falls faster than 1 / distance.
        transformed = lines[:, ~plain].any(axis=1)
        lines = lines * np.where(transformed, 100, 1e9)[:, None]
        near, far = (self._density(self._centre + k * lines) for k in (1, 2))
        return bool((far > near - np.where(transformed, 0, np.log(2)) - 1e-3).any())

    @np.errstate(invalid="ignore")
    def _flattest(self, axes: np.ndarray) -> np.ndarray:
        """The direction of least curvature in the span of these axes, by finite differences."""
        if not 1 < len(axes) <= _MOST_AXES:
            return axes[:0]
        steps = np.vstack([0 * axes[0], axes])
        values = np.array([self._density(self._centre + steps + each) for each in steps])
        curvature = values[1:, 1:] - values[:1, 1:] - values[1:, :1] + values[0, 0]
        if not np.isfinite(curvature).all():
            return axes[:0]
        values, vectors = np.linalg.eigh(curvature)
        return vectors[:, abs(values).argmin()] @ axes

    def label(self) -> str:
        """A digest of the density at fixed points, some of which meet the usual constraints."""
        marks = np.sin(np.outer(np.arange(1, 17), np.arange(1, len(self._names) + 1)))
        marks = np.vstack([marks, abs(marks), 10 * marks])
        marks = np.vstack([marks, np.sort(marks), np.sort(marks)[:, ::-1]])
        return terms.digest(self._density(marks))
