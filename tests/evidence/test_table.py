"""The table of estimates, which checks each bridge against the fit's own draws."""

import numpy as np
import pandas as pd
import pytest

from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.store import CONFLICT
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.variables import read_variables
from pymc_moms.models import regression
from tests.results.test_methods import unsampled


@pytest.mark.parametrize("slab", [None, "anova"])
def test_a_bridge_that_contradicts_the_draws_is_refused_and_flagged(slab):
    data = pd.DataFrame({"a": list("pq") * 20, "y": np.random.default_rng(0).normal(size=40)})
    table = EstimateTable(read_variables(unsampled(regression("y ~ a", data, slab=slab))))
    table.enter(0, [Estimate(8.0)])  # The term is in half of the draws.
    assert np.isnan(table.log_bf[0]) and table.flags[0] == CONFLICT
