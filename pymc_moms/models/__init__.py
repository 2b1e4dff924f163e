"""Ready-made PyMC models."""

from pymc_moms.models.item_response import partial_credit
from pymc_moms.models.mixed import regression
from pymc_moms.models.prediction import predict

__all__ = ["partial_credit", "predict", "regression"]
