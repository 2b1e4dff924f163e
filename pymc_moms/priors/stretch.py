"""A variable's prior made wider or narrower, and the ratio of that density to the original.

Stretched c times about its location m, a density π of d dimensions becomes
``π(m + (x − m) / c) / c^d``. A positive variable's location is 0, but a log-normal one is stretched
on the log scale. Truncation keeps its bounds.

Reweighting cannot find mass where the fitted prior had none, so a prior whose support would change
is refused. So is one that PyMC leaves unnormalized, if the missing constant would change.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Neg

from pymc_moms.common.checks import listing
from pymc_moms.compat.pymc_internals import printed_name
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import Tensor
from pymc_moms.priors.selectable import TermPrior, prior_of
from pymc_moms.priors.slab import log_density, split_by_slab

_LOCATION = {
    **dict.fromkeys(("normal", "cauchy", "laplace", "logistic", "gumbel", "moyal"), 0),
    **dict.fromkeys(("skewnormal", "exgaussian", "lognormal", "multivariate_normal"), 0),
    **dict.fromkeys(("t", "studentt", "multivariate_studentt"), 1),
    **dict.fromkeys(("skewstudentt", "asymmetriclaplace", "wald"), 2),
}
"""The place of the location among the parameters, by PyTensor's name for a distribution."""


class _NoWidth(Exception):
    """Why a prior cannot be stretched."""


def log_ratio_function(
    model: pm.Model, name: str, draws_of: Callable[[str], np.ndarray]
) -> Callable[[float], np.ndarray]:
    """A function from c to the log of the stretched density over the fitted, by draw and element.

    `draws_of` gives a variable's draws along one axis.
    """
    rv = _free_variable(model, name)
    prior, width = prior_of(rv), pt.dscalar("width")
    dists = [rv] if prior is None else prior.slabs(*rv.owner.inputs[1:])
    dists, inputs = _given_parents(dists, rv, model)
    value, draws = inputs[name], {each: draws_of(each) for each in inputs}
    stacks = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs.values()}

    def evaluate(graph: Tensor) -> Callable[..., np.ndarray]:
        function = graphs.interpret([*stacks.values(), width], vectorize_graph(graph, stacks))
        arrays = [np.asarray(draws[key], each.dtype) for key, each in inputs.items()]
        return lambda factor=1.0: function(*arrays, factor)

    try:
        if prior is not None:
            return evaluate(_slabs_log_ratio(dists, prior.atoms, value, width))
        log_ratio = _stretched(dists[0], value, width) - log_density(dists[0], value)
        location = pt.broadcast_to(_location(dists[0]), value.shape)
        _check_transform(model.rvs_to_transforms[rv], dists[0], evaluate(location))
        return evaluate(log_ratio)
    except _NoWidth as reason:
        raise _refusal(name, str(reason)) from None


def check_potentials(model: pm.Model, names: list[str], roles: Mapping[str, str]) -> None:
    """Refuse variables on which a Potential that is part of the prior depends."""
    for each in model.potentials:
        if roles.get(each.name) == "prior" and (tied := _among_ancestors(model, names, each)):
            why = f"the Potential {each.name!r} is part of it, and its constant would change"
            raise _refusal(tied[0], why)


def check_inclusion(model: pm.Model, names: list[str], indicators: list[str | None]) -> None:
    """Refuse variables on which a prior over models depends, as the prior odds would change."""
    for rv in model.free_RVs:
        selects = isinstance(prior_of(rv), TermPrior) or rv.name in indicators
        if selects and (tied := _among_ancestors(model, names, rv.owner.inputs[-1])):
            raise _refusal(tied[0], f"the prior odds of {rv.name!r} would change with it")


def _among_ancestors(model: pm.Model, names: list[str], graph: Tensor) -> list[str]:
    reached = set(ancestors([graph], blockers=model.observed_RVs))
    return [rv.name for rv in model.free_RVs if rv.name in names and rv in reached]


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The width of the prior of {name!r} cannot be varied: {reason}. Fit each prior afresh."
    )


def _free_variable(model: pm.Model, name: str) -> Tensor:
    if (variable := model.named_vars.get(name)) in model.free_RVs:
        return variable
    sources = set(ancestors([] if variable is None else [variable], blockers=model.free_RVs))
    free = [rv.name for rv in model.free_RVs if rv in sources or variable is None]
    raise ValueError(
        f"{name!r} is not a free variable, so it has no prior of its own. Choose from "
        f"{listing(free)}."
    )


