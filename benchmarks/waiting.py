"""The wait for a table, from a script's first line, beside the wait for PyMC's.

Each script runs in a process of its own, first with empty caches and then again. The README's
regression is set against `pm.sample` without selection, and the exact linear fit against the import
of PyMC alone. The fit's container, which no script can do without, is timed beside that.
"""

import compileall
import importlib.util
import os
import subprocess
import sys
import tempfile
from time import perf_counter

import numpy as np
import pandas as pd

import pymc_moms as moms
from pymc_moms.compat.installed import PYMC_6

REGRESSION = """
import numpy as np
import pymc as pm
import {library}

X, y = np.load("data.npz").values()
with pm.Model():
    sigma = pm.HalfNormal("sigma", 100)
    beta = {prior}
    pm.Normal("y", pm.Flat("intercept") + X @ beta, sigma, observed=y)
    fit = {sample}chains=4, random_seed=SEED, progressbar=False)
print({summary}(fit))
"""
PLAIN = {"library": "arviz as az", "prior": 'pm.Normal("beta", 0, 100, shape=10)'}
SCRIPTS = {
    "moms.sample": REGRESSION.format(
        library="pymc_moms as moms",
        prior='moms.JZS("beta", X, sigma)',
        sample="moms.sample(",
        summary="moms.summary",
    ),
    **{
        f"pm.sample, {name}": REGRESSION.format(
            **PLAIN, sample=f'pm.sample(nuts_sampler="{name}", ', summary="az.summary"
        )
        for name in ("nutpie", "pymc")
    },
    "linear.enumerate_models": """
import pymc_moms as moms
fit = moms.linear.enumerate_models(*moms.datasets.diabetes(), progressbar=False)
print(moms.summary(fit))
""",
    "import pymc": "import pymc",
    "import the container": "import xarray" if PYMC_6 else "import arviz",
}
SAMPLER = "pm.sample, nutpie" if importlib.util.find_spec("nutpie") else "pm.sample, pymc"
PEERS = {
    "moms.sample": SAMPLER,
    "linear.enumerate_models": "import pymc",
    "import the container": "import pymc",
}


def wait(case, folder, seed):
    """The seconds that a script takes, by the clock and of the processor."""
    environment = os.environ | {
        "NUMBA_CACHE_DIR": folder,
        "PYTENSOR_FLAGS": f"base_compiledir={folder}",
    }
    script = SCRIPTS[case].replace("SEED", str(seed))
    script = script.replace('"data.npz"', repr(os.path.join(folder, "data.npz")))
    began, used = perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return {"seconds": perf_counter() - began, "CPU": sum(os.times()[2:4]) - used}


def run(cold_seeds=(1, 2, 3), warm_seeds=(1, 2, 3)):
    """Print the median over the seeds. Each cold run starts from caches of its own."""
    if "nutpie" not in SAMPLER:
        print("nutpie is not installed, so the peer is PyMC's NUTS, which takes minutes.")
    compileall.compile_dir(moms.__path__[0], quiet=1)  # As pip does for every library it installs.
    rows = []
    for case in dict.fromkeys(each for pair in PEERS.items() for each in pair):
        for seed in cold_seeds:
            with tempfile.TemporaryDirectory() as folder:
                np.savez(os.path.join(folder, "data.npz"), *moms.datasets.diabetes())
                runs = [("cold", seed)] + [("warm", s) for s in warm_seeds if seed == cold_seeds[0]]
                rows += [{"caches": c, "script": case} | wait(case, folder, s) for c, s in runs]
    table = pd.DataFrame(rows).groupby(["caches", "script"], sort=False).median()
    for (caches, case), seconds in table["seconds"].items():
        if case in PEERS:
            table.loc[(caches, case), "ratio"] = seconds / table["seconds"][caches, PEERS[case]]
    print(table.sort_index(level=0, sort_remaining=False).round(2).to_string(na_rep=""))
