"""The linear model beside BAS and millipede.

Effective draws are Σ p(1 − p) / Σ mean squared error over ten seeds or more, p being the reference
inclusion probability. They are divided by the median time of the whole call, compilation aside.
"""

from time import perf_counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pymc_moms as moms
from benchmarks import outside, workloads
from benchmarks.bayes_factors import _timed as timing
from benchmarks.truth import stored_pips
from pymc_moms.common.tasks import Workers
from pymc_moms.linear.samplers import sample as driver

SEEDS = 10


def timed(function, *arguments, **options):
    started = perf_counter()
    result = function(*arguments, cores=1, progressbar=False, **options)
    return result, perf_counter() - started


def enumeration():
    table = workloads.diabetes64()
    small = table.iloc[:, [*range(16), -1]]
    truth = moms.summary(timed(moms.linear.enumerate_models, small.iloc[:, :-1], table["y"])[0])[
        "pip"
    ]
    seconds = np.median(
        [timed(moms.linear.enumerate_models, table.iloc[:, :24], table["y"])[1] for _ in range(3)]
    )
    yield {"sampler": "enumerate_models", "ours": True, "rate": 2**24 / seconds}
    if outside.command("BAS"):
        runs = outside.run("BAS", small, g="jzs", inclusion=0.5, iterations=0, seeds=3)
        yield {
            "sampler": "BAS",
            "ours": False,
            "rate": 2**16 / np.median([run["seconds"] for run in runs]),
            "error": np.abs(runs[0]["pip"] - truth).max(),
        }


def _score(sampler, ours, runs, truth):
    pips = np.array([run["pip"] for run in runs])
    effective = (truth * (1 - truth)).sum() / ((pips - truth) ** 2).mean(axis=0).sum()
    seconds = np.median([run["seconds"] for run in runs])
    return {
        "sampler": sampler,
        "ours": ours,
        "rate": effective / seconds,
        "seconds": seconds,
        "error": np.abs(pips.mean(axis=0) - truth).max(),
    }


def _compare(name, methods, peers, g="jzs", inclusion=0.5, **settings):
    table = getattr(workloads, name)()

    def ours(method, seed, **more):
        options = {"g": g, "inclusion": inclusion, "random_seed": seed, "bayes_factors": False}
        options |= settings | more
        fit, seconds = timed(
            moms.linear.sample, workloads.predictors(table), table["y"], method=method, **options
        )
        return {"pip": moms.summary(fit)["pip"].to_numpy(), "seconds": seconds}

    truth = stored_pips(name) if g == "jzs" or name == "wide" else pd.Series()
    if name != "diabetes":
        # The stored answers are too coarse to measure errors this small. A run ten times as long
        # takes their place, once it has been checked against them.
        long = ours(
            "collapsed",
            SEEDS,
            **({"chains": 8, "draws": 2500, "sweeps": 20} if name == "wide" else {"sweeps": 200}),
        )
        long = pd.Series(long["pip"], workloads.predictors(table).columns)
        assert ((long[truth.index] - truth).abs() < 0.01).all(), (
            "The run disagrees with the reference."
        )
        truth = long
    for method, more in methods.items():
        ours(method, 0, draws=10, tune=10)
        yield _score(
            method,
            True,
            [
                ours(method, seed, **more)
                for seed in range(4 * SEEDS if name == "diabetes" else SEEDS)
            ],
            truth.to_numpy(),
        )
    for peer, iterations in peers.items():
        if outside.command(peer):
            runs = outside.run(
                peer, table, g=g, inclusion=inclusion, iterations=iterations, seeds=SEEDS
            )
            yield _score(peer, False, runs, truth.to_numpy())


def _simulated(rows, columns, effects, correlation=0.0):
    """SIMULATED: so many effects of one error SD, and neighbouring columns that may correlate."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X[:, 1:] *= (1 - correlation**2) ** 0.5
    X = lfilter([1.0], [1.0, -correlation], X, axis=1)
    chosen = rng.choice(columns, effects, replace=False)
    return X, X[:, chosen] @ rng.choice([-1, 1], effects) + rng.normal(size=rows)


def _cost_of_bayes_factors(data, seed, **options):
    """One default fit's seconds in its chains and in its Bayes factors, and the strong terms."""
    seconds = {}
    with (
        timing(Workers, "map_until_interrupted", seconds),
        timing(driver, "add_bayes_factors", seconds),
    ):
        table = moms.summary(timed(moms.linear.sample, *data, random_seed=seed, **options)[0])
    return *seconds.values(), table[table["pip"] > 0.999]


def bayes_factors(seeds=3):
    """What the Bayes factors of `linear.sample` cost beside its chains, and their real error."""
    cases = {
        "diabetes": (moms.datasets.diabetes(), {}),
        "30 of 100, correlated": (_simulated(500, 100, 30, 0.9), {}),
        "100 of 200": (_simulated(1000, 200, 100), {}),
        "100 of 450": (_simulated(1500, 450, 100), {}),
        "30 of 2,000": (_simulated(500, 2000, 30), {"inclusion": 0.015}),
    }
    _cost_of_bayes_factors(cases["diabetes"][0], 0)
    rows = {}
    for name, (data, options) in cases.items():
        runs = [_cost_of_bayes_factors(data, seed, **options) for seed in range(seeds)]
        chains, factors, tables = zip(*runs)
        log_bf, mcse = (
            pd.concat([table[column] for table in tables], axis=1, join="inner")
            for column in ("log_bf", "log_bf_mcse")
        )
        rows[name] = {
            "chains": np.median(chains),
            "bayes_factors": np.median(factors),
            "ratio": np.median(np.divide(factors, chains)),
            "median_mcse": np.median(mcse),
            "largest_mcse": np.max(mcse.to_numpy()),
            "spread_over_mcse": (log_bf.var(axis=1) / (mcse**2).mean(axis=1)).mean() ** 0.5,
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


LONGER = {"draws": 2000, "sweeps": 10}
BENCHMARKS = {
    "enumeration": enumeration,
    "diabetes": lambda: _compare(
        "diabetes", dict.fromkeys(["collapsed", "moms", "rjmcmc"], LONGER), {"BAS": 100_000}
    ),
    "diabetes64": lambda: _compare("diabetes64", {"collapsed": {"draws": 2000}}, {"BAS": 100_000}),
    "diabetes64-g": lambda: _compare(
        "diabetes64", {"collapsed": {"draws": 2000}}, {"BAS": 200_000, "millipede": 1000}, g=442
    ),
    "wide": lambda: _compare("wide", {"collapsed": {}}, {"millipede": 500}, g=500, inclusion=0.004),
}
