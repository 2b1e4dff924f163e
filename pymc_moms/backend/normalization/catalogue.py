"""The distributions and transforms whose densities are known to integrate to 1.

Nothing here evaluates a graph. Whatever is not listed is integrated numerically.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_moms.compat.pymc_internals import default_transform
from pymc_moms.priors.graphs import Tensor, is_distribution, is_random

REAL = {
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "Moyal", "ExGaussian"),
    *("AsymmetricLaplace", "SkewNormal", "SkewStudentT"),
}
POSITIVE = {
    *("HalfNormal", "HalfCauchy", "HalfStudentT", "LogNormal", "Exponential", "Gamma", "InvGamma"),
    *("Weibull", "WeibullBeta", "Wald", "Rice", "PolyaGamma"),
}
UNIT = {"Beta", "BetaClipped", "Kumaraswamy"}
BOUNDED = {"Uniform", "Triangular", "TruncatedNormal", "Pareto", "Interpolated", "VonMises"}
DISCRETE = {
    *("Bernoulli", "Binomial", "BetaBinomial", "Categorical", "Geometric", "HyperGeometric"),
    *("Poisson", "NegBinomial", "DiscreteUniform", "DiscreteWeibull"),
    *("Multinomial", "DirichletMultinomial"),
}
MULTIVARIATE = {"MvNormal", "PrecisionMvNormal", "MvStudentT", "MatrixNormal", "KroneckerNormal"}
CONSTRAINED = {"Dirichlet", "StickBreakingWeights", "ZeroSumNormal", "Wishart"}
"""These live on a surface, so their densities mean something only under their own transforms."""
COMPOSITE = {
    *("Mixture", "Truncated", "PartialObserved", "Derived"),
    *("RandomWalk", "AutoRegressive", "GARCH11", "EulerMaruyama"),
}
"""These are normalized if the distributions inside them are."""
WITH_ATOMS = {"Censored", "DimCensored", "DiracDelta", "Hurdle"}
FLAT = {"Flat": "flat", "HalfFlat": "half-flat"}
UNIVARIATE = REAL | POSITIVE | UNIT | BOUNDED
NORMALIZED = UNIVARIATE | DISCRETE | MULTIVARIATE | CONSTRAINED | COMPOSITE | WITH_ATOMS

_CLIPPING = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
_ROUNDING = {"Floor", "Ceil", "RoundHalfToEven"}


def declare_unnormalized(variable: Tensor, reason: str) -> None:
    """Declare that a variable's density gives no marginal likelihood. `reason` follows its name."""
    variable.tag.unnormalized = reason


def _class_name(thing: Any) -> str:
    """The name of one of PyMC's or PyTensor's own classes; a stranger's namesake is "Custom"."""
    own = type(thing).__module__.split(".")[0] in ("pymc", "pytensor")
    return type(thing).__name__ if own else "Custom"


def _family(op: Any) -> str:
    op = getattr(op, "core_op", op)  # A variable of `pymc.dims` wraps an ordinary one.
    own = not any(kind.__name__.startswith("Custom") for kind in type(op).__mro__)
    name = _class_name(op).removesuffix("RV").removeprefix("_") if own else "Custom"
    # PyMC derives such a density from the graph that draws from it.
    return "Derived" if getattr(op, "inline_logprob", False) and name not in NORMALIZED else name


def unwrap(rv: Tensor) -> Tensor:
    """The distribution behind a variable, which `pymc.dims` may have labelled or transposed."""
    while type(rv.owner.op).__name__ in ("Transpose", "XTensorFromTensor", "DimShuffle"):
        rv = rv.owner.inputs[0]
    return rv


def family(rv: Tensor) -> str:
    """A variable's family, as the lists above name it."""
    return _family(unwrap(rv).owner.op)


def is_draw(tensor: Tensor) -> bool:
    """Whether this is the output of a distribution, be it one of `pymc.dims`."""
    kinds = {kind.__name__ for kind in type(getattr(tensor.owner, "op", None)).__mro__}
    drawn = is_distribution(tensor) or not kinds.isdisjoint({"XRV", "DimSymbolicRandomVariable"})
    return drawn and hasattr(tensor.type, "dtype")


