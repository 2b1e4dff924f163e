"""Slabs, the continuous parts of a selectable prior: checking, evaluating and describing them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import PromisedValuedRV
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import Elemwise

from pymc_moms.common.process import filtering_warnings
from pymc_moms.compat.pymc_internals import default_transform, printed_name
from pymc_moms.fit.slabs import FAMILIES, DistributionSlab, describe_family
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import Tensor, is_distribution, is_random, value_of

_IMPROPER = ("FlatRV", "HalfFlatRV")
_WITH_ATOMS = ("CensoredRV", "DiracDeltaRV", "_HurdleRV")


def _unnamed_draws(dist: Tensor, model: pm.Model) -> list[Tensor]:
    """The distributions inside `dist` that are not variables of the model."""
    named = set(model.basic_RVs)
    return [v for v in ancestors([dist], blockers=named) if is_distribution(v) and v not in named]


def check_slab(dist: Any, argument: str, model: pm.Model) -> None:
    """Refuse all but a proper, continuous, univariate ``.dist()``. `argument` names it."""
    example = "such as pm.Normal.dist(0, 1)"
    if not isinstance(dist, pt.TensorVariable) or not _unnamed_draws(dist, model):
        raise TypeError(
            f"{argument} must be an unnamed distribution made with .dist(), {example}, "
            f"not {dist!r}."
        )
    kinds = {
        kind.__name__
        for each in _unnamed_draws(dist, model)
        for kind in type(getattr(each.owner.op, "base_rv_op", each.owner.op)).__mro__
    }
    if not dist.dtype.startswith("float") or kinds.intersection(_WITH_ATOMS):
        raise ValueError(
            f"{argument} is discrete, or has a point mass. Use a continuous distribution, "
            f"{example}."
        )
    if kinds.intersection(_IMPROPER):
        raise ValueError(
            f"{argument} is improper, so its Bayes factor would be arbitrary. Use a proper "
            f"distribution, {example}."
        )
    if is_distribution(dist) and dist.owner.op.ndim_supp > 0:
        raise ValueError(
            f"{argument} is multivariate. Use a univariate distribution, {example}; for "
            "coefficients with a joint prior, see JZS and GPrior."
        )
    if not set(model.basic_RVs).intersection(ancestors([dist])):
        try:
            density = log_density(dist, pt.as_tensor(graphs.interpret([], dist)()))
            usable = (value_of(density) > -np.inf).all()
        except NotImplementedError:
            return  # It can be evaluated but not drawn from.
        except (ValueError, RuntimeError):
            usable = False
        if not usable:
            raise ValueError(f"{argument} has no density: check its parameters, such as its scale.")


def shape_of(tensor: Tensor) -> tuple[int, ...]:
    """A tensor's shape under the model's present data."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    return tuple(int(length) for length in value_of(tensor.shape))


def _concatenated_slabs(dist: Tensor) -> list[Tensor]:
    """The slabs that `pt.concatenate` has joined into this vector, if any."""
    if not isinstance(dist.owner.op, Join) or dist.ndim != 1:
        return []
    parts = [each for each in dist.owner.inputs if each.ndim]
    return [v.owner.inputs[0] if isinstance(v.owner.op, PromisedValuedRV) else v for v in parts]


def split_by_slab(dist: Tensor, value: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each of the concatenated slabs, if there are any, with its part of `value`."""
    parts = _concatenated_slabs(dist)
    edges = np.cumsum([0, *(shape_of(each)[0] for each in parts)])
    return [(each, value[a:b]) for each, a, b in zip(parts, edges, edges[1:])]


def resize(dist: Tensor, shape: tuple[int, ...], argument: str, model: pm.Model) -> Tensor:
    """Independent copies of `dist`, also where it is an expression such as ``-HalfNormal``."""
    check_broadcast(shape_of(dist), shape, argument)
    if is_distribution(dist):
        return change_dist_size(dist, shape)
    if _concatenated_slabs(dist) and shape_of(dist) == shape:
        return dist
    resized = {rv: change_dist_size(rv, shape) for rv in _unnamed_draws(dist, model)}
    return vectorize_graph(dist, resized)


def check_broadcast(given: tuple[int, ...], shape: tuple[int, ...], argument: str) -> None:
    """Refuse an argument whose shape does not broadcast to the variable's."""
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1])):
        raise ValueError(
            f"{argument} has shape {given}, but the variable has shape {shape}. Give one value, or "
            "one for each element."
        )


