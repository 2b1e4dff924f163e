"""The mark with which a model builder spares its model the search for modes."""

from pymc_moms.priors.symbolic import Tensor


def vouch_for(*variables: Tensor) -> None:
    """Declare that these variables' densities make no second mode, and need no search for one."""
    for each in variables:
        each.tag.makes_no_mode = True


def is_declared_unimodal(variable: Tensor) -> bool:
    return getattr(variable.tag, "makes_no_mode", False)
