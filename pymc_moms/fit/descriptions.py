"""These names are defined in `slabs`."""

from pymc_moms.fit.slabs import FAMILIES, describe_family

__all__ = ["FAMILIES", "describe_family"]
