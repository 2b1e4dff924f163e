"""A PyMC distribution in words, for a fit's record."""

from pymc_moms.fit.descriptions import FAMILIES, describe_family
from pymc_moms.priors.symbolic import Tensor, is_distribution, is_random, value_of

# PyTensor's names, and its parameters in order.


def family_of(dist: Tensor) -> str:
    """As PyMC prints it."""
    op = dist.owner.op
    return getattr(op, "_print_name", [type(op).__name__])[0]


def describe_prior(dist: Tensor) -> str:
    """Parameters are shown for the families whose parameters have names here."""
    if not is_distribution(dist):
        return "the prior that the model gave it"
    op = dist.owner.op
    if op.name not in FAMILIES:
        return describe_family(family_of(dist))
    parameters = [
        (each.name or "unknown") if is_random(each) else value_of(each)
        for each in op.dist_params(dist.owner)
    ]
    return describe_family(op.name, parameters)
