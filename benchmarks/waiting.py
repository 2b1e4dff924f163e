"""The wait for the README's example, beside `pm.sample` on the same regression without selection.

Each is a script in a process of its own, run first with empty caches and then again.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from time import perf_counter

import numpy as np
import pandas as pd

import pymc_moms as moms

SCRIPT = """
from time import perf_counter
import numpy as np
import pymc as pm
{imports}

X, y = np.load({data!r}).values()
began = perf_counter()
with pm.Model():
    sigma = pm.HalfNormal("sigma", 100)
    beta = {prior}
    pm.Normal("y", pm.Flat("intercept") + X @ beta, sigma, observed=y)
    {sample}chains=4, random_seed=1, progressbar=False)
print(perf_counter() - began)
"""
PLAIN = {"imports": "", "prior": 'pm.Normal("beta", 0, 100, shape=10)'}
CASES = {
    "moms.sample": {
        "imports": "import pymc_moms as moms",
        "prior": 'moms.JZS("beta", X, sigma)',
        "sample": "moms.sample(",
    },
    "pm.sample": PLAIN | {"sample": 'pm.sample(nuts_sampler="pymc", '},
    "pm.sample, nutpie": PLAIN | {"sample": 'pm.sample(nuts_sampler="nutpie", '},
}


def wait(case, caches, data):
    """Seconds for the whole script and for the part after the imports, and CPU seconds."""
    folders = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    command = [sys.executable, "-c", SCRIPT.format(data=data, **CASES[case])]
    began, used = perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(command, env=os.environ | folders, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return {
        "script": perf_counter() - began,
        "after imports": float(done.stdout.split()[-1]),
        "CPU": sum(os.times()[2:4]) - used,
    }


def run(cases=tuple(CASES)):
    if importlib.util.find_spec("nutpie") is None:
        cases = [case for case in cases if "nutpie" not in case]
        print("nutpie is not installed.")
    rows = {}
    for case in cases:
        with tempfile.TemporaryDirectory() as caches:
            np.savez(data := os.path.join(caches, "data.npz"), *moms.datasets.diabetes())
            for state in ("cold", "warm"):
                rows[state, case] = wait(case, caches, data)
    print(pd.DataFrame(rows).T.sort_index().round(1))
