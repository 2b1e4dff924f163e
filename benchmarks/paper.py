"""The paper's two diabetes tables: estimates by each method, and effective sample sizes."""

import pandas as pd

import pymc_moms as moms
from benchmarks.linear import timed

DRAWS, CHAINS = 100_000, 4


def run():
    X, y = moms.datasets.diabetes()
    tables, sizes = {"Exact": moms.summary(moms.linear.enumerate_models(X, y))}, {}
    for name, method in (("RJMCMC", "rjmcmc"), ("MoMS", "moms")):
        timed(moms.linear.sample, X, y, method=method)
        fit, seconds = timed(
            moms.linear.sample,
            X,
            y,
            method=method,
            draws=DRAWS,
            tune=5000,
            chains=CHAINS,
            random_seed=1,
        )
        tables[name] = moms.summary(fit)
        sizes["ESS / iteration", name] = moms.indicator_ess(fit) / (DRAWS * CHAINS)
        sizes["ESS / second", name] = moms.indicator_ess(fit) / seconds
        sizes["Two-state ESS / iteration", name] = moms.indicator_ess(fit, method="two-state") / (
            DRAWS * CHAINS
        )
    estimates = {
        (column, name): table[column]
        for column in ("pip", "mean", "sd")
        for name, table in tables.items()
    }
    print(pd.DataFrame(estimates).round(3).to_string(), end="\n\n")
    print(
        pd.DataFrame(sizes)
        .sort_index(axis=1)
        .to_string(na_rep=".", float_format=lambda v: f"{v:,.0f}" if v > 99 else f"{v:.3f}")
    )