def families(dist: Tensor, model: pm.Model) -> set[str]:
    """The family of a distribution, and of each one inside it that is no variable of the model."""
    return set(_families_in([dist], set(model.basic_RVs) - {dist}))


def _families_in(graphs: list[Tensor], named: set[Tensor]) -> Iterator[str]:
    for each in ancestors(graphs, blockers=named):
        if each.owner is None or each in named:
            continue
        if is_draw(each):
            yield from _families_of(each.owner.op)
        elif hasattr(each.owner.op, "inner_outputs"):  # A scan may draw at every step.
            yield from _families_in(each.owner.op.inner_outputs, set())


def _families_of(op: Any) -> Iterator[str]:
    yield (name := _family(op))
    if name == "Truncated":
        yield from _families_of(op.base_rv_op)
    elif name == "Derived":
        yield from _families_in(op.inner_outputs, set())
        for each in ancestors(op.inner_outputs):
            scalar = type(getattr(getattr(each.owner, "op", None), "scalar_op", None)).__name__
            if scalar in _CLIPPING | _ROUNDING and is_random(each):
                yield "Censored"


def steps_of(transform: Any) -> list[Any]:
    """The links of a chain of transforms, starting from the variable's own scale."""
    if _class_name(transform) == "ChainedTransform":
        return [step for each in transform.transform_list for step in steps_of(each)]
    return [] if transform is None else [transform]


def transform_name(step: Any) -> str:
    return "custom" if _class_name(step) == "Custom" else step.name


def covers_support(rv: Tensor, steps: list[Any]) -> bool:
    """Whether these transforms are known to reach every value that a distribution can take."""
    if not steps:
        return True
    name, kind = transform_name(steps[0]), family(rv)
    if len(steps) > 1 or name == "custom":
        return False
    if kind == "Derived" and is_draw(inner := unwrap(rv).owner.op.inner_outputs[0]):
        kind = family(inner)
    if name in ("log", "log_exp_m1") and kind in POSITIVE | UNIT:
        return True
    if (name, kind) in (
        ("simplex", "Dirichlet"),
        ("sumto1", "Dirichlet"),
        ("circular", "VonMises"),
    ):
        return True
    if name == "logodds" and kind in UNIT:
        return True
    if hasattr(rv.type, "dims"):
        return (name, kind) == ("zerosum", "ZeroSumNormal")
    return _is_default(rv, steps[0])


def _is_default(rv: Tensor, step: Any) -> bool:
    default = default_transform(rv)
    if type(step) is not type(default):
        return False
    if step.name == "zerosum":
        return bool(step.zerosum_axes == default.zerosum_axes)
    if step.name != "interval":
        return True
    # A mixture takes the bounds of its first component.
    value = rv.type()
    ends = [[each.backward(value, *rv.owner.inputs)] for each in (step, default)]
    return family(rv) != "Mixture" and bool(equal_computations(*ends))


def is_ordering(step: Any) -> bool:
    return type(step) is transforms.Ordered


def is_exchangeable(rv: Tensor) -> bool:
    """Whether the graph shows that the elements along the last axis can trade places."""
    op, kind = rv.owner.op, family(rv)
    if kind == "ZeroSumNormal":
        return True
    if kind not in UNIVARIATE | {"Dirichlet"} or not hasattr(op, "dist_params"):
        return False
    return all(map(_is_repeated, op.dist_params(rv.owner)))


def _is_repeated(parameter: Tensor) -> bool:
    """Whether a parameter has the same value all along its last axis."""
    if parameter.ndim == 0 or parameter.type.shape[-1] == 1:
        return True
    if isinstance(parameter, Constant):
        return bool(np.all(parameter.data == parameter.data[..., :1]))
    op = getattr(parameter.owner, "op", None)
    if isinstance(op, pt.elemwise.DimShuffle) and op.is_left_expand_dims:
        return _is_repeated(parameter.owner.inputs[0])
    if isinstance(op, pt.basic.Alloc):
        return _is_repeated(parameter.owner.inputs[0])
    return isinstance(op, pt.elemwise.Elemwise) and all(map(_is_repeated, parameter.owner.inputs))