def log_density(dist: Tensor, value: Tensor) -> Tensor:
    """`pm.logp`, extended to concatenated slabs and to a resized `pm.Interpolated`."""
    if parts := split_by_slab(dist, value):
        return pt.concatenate([log_density(slab, part) for slab, part in parts])
    if isinstance((node := dist.owner).op, pm.Interpolated.rv_type):
        # Its density reads the grid as constants, which resizing has wrapped in new axes.
        grid = [pt.constant(value_of(each)) for each in node.op.dist_params(node)]
        dist = node.clone_with_new_inputs([*node.inputs[:2], *grid]).default_output()
    with filtering_warnings("ignore", "RandomVariables .* were found in the derived graph"):
        return pm.logp(dist, value)


def typical_value(dist: Tensor) -> Tensor:
    """A value at which the density and its gradient are defined."""
    if parts := _concatenated_slabs(dist):
        return pt.concatenate([typical_value(each) for each in parts])
    if not is_distribution(dist):
        # An expression such as -HalfNormal. PyMC may have marked its operations as measurable.
        node = dist.owner
        inputs = [typical_value(v) if v.name is None and is_random(v) else v for v in node.inputs]
        return (Elemwise(node.op.scalar_op) if isinstance(node.op, Elemwise) else node.op)(*inputs)
    if "Mixture" in type(dist.owner.op).__name__ and len(dist.owner.inputs) > 3:
        return typical_value(dist.owner.inputs[2])  # A mixture's mean may fall between its parts.
    return support_point(dist)


def support_ends(dist: Tensor) -> Sequence[Any]:
    """The lower and upper ends of a slab, or None where its graph shows none."""
    transform: Any = default_transform(dist) if is_distribution(dist) else None
    if hasattr(transform, "args_fn"):
        return transform.args_fn(*dist.owner.inputs)
    return (0.0, 1.0) if getattr(transform, "name", None) == "logodds" else (None, None)


def log_density_where(dist: Tensor, value: Tensor, inside: Tensor) -> Tensor:
    """The log density where `inside`, and 0 elsewhere.

    Elsewhere the density may be undefined, as a LogNormal's is at 0. It is evaluated at a safe
    value there, or the NaN would reach NUTS through the gradient of the branch not taken.
    """
    safe = pt.switch(inside, value, typical_value(dist))
    return pt.switch(inside, log_density(dist, safe), 0.0)


def describe_slab(dist: Tensor, model: pm.Model) -> DistributionSlab | None:
    """The family and parameters, if each is a constant or a variable that a fit holds."""
    # PyMC builds its half-Cauchy from a Cauchy, but its one parameter is the plain scale.
    if not hasattr(op := dist.owner.op, "rng_fn") and getattr(op, "name", None) != "halfcauchy":
        return None
    parameters: list[Any] = []
    # A fit's constants lack the observations, so a parameter among them is stored by value.
    observed = [model.root.rvs_to_values[rv] for rv in model.root.observed_RVs]
    observations = set(ancestors(observed))
    for parameter in dist.owner.op.dist_params(dist.owner):
        while parameter.owner and getattr(parameter.owner.op, "is_left_expand_dims", False):
            parameter = parameter.owner.inputs[0]
        by_value = parameter in observations and not is_random(parameter)
        if not by_value and parameter.name in model.named_vars:
            parameters.append(parameter.name)
        elif not by_value and (is_random(parameter) or graphs.has_data(parameter)):
            return None
        else:
            parameters.append(np.asarray(value_of(parameter), dtype=float).tolist())
    return DistributionSlab(dist.owner.op.name, parameters)


def describe_prior(dist: Tensor) -> str:
    """A distribution in words, such as "a Normal prior (mean 0, SD 1)", for a fit's record."""
    if not is_distribution(dist):
        return "the prior that the model gave it"
    op = dist.owner.op
    if op.name not in FAMILIES:
        return describe_family(printed_name(dist))
    parameters = [
        (each.name or "unknown") if is_random(each) else value_of(each)
        for each in op.dist_params(dist.owner)
    ]
    return describe_family(op.name, parameters)
