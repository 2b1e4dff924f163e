"""How a model builder spares a model the search for modes (see `graph.concavity`)."""

from pymc_moms.priors.symbolic import Tensor


def vouch_for(*variables: Tensor) -> None:
    """Declare that these variables' densities make no second mode, whatever their graphs show."""
    for each in variables:
        each.tag.makes_no_mode = True


def is_vouched_for(variable: Tensor) -> bool:
    return getattr(variable.tag, "makes_no_mode", False)
