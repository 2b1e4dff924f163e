"""What the Bayes factors of `moms.sample` cost beside the fit itself, and how right they are.

Both times are of the process on one core, at default settings, with compilation left out.
"""

import time
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pymc_moms as moms
from benchmarks import step, workloads
from pymc_moms.sampling import bayes_factors
from pymc_moms.sampling import sample as driver

REFERENCES = {
    # By importance sampling of every model, with errors of 0.01 and 0.03.
    "pima": [2.99, 41.63, -1.95, -1.7, 6.06, 5.06, -0.11],
    "verbagg": [0.15, -1.45, 4.92, 11.53, 7.55, 5.96, 18.01, -1.27, 2.5],
}


def _diabetes():
    X, y = moms.datasets.diabetes()
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal(
            "y", pm.Flat("intercept") + X.values @ moms.JZS("beta", X, sigma), sigma, observed=y
        )
    return model, moms.summary(moms.linear.enumerate_models(X, y))["log_bf"].to_numpy()


def _timed(owner, name, seconds):
    original = getattr(owner, name)

    def call(*arguments):
        began = time.process_time()
        found = original(*arguments)
        seconds[name] = time.process_time() - began
        return found

    return mock.patch.object(owner, name, call)


def measure(name, seed):
    if name == "diabetes":
        model, truth = _diabetes()
    else:
        model, truth = step.by_hand(getattr(workloads, name)()), REFERENCES.get(name, np.nan)
    options, seconds = {"model": model, "cores": 1, "random_seed": seed, "progressbar": False}, {}
    moms.sample(1, tune=60, chains=1, **options)
    with _timed(driver, "run_chains", seconds), _timed(bayes_factors, "after_chains", seconds):
        table = moms.summary(moms.sample(**options))
    return {
        "fit": seconds["run_chains"],
        "bayes_factors": seconds["after_chains"],
        "ratio": seconds["after_chains"] / seconds["run_chains"],
        "largest_log_bf": table["log_bf"].max(),
        "largest_mcse": table["log_bf_mcse"].max(skipna=False),
        "largest_error": np.max(np.abs(table["log_bf"].to_numpy() - truth)),
    }


def run(names=("diabetes", "pima", "verbagg", "recall")):
    """Medians over three seeds, or one for the largest model."""
    seeds = {name: [1] if name == "recall" else [1, 2, 3] for name in names}
    rows = {name: pd.DataFrame(measure(name, s) for s in seeds[name]).median() for name in names}
    print(pd.DataFrame(rows).T.round(3).to_string())
