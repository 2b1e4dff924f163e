"""The tests of `moms.stats` beside BayesFactor: CPU time of a call after the first.

The data are made up, by the same arithmetic here and in R.
"""

from functools import partial
from time import process_time

import numpy as np
import pandas as pd

import pymc_moms as moms
from benchmarks import outside

SIZES, REPEATS = (100, 10**7), 9


def _tests(n):
    rows = np.arange(1, n + 1)
    x = np.sin(rows) + 2 / np.sqrt(n)
    y = np.cos(1.3 * rows) + 2 * np.sin(rows) / np.sqrt(n)
    more = round(np.sqrt(n))
    return {
        "ttest": partial(moms.stats.ttest, x, y),
        "correlation": partial(moms.stats.correlation, x, y),
        "proportion": partial(moms.stats.proportion, n // 2 + more, n),
        "contingency": partial(moms.stats.contingency, n // 4 + more * np.eye(2, dtype=int)),
    }


def _ours(test):
    seconds = []
    for _ in range(REPEATS + 1):
        started = process_time()
        fit = test()
        seconds.append(process_time() - started)
    return {"ms": 1000 * np.median(seconds[1:]), "log_bf": moms.summary(fit)["log_bf"].iloc[0]}


def run():
    for n in SIZES:
        table = pd.DataFrame({name: _ours(test) for name, test in _tests(n).items()}).T
        if outside.command("BayesFactor's tests"):
            peer = outside.run("BayesFactor's tests", pd.DataFrame(), n=n, repeats=REPEATS)
            table = table.join(pd.DataFrame(peer).T.astype(float), rsuffix=" of BayesFactor")
            table["ratio"] = table["ms of BayesFactor"] / table["ms"]
        print(f"n = {n:,}", table.to_string(float_format="{:.6g}".format), "", sep="\n")
