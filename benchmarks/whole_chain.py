"""`moms.sample` beside nutpie, which has the easier job of fitting the model with every effect in.

The rate is the smallest bulk ESS among the coefficients, the uncertain indicators, the intercept
and the SDs, over warm-up and sampling in one chain. Compilation and Bayes factors are left out.
"""

import functools
import importlib.util
import itertools
from time import perf_counter

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_moms as moms
from benchmarks import step, untuned, workloads
from benchmarks.truth import stored_pips

QUIET = {"random_seed": 1, "progressbar": False}
SEEDS = 1, 2, 3
LATENT = ("subject", "item", "z", "beta_included")


def _columns(fit, name):
    draws = fit.posterior[name].values.astype(float)
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)


def smallest_ess(fit, names=None):
    """A coefficient that is hardly ever in has too few draws off 0 to judge."""
    names = names or [n for n in fit.posterior.data_vars if n not in LATENT and n[-2:] != "__"]
    series = [each for name in names for each in _columns(fit, name) if (each != 0).mean() > 0.02]
    sizes = [az.ess(each, method="bulk") for each in series]
    if "beta_included" in fit.posterior:
        uncertain = [each for each in _columns(fit, "beta_included") if 0.02 < each.mean() < 0.98]
        sizes += [az.ess(each, method="mean") for each in uncertain]
    return float(np.min(sizes))


def ours(model, draws, seeds=(1,)):
    """A fit for each seed, after a short one that compiles every move."""
    moms.sample(1, tune=160, chains=1, model=model, bayes_factors=False, **QUIET)
    options = {"chains": 1, "model": model, "bayes_factors": False, "progressbar": False}
    return [moms.sample(draws, random_seed=seed, **options) for seed in seeds]


def nutpie_runs(model, draws, metrics, seeds=(1,)):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    for metric, seed in itertools.product(metrics, seeds):
        began = perf_counter()
        fit = nutpie.sample(
            compiled,
            draws=draws,
            tune=1000,
            chains=1,
            seed=seed,
            progress_bar=False,
            adaptation=metric,
        )
        yield metric, fit, perf_counter() - began


def median_row(sampler, runs, watched=lambda fit: None):
    """The medians over pairs of a fit and its time. `watched` names the variables for the ESS."""
    fits, seconds = zip(*runs)
    ess = np.array([smallest_ess(fit, watched(fit)) for fit in fits])
    return {
        "sampler": sampler,
        "ours": sampler.startswith("moms"),
        "rate": np.median(ess / seconds),
        "seconds": np.median(seconds),
        "ess": np.median(ess),
        "steps": np.median([fit.sample_stats["n_steps"].mean() for fit in fits]),
        "divergences": np.median([fit.sample_stats["diverging"].sum() for fit in fits]),
    }


def with_times(fits):
    return [(fit, fit.posterior.attrs["sampling_time"]) for fit in fits]


def _compare(name, selecting, full_models, draws, metrics=("diag", "low_rank"), seeds=SEEDS):
    fits, truth = ours(selecting(), draws, seeds), stored_pips(name)
    pips = fits[0].posterior["beta_included"].mean(["chain", "draw"]).values
    error = np.nan if truth is None else np.abs(pips - truth.to_numpy()).max()
    yield median_row("moms.sample", with_times(fits)) | {"error": error}
    if importlib.util.find_spec("nutpie") is None:
        print("nutpie is not installed, so the peer is PyMC's NUTS.")
    for label, build in full_models.items():
        if importlib.util.find_spec("nutpie") is None:
            fit = pm.sample(draws, chains=1, model=build(), **QUIET)
            yield median_row(f"NUTS{label}", with_times([fit]))
            continue
        runs = list(nutpie_runs(build(), draws, metrics, seeds))
        for metric in metrics:
            own = [run[1:] for run in runs if run[0] == metric]
            yield median_row(f"nutpie, {metric}{label}", own)


def _tuned(name, draws, **options):
    table = getattr(workloads, name)()
    full = {"": lambda: step.by_hand(table, select=False)}
    if "subject" in table:
        full[", non-centred"] = lambda: step.by_hand(table, select=False, centred=False)
    return _compare(name, lambda: step.by_hand(table), full, draws, **options)


def _untuned(name):
    build = untuned.MODELS[name]
    large = {"metrics": ["diag"], "seeds": [1]} if name == "candidates" else {}
    return _compare(name, build, {"": lambda: build(select=False)}, 1000, **large)


def convergence(name):
    """Four default chains under each driver, beside NUTS without selection."""
    build, rows = untuned.MODELS[name], {}
    plain = smallest_ess(pm.sample(chains=4, model=build(select=False), **QUIET), ["beta"])
    drivers = {
        "moms.sample": functools.partial(moms.sample, bayes_factors=False),
        "step": pm.sample,
    }
    for driver, sample in drivers.items():
        fit = sample(chains=4, model=build(), **QUIET)
        series = [*_columns(fit, "beta"), *_columns(fit, "beta_included")]
        rows[name, driver] = {
            "r_hat": np.nanmax([az.rhat(each) for each in series if np.ptp(each)]),
            "ess_ratio": smallest_ess(fit, ["beta"]) / plain,
            "divergences": int(fit.sample_stats["diverging"].sum()),
        }
    return pd.DataFrame(rows).T


def run_convergence():
    print(pd.concat(map(convergence, untuned.MODELS)).round(3))


BENCHMARKS = {
    "pima-whole": lambda: _tuned("pima", 20_000),
    "verbagg-whole": lambda: _tuned("verbagg", 2000, seeds=[1]),
    "recall-whole": lambda: _tuned("recall", 1000, metrics=["diag"], seeds=[1]),
    **{name: functools.partial(_untuned, name) for name in untuned.MODELS},
}
