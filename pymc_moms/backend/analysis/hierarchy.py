"""The hierarchical levels of a model: which effects belong to which location and scale."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_moms.backend.analysis.affine import kind, trace
from pymc_moms.priors.graphs import Tensor, is_distribution, is_random, value_of
from pymc_moms.priors.slab import shape_of, support_ends

_LOCATION_AND_SCALE = {"normal", "t", "studentt", "laplace", "cauchy", "logistic", "halfnormal"}
_VIEWS = {"DimShuffle", "AdvancedSubtensor", "AdvancedSubtensor1"}
_VAGUE = 1e10
"""The scale given to the start of a random walk, if its distribution has none."""

Valued = Callable[[list[Tensor]], list[Tensor]]


class Level(NamedTuple):
    """Effects with a shared location and scale. A wrong guess costs speed, never correctness.

    If they are not `centred`, the model multiplies them by an SD, and `scale` is 1 over that.
    """

    effects: Tensor
    location: Tensor
    scale: Tensor
    centred: bool
    unit: Any = 1.0
    """The scale of non-centred effects before they are multiplied."""
    ends: tuple[bool, bool] = (False, False)
    """Whether `location`, and `location` plus `scale`, are unknown ends of a slab."""
    correlated: bool = False
    """Whether the prior has correlations, of which `scale` says nothing."""
    precision: Tensor = None
    """Of non-centred effects along their last axis, if they are correlated before the SD."""


def _location_and_scale(rv: Tensor, transformed: bool) -> tuple[Tensor, Tensor] | None:
    """The location and scale of a distribution, if it is of a location-scale family."""
    if not is_distribution(rv):
        return None
    op, name = rv.owner.op, getattr(rv.owner.op, "name", None)
    if type(op).__name__ == "ZeroSumNormalRV":  # Its transform is linear.
        scale = op.dist_params(rv.owner)[0]
        return (pt.zeros(()), scale.ravel()[0]) if all(scale.type.broadcastable) else None
    if transformed:
        return None
    if name in _LOCATION_AND_SCALE:
        return tuple(op.dist_params(rv.owner)[-2:])
    if name == "exponential":
        return pt.zeros(()), op.dist_params(rv.owner)[0]
    if name == "multivariate_normal":
        mean, covariance = op.dist_params(rv.owner)
        return mean, pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
    return None


def _of_random_walk(rv: Tensor, effects: Tensor) -> tuple[Tensor, Tensor] | None:
    """The same for a random walk, in which each value's location follows the one before it."""
    if type(rv.owner.op).__name__ != "RandomWalkRV" or rv.owner.op.ndim_supp != 1:
        return None
    start, steps = (_location_and_scale(each, False) for each in rv.owner.inputs[:2])
    if steps is None:
        return None
    by_time = pt.moveaxis(effects, -1, 0)
    zeros = pt.zeros(np.roll(shape_of(rv), 1).tolist())
    start = start or (pt.zeros(()), pt.as_tensor(_VAGUE))
    location = pt.concatenate([zeros[:1] + start[0], by_time[:-1] + steps[0]])
    scale = pt.concatenate([zeros[:1] + start[1], zeros[1:] + steps[1]])
    return pt.moveaxis(location, 0, -1), pt.moveaxis(scale, 0, -1)


def _factors(variable: Tensor) -> list[Tensor]:
    product = variable.owner is not None and kind(variable.owner) == "Mul"
    return [f for each in variable.owner.inputs for f in _factors(each)] if product else [variable]


def _source(variable: Tensor) -> tuple[Tensor, bool]:
    """What a factor is a view or a selection of, and whether it keeps all axes but the first."""
    aligned = True
    while (node := variable.owner) is not None and kind(node) in _VIEWS:
        sliced = any(isinstance(i, slice) for i in getattr(node.op, "idx_list", ()))
        by_rows = kind(node).startswith("Advanced") and len(node.inputs) == 2 and not sliced
        if kind(node) != "DimShuffle" and not by_rows:
            break
        aligned &= by_rows and variable.ndim == node.inputs[0].ndim
        variable = node.inputs[0]
    return variable, aligned


def _is_mixed_from(variable: Tensor, effects: Tensor, unknown: set[Tensor]) -> bool:
    """Whether a factor is a known linear map of all the effects, such as their cumulative sum."""
    if unknown.intersection(ancestors([variable])) != {effects}:
        return False
    affine = trace([variable], [effects]).affine
    picked = [v for v in affine if v.owner and "Subtensor" in kind(v.owner)]
    return variable in affine and all(_source(each)[0] is not each for each in picked)


def _product(node: Any) -> list[Tensor]:
    """The factors of a product. Those of ``(basis * sd) @ z`` are z and sd."""
    if kind(node) == "Dot" and (vector := _source(node.inputs[1])[0]).ndim == 1:
        by_column = [v for v in _factors(node.inputs[0]) if v.type.broadcastable[:-1] == (True,)]
        if not kind(node.inputs[1].owner or node).startswith("Advanced"):
            return [vector, *(each[0] for each in by_column)]
    return _factors(node.outputs[0]) if kind(node) == "Mul" else []


