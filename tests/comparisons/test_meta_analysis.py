"""RoBMA's 36 models of Bem's (2011) experiments, by the code of the worked example itself."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_moms as moms
from tests.checks import assert_within

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "10-meta-analysis.ipynb"
LOG_BAYES_FACTORS = {"effect": -0.745, "heterogeneity": -1.95, "bias": 2.811}
"""By quasi-Monte Carlo integration of each of the 36 models, with an error of 0.01."""


@pytest.mark.slow
def test_the_inclusion_bayes_factors_of_a_robust_meta_analysis(monkeypatch):
    monkeypatch.delenv("MOMS_SHORT", raising=False)
    monkeypatch.setattr(moms, "sample", partial(moms.sample, 1500, tune=400, chains=2))
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    sources, names = ["".join(c["source"]) for c in cells if c["cell_type"] == "code"], {}
    for source in sources:
        if "plt.subplots" not in source:
            exec(source, names)

    found = pd.DataFrame(names["claims"]).T.loc[list(LOG_BAYES_FACTORS)]
    truth = list(LOG_BAYES_FACTORS.values())
    assert_within(found["log_bf"], truth, np.hypot(found["log_bf_mcse"], 0.01))
    np.testing.assert_allclose(found["log_bf"], truth, rtol=0, atol=0.05)
    assert names["table"].size == 36
    assert names["table"].to_numpy().sum() == pytest.approx(1)
