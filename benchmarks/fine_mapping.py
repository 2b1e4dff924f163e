"""Credible sets beside susieR's, on blocks of correlated columns simulated from the prior."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_moms as moms


def simulate(rng, rows=200, blocks=10, width=10, inclusion=0.03, g=100.0, neighbours=0.97):
    """Predictors, a response, and which terms are in. A block is an autoregression."""
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    X = rng.normal(size=(rows, blocks, width)) @ np.linalg.cholesky(neighbours**lags).T
    X = X.reshape(rows, -1) - X.reshape(rows, -1).mean(axis=0)
    included = rng.random(X.shape[1]) < inclusion
    # Under the g-prior, the mean is Normal with variance g in the included columns' span.
    mean = np.linalg.qr(X[:, included])[0] @ rng.normal(0, np.sqrt(g), included.sum())
    return X, mean + rng.normal(size=rows), included


def positions(terms):
    return [int(term.removeprefix("x")) for term in terms]


def susie(tables):
    """susieR's sets for each table, or None if it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{k}.csv" for k in range(len(tables))]
        for file, (X, y, _) in zip(files, tables):
            np.savetxt(file, np.column_stack([X, y]), delimiter=",")
        script = Path(__file__).parent / "peers" / "susie.R"
        done = subprocess.run(["Rscript", script, *files], capture_output=True, text=True)
    return None if done.returncode else [json.loads(line) for line in done.stdout.splitlines()]


def describe(sets, tables):
    hits = [truth[each].any() for own, (*_, truth) in zip(sets, tables) for each in own]
    sizes = [len(each) for own in sets for each in own]
    found = sum(truth[each].sum() for own, (*_, truth) in zip(sets, tables) for each in own)
    return {
        "sets": len(hits),
        "coverage": np.mean(hits),
        "mean size": np.mean(sizes),
        "median size": np.median(sizes),
        "effects found": found / sum(truth.sum() for *_, truth in tables),
    }


def run(count=100):
    rng = np.random.default_rng(0)
    tables = [simulate(rng) for _ in range(count)]
    ours, false_shares = [], []
    for X, y, truth in tables:
        fit = moms.linear.sample(
            X,
            y,
            g=100,
            inclusion=0.03,
            chains=2,
            random_seed=rng,
            bayes_factors=False,
            progressbar=False,
        )
        ours.append([positions(each) for each in moms.credible_sets(fit)["terms"]])
        chosen = positions(moms.select_by_fdr(fit))
        false_shares += [1 - truth[chosen].mean()] if chosen else []
    rows = {"pymc-moms": describe(ours, tables)}
    if (theirs := susie(tables)) is None:
        print("susieR is not installed.")
    else:
        rows["susieR"] = describe(theirs, tables)
        pairs = [
            (len(a), len(b))
            for mine, other in zip(ours, theirs)
            for a in mine
            for b in other
            if set(a) & set(b)
        ]
        print(f"{len(pairs)} sets overlap; mean sizes {np.mean(pairs, axis=0).round(2)}")
    print(pd.DataFrame(rows).T.round(3))
    print(f"select_by_fdr at 0.05: {np.mean(false_shares):.3f} false, in {len(false_shares)} lists")
