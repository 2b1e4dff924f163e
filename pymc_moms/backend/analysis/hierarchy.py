"""The hierarchical levels of a model: which effects belong to which location and scale."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_moms.backend.analysis.affine import kind
from pymc_moms.priors.graphs import Tensor, is_distribution

_LOCATION_AND_SCALE = {"normal", "t", "studentt", "laplace", "cauchy", "logistic", "halfnormal"}
_VIEWS = {"DimShuffle", "AdvancedSubtensor", "AdvancedSubtensor1"}


class Level(NamedTuple):
    """Effects with a shared location and scale. A wrong guess costs speed, never correctness.

    If they are not `centred`, the model multiplies them by an SD, and `scale` is 1 over that.
    """

    effects: Tensor
    location: Tensor
    scale: Tensor
    centred: bool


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


def _multiplier(terms: list[Tensor], effects: Tensor, unknown: set[Tensor]) -> Tensor | None:
    """The `sd` of ``sd * z`` or ``x * sd * z[group]``, where `effects` is z."""
    for node in reversed(list(toposort(terms))):
        factors = _factors(node.outputs[0]) if kind(node) == "Mul" else []
        own = next((each for each in factors if _source(each)[0] is effects), None)
        if own is None:
            continue
        sds = []
        for each in factors:
            parents, flat = unknown.intersection(ancestors([each])), each.type.broadcastable
            stretches = any(a and not b for a, b in zip(own.type.broadcastable, flat))
            if not parents or effects in parents:
                continue
            if all(flat):
                sds.append(each.ravel()[0])
            elif not stretches and (own is effects or (_source(own)[1] and flat[0])):
                sds.append(each)
        if sds:
            return functools.reduce(operator.mul, sds)
    return None


def find_levels(
    model: pm.Model,
    priors: dict[Tensor, Tensor],
    terms: list[Tensor],
    unknown: Sequence[Tensor],
    valued: Callable[[list[Tensor]], list[Tensor]],
) -> list[Level]:
    """The levels whose scale is `unknown`. `priors` has each candidate's distribution."""
    levels, moving = [], set(unknown)
    for effects, rv in priors.items():
        found = _location_and_scale(rv, model.rvs_to_transforms.get(rv) is not None)
        if found is None or effects.ndim == 0:
            continue
        location, scale = valued([pt.as_tensor(each) for each in found])
        if moving.intersection(ancestors([scale])):
            levels.append(Level(effects, location, scale, True))
        elif rv in model.free_RVs and (sd := _multiplier(terms, effects, moving)) is not None:
            levels.append(Level(effects, pt.zeros(()), 1 / sd, False))
    return levels