def _unshuffled(own: Tensor, sds: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """A factor without its new or transposed axes, and others in the same layout."""
    while (node := own.owner) and kind(node) == "DimShuffle" and not node.op.drop:
        order = [node.op.new_order.index(axis) for axis in range(node.inputs[0].ndim)]
        own, sds = node.inputs[0], [each.dimshuffle(order) for each in sds]
    return own, sds


def _is_slice(variable: Tensor, effects: Tensor) -> bool:
    node = variable.owner
    return node is not None and kind(node) == "Subtensor" and node.inputs[0] is effects


def _lines_up(sd: Tensor, own: Tensor, effects: Tensor) -> bool:
    """Whether an array that multiplies `own`, which is made of the effects, has their layout."""
    node, flat = own.owner, sd.type.broadcastable
    if node is not None and kind(node) == "CumOp" and node.inputs[0] is effects:
        return flat[node.op.axis or 0]
    return own is effects or (_source(own) == (effects, True) and flat[0])


def _multiplier(
    terms: list[Tensor], effects: Tensor, rv: Tensor, unknown: set[Tensor]
) -> Tensor | None:
    """The `sd` of ``sd * z``, ``x * sd * z[group]`` or ``sd * z.cumsum()``, where `effects` is z.

    Failing that, slices of z may each have their own.
    """

    def is_sd(factor: Tensor, own: Tensor) -> bool:
        parents, flat = unknown.intersection(ancestors([factor])), factor.type.broadcastable
        stretches = any(a and not b for a, b in zip(own.type.broadcastable, flat))
        return bool(parents) and effects not in parents and not stretches

    sliced = None
    for factors in map(_product, reversed(list(toposort(terms)))):
        for factor in factors:
            part = _is_slice(_unshuffled(factor, [])[0], effects)
            if not (part or _is_mixed_from(factor, effects, unknown)):
                continue
            own, sds = _unshuffled(factor, [each for each in factors if is_sd(each, factor)])
            sds = [
                each.ravel()[0] if all(each.type.broadcastable) else each
                for each in sds
                if part or all(each.type.broadcastable) or _lines_up(each, own, effects)
            ]
            if sds and not part:
                return functools.reduce(operator.mul, sds)
            if sds:
                so_far = pt.ones(shape_of(rv)) if sliced is None else sliced
                piece = own.owner.op(so_far, *own.owner.inputs[1:])
                sliced = pt.set_subtensor(piece, functools.reduce(operator.mul, sds))
    return sliced


def _bounded_level(
    effects: Tensor, ends: Sequence[Any], unknown: set[Tensor], valued: Valued
) -> Level | None:
    """The level of a slab with an unknown end. Its location and scale span the slab."""
    graphs: list[Any] = [None if v is None else valued([pt.as_tensor(v)])[0] for v in ends]
    lower, upper = graphs
    low, high = (v is not None and not unknown.isdisjoint(ancestors([v])) for v in graphs)
    if not (low or high):
        return None
    scale = pt.ones(()) if lower is None or upper is None else upper - lower
    return Level(effects, upper - 1 if lower is None else lower, scale, True, ends=(low, high))


def _correlated_level(
    effects: Tensor, rv: Tensor, sd: Tensor | None, valued: Valued
) -> Level | None:
    """The level of a multivariate Normal with one covariance, if an `sd` multiplies it."""
    covariance = rv.owner.op.dist_params(rv.owner)[1]
    if sd is None or not all(covariance.type.broadcastable[:-2]):
        return None
    (covariance,) = valued([covariance[(0,) * (covariance.ndim - 2)]])
    root = pt.linalg.cholesky(covariance)
    inverse = pt.linalg.solve_triangular(root, np.eye(shape_of(rv)[-1]), lower=True)
    return Level(effects, pt.zeros(()), 1 / sd, False, precision=inverse.T @ inverse)


def find_levels(
    model: pm.Model,
    priors: dict[Tensor, Tensor],
    terms: list[Tensor],
    unknown: Sequence[Tensor],
    valued: Valued,
) -> list[Level]:
    """The levels whose scale is `unknown`. `priors` has each candidate's distribution."""
    levels, moving = [], set(unknown)
    for effects, rv in priors.items():
        free, transformed = rv in model.free_RVs, model.rvs_to_transforms.get(rv) is not None
        ends = (None, None) if free else support_ends(rv)
        if level := _bounded_level(effects, ends, moving, valued):
            levels.append(level)
            continue
        if effects.ndim and all(end is not None for end in ends):  # As in ``t * beta``.
            sd = _multiplier(terms, effects, rv, moving)
            if sd is not None and sd.ndim == 0:
                levels.append(Level(effects, pt.zeros(()), 1 / sd, False))
            continue
        walk = _of_random_walk(rv, effects) if free and not transformed else None
        found = walk or _location_and_scale(rv, transformed)
        if found is None or effects.ndim == 0:
            continue
        location, scale = valued([pt.as_tensor(each) for each in found])
        correlated = getattr(rv.owner.op, "name", None) == "multivariate_normal"
        sd = _multiplier(terms, effects, rv, moving) if correlated else None
        if correlated and (level := _correlated_level(effects, rv, sd, valued)):
            levels.append(level)
        elif moving.intersection(ancestors([scale])):
            levels.append(Level(effects, location, scale, True, correlated=correlated))
        elif free and (sd := _multiplier(terms, effects, rv, moving)) is not None:
            unit = 1.0 if is_random(found[1]) else value_of(pt.as_tensor(found[1]))
            levels.append(Level(effects, location if walk else pt.zeros(()), 1 / sd, False, unit))
    return levels
