"""Ready-made PyMC models with selection.

- `regression` is in `formula_regression`, and `predict` in `prediction`. Both leave all that
  depends on the outcome to a family: `base_family` is the interface, `families` holds the
  definitions, with `survival` and `meta_regression`, and `responses` the checks of a response.
  The Cox family has `risk_sets` and `cox_prediction`, and the probit link `probit`.
  `random_effects` and `anova_slab` hold
  priors that any family can use. `imputation` models missing predictors, and `imputed_terms` puts
  them into the design.
- `selected_groups` and `curves` hold the terms that are in or out by their SD, and `effect_sds`
  what the two share.
- `network` is in `networks/`.
- `partial_credit` is in `item_response`.
"""

from pymc_moms.models.formula_regression import regression
from pymc_moms.models.item_response import partial_credit
from pymc_moms.models.networks.model import network
from pymc_moms.models.prediction import predict

__all__ = ["network", "partial_credit", "predict", "regression"]
