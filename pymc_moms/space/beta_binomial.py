"""Moved to `space.model_space`."""

from pymc_moms.space.model_space import BetaBinomial, size_weights

__all__ = ["BetaBinomial", "size_weights"]
