"""Discrete unknowns: `moms.sample` beside PyMC's own steps, JAGS, and nutpie on a sum by hand.

The rate is that of `whole_chain`, over one chain with its warm-up. Ours includes the search for
modes, and drawing what was summed out. PyMC and nutpie fit the model with every effect in.
"""

import importlib.util
from time import perf_counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_moms as moms
from benchmarks import outside
from benchmarks.discrete_workloads import MODELS, latent_class
from benchmarks.whole_chain import SEEDS, smallest_ess

DRAWS, SLOW_DRAWS = 10_000, 600
"""The second is for PyMC's steps where they update one element at a time."""
KEPT = "beta", "intercept", "sigma", "share", "at"
SLOPES = "for (k in 1:terms) { beta_included[k] ~ dbern(0.5); slope[k] ~ dnorm(0, 1) }\n"
SLOPES += "beta <- beta_included * slope\n"
BUGS = {
    "change-point": """
        intercept ~ dnorm(0, 0.25); place ~ dunif(1, length(y)); at <- trunc(place)
        for (i in 1:length(y)) {
          log(rate[i]) <- intercept + beta[1] * step(i - 1 - at) + beta[2] * trend[i]
          y[i] ~ dpois(rate[i])
        }""",
    "latent-class": """
        share ~ dbeta(2, 2); sigma ~ dnorm(0, 0.25) T(0, )
        for (k in 1:2) {
          intercept[k] ~ dnorm(2 * k - 3, 4)
          for (j in 1:4) { slopes[k, j] <- beta[4 * k - 4 + j] }
        }
        for (i in 1:length(y)) {
          z[i] ~ dbern(share)
          y[i] ~ dnorm(intercept[z[i] + 1] + inprod(X[i, ], slopes[z[i] + 1, ]), 1 / sigma^2)
        }""",
    "occupancy": """
        for (k in 1:2) { intercept[k] ~ dnorm(0, 0.25) }
        for (i in 1:length(y[, 1])) {
          z[i] ~ dbern(ilogit(intercept[1] + inprod(X[i, ], beta[1:3])))
          for (j in 1:4) { y[i, j] ~ dbern(z[i] * ilogit(intercept[2] + beta[4] * wind[i, j])) }
        }""",
    "missing-predictor": """
        share ~ dbeta(1, 1); intercept ~ dnorm(0, 0.25)
        for (i in 1:length(y)) {
          x[i] ~ dbern(share)
          logit(chance[i]) <- intercept + beta[1] * x[i] + inprod(X[i, ], beta[2:4])
          y[i] ~ dbern(chance[i])
        }""",
}


def _row(sampler, fit, seconds):
    names = [name for name in KEPT if name in fit.posterior]
    row = {"sampler": sampler, "rate": smallest_ess(fit, names) / seconds, "seconds": seconds}
    if "beta_included" in fit.posterior:
        row["pips"] = fit.posterior["beta_included"].mean(["chain", "draw"]).values.ravel()
    return row


def _ours(model, seed, draws=DRAWS):
    options = {"chains": 1, "bayes_factors": False, "progressbar": False}
    return moms.sample(draws, model=model, random_seed=seed, **options)


def _jags(name, model, seed):
    """With Kuo and Mallick's indicators, which is how JAGS selects."""
    data = {k: np.where(np.isnan(v), None, v).tolist() for k, v in MODELS[name][1]().items()}
    terms = int(np.prod(model["beta"].type.shape))
    start = {"beta_included": [1] * terms, "slope": [0] * terms}
    start |= {"z": [1] * len(data["y"])} if name == "occupancy" else {}
    start |= {"intercept": [-1, 1]} if name == "latent-class" else {}
    found = outside.run(
        "JAGS, any model",
        pd.DataFrame(),
        code=f"model {{\n{SLOPES}{BUGS[name]}\n}}",
        known=data | {"terms": terms},
        start=start,
        kept=["beta_included", *(each for each in KEPT if each in model.named_vars)],
        seed=seed,
        tune=1000 if name == "change-point" else 300,
        draws=DRAWS if name == "change-point" else 2000,
    )
    draws = {k: (("chain", "draw", f"{k}_dim"), np.array([v])) for k, v in found["draws"].items()}
    return _row("JAGS", SimpleNamespace(posterior=xr.Dataset(draws)), found["seconds"])


def _nutpie(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    for metric in ("diag", "low_rank"):
        for seed in SEEDS:
            began = perf_counter()
            options = {"chains": 1, "progress_bar": False, "adaptation": metric}
            fit = nutpie.sample(compiled, draws=DRAWS, tune=1000, seed=seed, **options)
            yield _row(f"nutpie by hand, {metric}", fit, perf_counter() - began)


def _runs(name):
    build = MODELS[name][0]
    _ours(model := build(), 0, draws=1)
    for seed in SEEDS:
        fit = _ours(model, seed)
        yield _row("moms.sample", fit, fit.posterior.attrs["sampling_time"])
    for seed in SEEDS:
        draws, tune = (DRAWS, 1000) if name == "change-point" else (SLOW_DRAWS, SLOW_DRAWS // 3)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        fit = pm.sample(draws, tune=tune, model=build(select=False), random_seed=seed, **options)
        yield _row("pm.sample", fit, fit.posterior.attrs["sampling_time"])
    if outside.command("JAGS, any model"):
        yield from (_jags(name, model, seed) for seed in SEEDS)
    if importlib.util.find_spec("nutpie"):
        yield from _nutpie(build(select=False, summed=True))
    else:
        print("nutpie is not installed, and is left out.")


def compare(name):
    """Medians over the seeds. `gap` is the largest difference from our inclusion probabilities."""
    runs = pd.DataFrame(_runs(name))
    table = runs.groupby("sampler", sort=False)[["rate", "seconds"]].median()
    table["ours is"] = table["rate"].iloc[0] / table["rate"]
    pips = {k: np.mean([*each], axis=0) for k, each in runs.dropna().groupby("sampler")["pips"]}
    table["gap"] = {k: np.abs(each - pips["moms.sample"]).max() for k, each in pips.items()}
    print(name, table.to_string(float_format="{:.3g}".format, na_rep=""), sep="\n", flush=True)


def scaling():
    """What a draw of the latent class model costs, as the difference of a long and a short run."""
    costs = {}
    for rows in (1000, 10_000):
        _ours(model := latent_class(rows=rows), 0, draws=1)
        seconds = [
            [_ours(model, seed, draws).posterior.attrs["sampling_time"] for draws in (100, 3100)]
            for seed in SEEDS
        ]
        costs[rows] = np.median(np.diff(seconds)) / 3000
        print(f"{rows:,} rows: {1e6 * costs[rows]:.0f} µs a draw")
    print(f"Ten times the rows cost {costs[10_000] / costs[1000]:.1f} times as much.")


OTHERS = {name: lambda name=name: compare(name) for name in MODELS} | {"class-scaling": scaling}
