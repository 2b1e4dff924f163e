"""The values that each element of a discrete variable can take, as far as its family tells."""

import numpy as np
import pymc as pm

from pymc_moms.backend.normalization.catalogue import family
from pymc_moms.backend.normalization.terms import shape_of
from pymc_moms.compat.pymc_internals import default_step
from pymc_moms.priors.graphs import Tensor, has_dims, is_random, value_of, with_observations

ENDLESS = 2**52
"""Stands for an end that is not known. Up to here a float holds every integer."""
_COUNTS = {"Poisson", "NegBinomial", "NegativeBinomial", "Geometric", "DiscreteWeibull"}
_FIXED_TOTALS = {"Multinomial", "DirichletMultinomial"}


def is_discrete(variable: Tensor) -> bool:
    return np.dtype(variable.dtype).kind in "iub"


def suits_gibbs(rv: Tensor) -> bool:
    """Whether a variable is discrete, has no step of its own, and can change by one element."""
    usual = is_discrete(rv) and default_step(rv, False).__module__.startswith("pymc.step_methods")
    return usual and family(rv) not in _FIXED_TOTALS


def bounds(rv: Tensor, model: pm.Model) -> tuple[np.ndarray | int, np.ndarray | int]:
    """Ends that no element passes, whatever the other unknowns are. They broadcast to its shape."""
    name = family(rv)
    if name == "Bernoulli" or rv.dtype == "bool":
        return 0, 1
    if has_dims(rv) or not hasattr(rv.owner.op, "dist_params"):
        return -ENDLESS, ENDLESS
    parameters = with_observations(rv.owner.op.dist_params(rv.owner), model)

    def fixed(k: int, otherwise: int) -> np.ndarray | int:
        return otherwise if is_random(parameters[k]) else np.asarray(value_of(parameters[k]), int)

    if name == "Categorical":
        return 0, shape_of(parameters[0])[-1] - 1
    if name in ("Binomial", "BetaBinomial"):
        return 0, fixed(0, ENDLESS)
    if name == "DiscreteUniform":
        return fixed(0, -ENDLESS), fixed(1, ENDLESS)
    return 0 if name in _COUNTS else -ENDLESS, ENDLESS
