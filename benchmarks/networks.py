"""Networks: beside bgms on 25 items, and as rows and nodes grow.

The rate is the median ESS of the edges with an inclusion probability between 0.1 and 0.9, over the
whole call: one chain of 1,000 draws after 1,000 of warm-up. Times are the processor's.
"""

import itertools
from time import process_time

import arviz as az
import numpy as np
import pandas as pd
from scipy.special import softmax

import pymc_moms as moms
from benchmarks import memory, outside, workloads

OPTIONS = {"random_seed": 1, "progressbar": False, "bayes_factors": False}


def median_ess(included):
    pip = included.mean(axis=0)
    uncertain = included.T[(pip > 0.1) & (pip < 0.9)].astype(float)
    return float(np.median([az.ess(each[None], method="mean") for each in uncertain]))


def ours(table):
    """From the table to the fit, the model's compilation included. The kernels are loaded first."""
    moms.sample(1, tune=60, chains=1, model=moms.models.network(table.iloc[:, :3]), **OPTIONS)
    began = process_time()
    fit = moms.sample(chains=1, model=moms.models.network(table), **OPTIONS)
    seconds, included = process_time() - began, fit.posterior["edge_included"].values[0]
    found = {"seconds": seconds, "ess": median_ess(included), "GB": memory.peak()}
    return found | {"pip": included.mean(axis=0).tolist()}


def at_defaults(table):
    """Four chains, the Bayes factors and the summary."""
    fit = moms.sample(model=moms.models.network(table), random_seed=1, progressbar=False)
    summary = moms.summary(fit)
    return {
        "seconds": process_time(),
        "GB": memory.peak(),
        "r_hat": summary["r_hat"].max(),
        "bounds": summary["log_bf_mcse"].isna().sum(),
    }


CASES = {
    "ordinal, 500 x 12": (500, 12),
    "ordinal, 5,000 x 12": (5000, 12),
}
LARGE = {"Gaussian, 1,000 x 60": (1000, 60, None), "ordinal, 1,000 x 60": (1000, 60)}


def _row(sampler, seconds, ess, **_):
    own = sampler == "moms.sample"
    return {"sampler": sampler, "ours": own, "rate": ess / seconds, "seconds": seconds, "ess": ess}


def compare():
    pips = None
    if outside.command("bgms"):
        job = {"draws": 1000, "tune": 1000, "method": "adaptive-metropolis", "seed": 1}
        result = outside.run("bgms", workloads.bfi25(), **job)
        included = np.array(result["included"])
        pips = included.mean(axis=0)
        yield _row("bgms", result["seconds"], median_ess(included))
    own = memory.apart(ours, workloads.bfi25())
    apart = np.nan if pips is None else np.abs(pips - own["pip"]).mean()
    yield _row("moms.sample", **own) | {"mean_difference": apart}


def run_scaling():
    rows = {
        name: memory.apart(ours, workloads.questionnaire(*case)) for name, case in CASES.items()
    }
    print(pd.DataFrame(rows).T.drop(columns="pip").astype(float).round(2))


def run_large():
    for name, case in LARGE.items():
        print(name, memory.apart(at_defaults, workloads.questionnaire(*case)), flush=True)


def run_coverage(repeats=20, nodes=6, rows=500):
    """How often the pseudo-likelihood's 95% intervals hold the edges of a simulated network."""
    rng, upper, covered = np.random.default_rng(1), np.triu_indices(nodes, 1), []
    states = np.array(list(itertools.product(range(3), repeat=nodes)))
    for _ in range(repeats):
        edges = rng.normal(0.1, 0.2, len(upper[0]))
        chances = softmax(((states[:, upper[0]] - 1) * (states[:, upper[1]] - 1)) @ edges)
        table = pd.DataFrame(rng.choice(states, rows, p=chances))
        model = moms.models.network(table, inclusion=1)
        fit = moms.sample(tune=200, chains=1, model=model, **OPTIONS)
        found = moms.estimates(fit)
        covered += list((found["lower"] < edges) & (edges < found["upper"]))
    print(f"{np.mean(covered):.0%} of {len(covered)} intervals cover the truth.")


BENCHMARKS = {"bfi25": compare}
OTHERS = {
    "network-scaling": run_scaling,
    "network-large": run_large,
    "network-coverage": run_coverage,
}