def _given_parents(
    dists: list[Tensor], rv: Tensor, model: pm.Model
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """The distributions as graphs of inputs, which stand for `rv` and its parents by name."""
    dists = graphs.with_observations(dists, model)
    others = set(model.free_RVs) - {rv}
    inputs = {v: v.type(v.name) for v in ancestors(dists, blockers=others) if v in others}
    dists = graph_replace(dists, inputs) if inputs else dists
    values = [rv.type(rv.name), *inputs.values()]
    return graphs.lowered(dists, values), {v.name: graphs.plain_value(v) for v in values}


def _slabs_log_ratio(
    slabs: list[Tensor], atoms: list[float], value: Tensor, width: Tensor
) -> Tensor:
    """The log ratio of the slab that holds each element, and 0 at a point mass."""
    total = pt.zeros_like(value)
    for slab in slabs:
        fitted = log_density(slab, value)
        total = pt.switch(fitted > -np.inf, _stretched(slab, value, width) - fitted, total)
    for atom in atoms:
        total = pt.switch(pt.eq(value, np.asarray(atom, value.dtype)), 0.0, total)
    return total


def _truncation(dist: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """The distribution before truncation and the two bounds, if it is truncated."""
    op, inputs = dist.owner.op, dist.owner.inputs
    if isinstance(op, pm.TruncatedNormal):
        mu, sigma, *bounds = op.dist_params(dist.owner)
        return pm.Normal.dist(mu, sigma), bounds
    if isinstance(op, pm.Truncated):
        return op.base_rv_op.make_node(*inputs[:-2]).default_output(), inputs[-2:]
    return None


def _location(dist: Tensor) -> Tensor:
    """The point about which a distribution is stretched."""
    op = dist.owner.op
    if not graphs.is_distribution(dist):
        raise _NoWidth("it is an expression, and not a standard distribution")
    if isinstance(op, pm.Flat | pm.HalfFlat):
        raise _NoWidth("it is improper")
    if truncation := _truncation(dist):
        return _location(truncation[0])
    if op.name in _LOCATION:
        return op.dist_params(dist.owner)[_LOCATION[op.name]]
    if isinstance(op, PositiveContinuous | pm.ZeroSumNormal):
        return pt.zeros(())
    raise _NoWidth(
        f"it is {printed_name(dist)}, and only a standard continuous family with unbounded or "
        "positive values has a width that can change without changing its support"
    )


def _stretched(dist: Tensor, value: Tensor, width: Tensor) -> Tensor:
    """The log density of the stretched distribution."""
    if parts := split_by_slab(dist, value):
        return pt.concatenate([_stretched(slab, part, width) for slab, part in parts])
    if isinstance(getattr(dist.owner.op, "scalar_op", None), Neg):
        return _stretched(dist.owner.inputs[0], -value, width)
    location, op, truncation = _location(dist), dist.owner.op, _truncation(dist)
    logged = (truncation[0] if truncation else dist).owner.op.name == "lognormal"

    def shrunk(point: Tensor) -> Tensor:
        if logged:
            return pt.exp(location + (pt.log(point) - location) / width)
        return location + (point - location) / width

    # A zero-sum variable has one free value fewer along each of its axes.
    lengths = [value.shape[-1 - axis] for axis in range(op.ndim_supp)]
    dimensions = math.prod(each - int(isinstance(op, pm.ZeroSumNormal)) for each in lengths)
    if truncation:
        base, bounds = truncation
        ends = [None if _is_infinite(each) else shrunk(each) for each in bounds]
        dist = pm.Truncated.dist(base, *ends) if ends != [None, None] else base
    log_jacobian = (pt.log(shrunk(value) / value) if logged else 0) - dimensions * pt.log(width)
    return log_density(dist, shrunk(value)) + log_jacobian


def _is_infinite(bound: Tensor) -> bool:
    fixed = all(each.owner or hasattr(each, "data") for each in ancestors([bound]))
    return fixed and bool(np.isinf(graphs.value_of(bound)).all())


def _check_transform(transform: Any, dist: Tensor, location: Callable[[], np.ndarray]) -> None:
    """Refuse a transform that restricts the values to a set whose mass depends on the width.

    A cone with its tip at the location, such as that of ordered values, keeps its mass.
    """
    steps = [] if transform is None else getattr(transform, "transform_list", [transform])
    names = [getattr(each, "name", type(each).__name__) for each in steps]
    own = (
        ["interval"] if _truncation(dist) else ["zerosum"] * (dist.owner.op.name == "ZeroSumNormal")
    )
    if names in ([], own):
        return
    for name in names:
        if name == "ordered" and not own:
            if np.ptp(location(), axis=-1).any():
                raise _NoWidth(
                    "it is ordered and its elements have different locations, so the probability "
                    "of that order would change"
                )
        elif own or name not in ("log", "log_exp_m1") or not _is_positive(dist, location):
            raise _NoWidth(f"its transform {name!r} restricts it, by a share that would change")


def _is_positive(dist: Tensor, location: Callable[[], np.ndarray]) -> bool:
    """Whether keeping only the positive values loses the same mass at every width."""
    return isinstance(dist.owner.op, PositiveContinuous) or not location().any()
