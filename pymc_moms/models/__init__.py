"""Ready-made PyMC models."""

from pymc_moms.models.formula_regression import regression
from pymc_moms.models.item_response import partial_credit
from pymc_moms.models.networks.edges import network
from pymc_moms.models.prediction import predict

__all__ = ["network", "partial_credit", "predict", "regression"]
