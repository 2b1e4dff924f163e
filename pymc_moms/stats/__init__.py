"""The everyday tests, with exact Bayes factors under the default priors of R's BayesFactor.

Each returns a fit that `summary`, `estimates`, `report` and `sensitivity` read.
"""

# A test's file reads its arguments (`arguments`, `samples`) into a record, and `output` makes the
# fit from that. The Bayes factors are in `evidence/everyday/`.
from pymc_moms.stats.binomial import proportion
from pymc_moms.stats.contingency_table import contingency
from pymc_moms.stats.pearson import correlation
from pymc_moms.stats.t_test import ttest

__all__ = ["contingency", "correlation", "proportion", "ttest"]
