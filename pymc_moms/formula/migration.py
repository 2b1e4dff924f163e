"""Moved to `formula.saved`."""

from pymc_moms.formula.saved import upgrade

__all__ = ["upgrade"]
