"""A PyMC distribution in words, for a fit's record."""

from pymc_moms.compat.other_steps import printed_name
from pymc_moms.fit.slabs import FAMILIES, describe_family
from pymc_moms.priors.symbolic import Tensor, is_distribution, is_random, value_of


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
