"""The values that each element of a discrete variable can take, as far as its family tells."""

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.normalization.catalogue import family, unwrap
from pymc_moms.backend.normalization.terms import shape_of
from pymc_moms.compat.pymc_internals import has_usual_step
from pymc_moms.priors.graphs import (
    Tensor,
    has_dims,
    interpret,
    is_random,
    lowered,
    value_of,
    with_observations,
)

ENDLESS = 2**52
"""Stands for an end that is not known. Up to here a float holds every integer."""
_MOST_TRIED = 5000
_BOUNDED = {"Categorical", "Binomial", "BetaBinomial", "DiscreteUniform"}
_COUNTS = {"Poisson", "NegBinomial", "NegativeBinomial", "Geometric", "DiscreteWeibull"}
_FIXED_TOTALS = {"Multinomial", "DirichletMultinomial"}


def is_discrete(variable: Tensor) -> bool:
    return np.dtype(variable.dtype).kind in "iub"


def suits_gibbs(rv: Tensor) -> bool:
    """Whether a variable is discrete, has no step of its own, and can change by one element."""
    return is_discrete(rv) and has_usual_step(rv) and family(rv) not in _FIXED_TOTALS


def is_unordered(rv: Tensor) -> bool:
    """Whether neighbouring values need be no more alike than any others."""
    return family(rv) == "Categorical"


def bounds(rv: Tensor, model: pm.Model) -> tuple[np.ndarray | int, np.ndarray | int]:
    """Ends that no element passes, whatever the other unknowns are. They broadcast to its shape."""
    name = family(rv)
    if name == "Bernoulli" or rv.dtype == "bool":
        return 0, 1
    if name not in _BOUNDED or (has_dims(rv) and name != "Categorical"):
        return 0 if name in _COUNTS else -ENDLESS, ENDLESS
    node = unwrap(lowered([rv], [])[0]).owner
    parameters = with_observations(node.op.dist_params(node), model)
    if name == "Categorical":
        return 0, shape_of(parameters[0])[-1] - 1
    if name == "DiscreteUniform":
        return _extreme(parameters[0], model, -1), _extreme(parameters[1], model, 1)
    return 0, _extreme(parameters[0], model, 1)


def _extreme(end: Tensor, model: pm.Model, side: int) -> np.ndarray | int:
    """The least (−1) or greatest (1) value of an end, which may depend on one other integer."""
    if not is_random(end):
        return np.asarray(value_of(end), int)
    parent, *others = [v for v in ancestors([end], model.free_RVs) if v in model.free_RVs] or [end]
    if others or parent.ndim or parent not in model.free_RVs or not is_discrete(parent):
        return side * ENDLESS
    low, high = bounds(parent, model)
    if high - low > _MOST_TRIED:
        return side * ENDLESS
    function = interpret([value := parent.type()], clone_replace(end, {parent: value}))
    try:
        return side * np.max([side * function(k) for k in range(low, high + 1)], axis=0).astype(int)
    except IndexError:  # Something else must rule that value out.
        return side * ENDLESS
