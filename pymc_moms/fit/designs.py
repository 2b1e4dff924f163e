"""The design that a fit of `models.regression` holds, rebuilt so that it can code new rows."""

from collections.abc import Callable

import numpy as np

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import RegressionRecord
from pymc_moms.formula.design import Design


def regression_design(
    fit: Fit, record: RegressionRecord, misfit: Callable[[np.ndarray], float] = lambda matrix: 0.0
) -> Design:
    """`misfit` chooses between two readings of format 1, as in `Design.from_record`."""
    constants = get_group(fit, "constant_data")
    trials = constants["regression_trials"].values if "regression_trials" in constants else None
    return Design.from_record(record.design, constants["regression_table"].values, misfit, trials)
