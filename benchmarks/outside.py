"""Running a peer that is a program of its own, if it is installed."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DRIVERS = Path(__file__).parent / "peers"
R_PACKAGES = {
    "BAS": ("BAS", "bas.R"),
    "NIMBLE": ("nimble", "bugs.R"),
    "JAGS": ("rjags", "bugs.R"),
    "JAGS, any model": ("rjags", "jags.R"),
    "BayesFactor": ("BayesFactor", "bayesfactor.R"),
    "BayesFactor's tests": ("BayesFactor", "everyday.R"),
    "bgms": ("bgms", "bgms.R"),
    "bridgesampling": ("bridgesampling", "bridgesampling.R"),
}


@functools.cache
def command(peer):
    """How to start the peer's driver, or None. MILLIPEDE_PYTHON names another interpreter."""
    if peer == "millipede":
        python = os.environ.get("MILLIPEDE_PYTHON", sys.executable)
        probe = [python, "-c", "from millipede import NormalLikelihoodVariableSelector"]
        driver = [python, DRIVERS / "run_millipede.py"]
    else:
        package, script = R_PACKAGES[peer]
        probe = ["Rscript", "-e", f"library({package}); library(jsonlite)"]
        driver = ["Rscript", DRIVERS / script]
    if shutil.which(probe[0]) and subprocess.run(probe, capture_output=True).returncode == 0:
        return driver
    print(f"{peer} is not installed, and is left out.")
    return None


def run(peer, table, **job):
    with tempfile.TemporaryDirectory() as folder:
        data, request, answer = (Path(folder, name) for name in ("data.csv", "job", "result"))
        table.to_csv(data, index=False)
        request.write_text(json.dumps(job | {"data": str(data)}))
        done = subprocess.run([*command(peer), request, answer], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{peer} failed:\n{done.stderr}")
        return json.loads(answer.read_text())
