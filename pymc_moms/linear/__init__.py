"""The conjugate linear model: exact enumeration, three compiled samplers, ANOVA and prediction.

`marginal` gives the marginal likelihood of any of their fits.
"""

from pymc_moms.linear.enumeration.enumerate_models import enumerate_models
from pymc_moms.linear.factorial.analysis import anova
from pymc_moms.linear.prediction import predict
from pymc_moms.linear.samplers.sample import sample

__all__ = ["anova", "enumerate_models", "predict", "sample"]
