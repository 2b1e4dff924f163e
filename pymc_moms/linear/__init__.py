"""The conjugate linear model: exact enumeration, three compiled samplers, ANOVA and prediction."""

from pymc_moms.linear.anova.analysis import anova
from pymc_moms.linear.enumeration.enumerating import enumerate_models
from pymc_moms.linear.prediction import predict
from pymc_moms.linear.samplers.sampling import sample

__all__ = ["anova", "enumerate_models", "predict", "sample"]
