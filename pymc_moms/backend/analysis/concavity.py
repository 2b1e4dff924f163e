"""Whether a graph is a generalized linear (mixed) model, which has only one mode.

Given its scales, such a model has a log-concave posterior in every subspace. Whatever is not
recognized here is searched for modes, so an omission costs a little time and nothing else.
"""

from collections.abc import Collection, Sequence

import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_moms.backend.analysis.affine import Dependence, kind, trace
from pymc_moms.backend.variables import Selected
from pymc_moms.priors.graphs import Tensor, is_declared_unimodal, is_distribution, with_observations

Link = tuple[str, ...]
"""The operations that lead from a distribution's parameter down to a linear predictor."""

_IDENTITY: list[Link] = [()]
_BINARY: list[Link] = [("Sigmoid",), ("Mul", "Erfc")]
_LOG: list[Link] = [("Exp",), ("TrueDiv", "Exp"), ("Reciprocal", "Exp")]
_LOG += [("Reciprocal", "TrueDiv", "Exp"), ("Reciprocal", "TrueDiv", "Sqr", "Exp")]
_LIKELIHOODS: dict[str, tuple[int, list[Link]]] = {
    **dict.fromkeys(("normal", "lognormal", "laplace", "logistic"), (0, _IDENTITY)),
    "multivariate_normal": (0, _IDENTITY),
    "bernoulli": (0, _BINARY),
    "binomial": (1, _BINARY),
    "categorical": (0, [("Softmax",)]),
    "multinomial": (1, [("Softmax",)]),
    "poisson": (0, _LOG),
    "exponential": (0, _LOG),
    "gamma": (1, _LOG),
    "negative_binomial": (1, [("TrueDiv", "Add", "Exp"), ("Sigmoid", "Sub", "Log", "Exp")]),
}
"""By family: which parameter may hold the predictor, and through which links."""
_LOG_CONCAVE = {"normal", "laplace", "logistic", "multivariate_normal", "ZeroSumNormal", "flat"}
_LOG_CONCAVE |= {"halfnormal", "truncated_normal", "exponential", "uniform", "half_flat"}
_OF_SCALES = _LOG_CONCAVE | {"halfcauchy", "halfstudentt", "lognormal", "gamma", "invgamma", "beta"}
_VIEWS = {"DimShuffle", "ViewOp", "Identity", "SpecifyShape"}
_OF_FACTORS = _VIEWS | {
    *("Mul", "TrueDiv", "Reciprocal", "Sqrt", "Sqr", "Pow", "Exp", "Log", "Cast", "Dot", "Sum"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Join", "MakeVector"),
    *("IncSubtensor", "AdvancedIncSubtensor", "Alloc", "Second", "Shape", "Shape_i"),
}


def has_one_mode(model: pm.Model, selected: Sequence[Selected], scales: Collection[Tensor]) -> bool:
    """Whether the graph shows a generalized linear model, given the free variables `scales`."""
    owned = {rv for each in selected for rv in each.owned}
    others = [rv for rv in model.free_RVs if rv not in owned and rv not in scales]
    priors = [each for each in others if not is_declared_unimodal(each)]
    priors = [part for each in priors for part in _parts(each)]
    for each in selected:
        priors += [] if is_declared_unimodal(each.variable) else each.prior.slabs(*each.parameters)
    observed = [v for v in (*model.observed_RVs, *model.potentials) if not is_declared_unimodal(v)]
    if not (
        all(_family(each) in _LOG_CONCAVE for each in priors)
        and all(_family(each) in _OF_SCALES or "LKJ" in kind(each.owner) for each in scales)
        and all(each in model.observed_RVs and _family(each) in _LIKELIHOODS for each in observed)
    ):
        return False

    allowed: list[tuple[Tensor, list[Link]]] = []
    for each in (*priors, *observed):
        slot, links = _LIKELIHOODS[_family(each)] if each in observed else (0, _IDENTITY)
        parameters = each.owner.op.dist_params(each.owner)
        allowed += [(p, links if k == slot else []) for k, p in enumerate(parameters)]
    graphs = with_observations([parameter for parameter, _ in allowed], model)
    found = trace(graphs, [*others, *(each.variable for each in selected)])
    varying = [(g, links) for g, (_, links) in zip(graphs, allowed) if g in found.dependent]
    linked = all(_link(graph, found) in links for graph, links in varying)
    return linked and _are_factors(graphs, scales, found.dependent, model)


def _parts(dist: Tensor) -> list[Tensor]:
    """A random walk is as concave as its start and its steps."""
    return dist.owner.inputs[:2] if kind(dist.owner) == "RandomWalkRV" else [dist]


def _family(dist: Tensor) -> str:
    return str(dist.owner.op.name) if is_distribution(dist) else ""


def _link(parameter: Tensor, found: Dependence) -> Link | None:
    """The operations between a parameter and its linear predictor; None if there are several."""
    steps = []
    while parameter not in found.affine:
        inputs = [each for each in parameter.owner.inputs if each in found.dependent]
        if len(inputs) != 1:
            return None
        steps.append(kind(parameter.owner))
        parameter = inputs[0]
    return tuple(step for step in steps if step not in _VIEWS)


def _are_factors(
    graphs: list[Tensor], scales: Collection[Tensor], dependent: set[Tensor], model: pm.Model
) -> bool:
    """Whether the scales only multiply things, unlike the rate in ``exp(-rate * t)``."""
    reached, bare = set(scales), set(scales)
    for node in toposort(graphs, blockers=model.free_RVs):
        name = kind(node)
        if node.outputs[0] in dependent or reached.isdisjoint(node.inputs):
            continue
        curved = name == "Exp" and node.inputs[0] not in bare
        if name not in _OF_FACTORS or curved or (name == "Pow" and node.inputs[1] in reached):
            return False
        reached.update(() if name.startswith("Shape") else node.outputs)
        bare.update(node.outputs if name in _VIEWS and node.inputs[0] in bare else ())
    return True
