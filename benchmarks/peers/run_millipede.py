"""Times millipede under a g-prior. Reads a JSON job and writes one JSON result for each seed."""

import json
import sys
from pathlib import Path
from time import perf_counter

import millipede
import pandas as pd

job = json.loads(Path(sys.argv[1]).read_text())
table = pd.read_csv(job["data"]).apply(lambda column: (column - column.mean()) / column.std())
prior = {"S": job["inclusion"] * (table.shape[1] - 1), "prior": "gprior", "c": float(job["g"])}
results = []
for seed in range(job["seeds"]):
    started = perf_counter()
    search = millipede.NormalLikelihoodVariableSelector(table, "y", precompute_XX=True, **prior)
    search.run(job["iterations"], job["iterations"] // 10, verbosity=None, seed=seed)
    results.append({"seconds": perf_counter() - started, "pip": list(search.pip)})
Path(sys.argv[2]).write_text(json.dumps(results))
