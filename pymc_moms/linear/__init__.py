"""The conjugate linear model: exact enumeration, three compiled samplers, and prediction."""

from pymc_moms.linear.enumeration import enumerate_models
from pymc_moms.linear.prediction import predict
from pymc_moms.linear.sampling import sample

__all__ = ["enumerate_models", "predict", "sample"]
