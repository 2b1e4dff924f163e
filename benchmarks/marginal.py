"""What `moms.marginal_likelihood` costs, beside its fit, `pm.sample_smc` and R's bridgesampling.

A method's cost is its median time × its mean squared error over seeds, so a ratio of two costs is
a ratio of times at equal error. Times are on one core, with compilation left out unless stated.
"""

import functools
import tempfile
import timeit
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import pymc as pm
from pymc.smc.kernels import IMH

import pymc_moms as moms
from benchmarks import marginal_workloads, outside, workloads
from pymc_moms.evidence.marginal.integrand import log_joint
from pymc_moms.sampling.posterior_draws import PosteriorDraws
from pymc_moms.sampling.sampled_model import SampledModel

COMPARED = {name: getattr(marginal_workloads, name) for name in ("pima", "turtles", "verbagg")}
LARGE = {
    f"hierarchical-{groups}": functools.partial(marginal_workloads.hierarchical, groups)
    for groups in (2000, 20_000)
}
WORKLOADS = COMPARED | LARGE
PEERS = ("smc", "bridgesampling")
SEEDS = 10
FEWER_SEEDS = {"hierarchical-2000": 3, "hierarchical-20000": 1}
MOST_SMC_SEEDS = {"verbagg": 2}
REFERENCE_ERROR = 0.01
"""The largest error of any workload's right answer."""


def _ours(model, seed):
    """A fit, and its estimate with the times. `whole_fit` includes the compilation."""
    options = {"random_seed": seed, "progressbar": False}
    began = perf_counter()
    fit = moms.sample(model=model, cores=1, **options)
    fitted = perf_counter()
    row = moms.marginal_likelihood(fit, **options).to_dict()
    row |= {"estimate": perf_counter() - fitted, "whole_fit": fitted - began}
    return fit, row | {"fit": fit.posterior.attrs["sampling_time"]}


def _smc(model, seeds, particles):
    """Each chain's estimate, and the time of its stages. A chain stands for a seed."""
    runs = []

    class Timed(IMH):
        def setup_kernel(self):
            super().setup_kernel()
            self.began = perf_counter()

        def step(self):
            statistics = super().step()
            if self.beta == 1:
                runs.append((self.log_marginal_likelihood, perf_counter() - self.began))
            return statistics

    quiet = {"progressbar": False, "compute_convergence_checks": False}
    options = {"chains": seeds, "cores": 1, "random_seed": 1, "return_inferencedata": False}
    try:
        pm.sample_smc(particles, Timed, model=model, **options, **quiet)
    except ValueError as error:  # Its particles can collapse, and their covariance with them.
        print(f"pm.sample_smc failed after {len(runs)} of {seeds} seeds: {error}")
    return np.reshape(runs, (-1, 2)).T


def _bridgesampling(name, model, fits):
    """Each method's answers on the fits' draws, its own time, and that of its evaluations."""
    sampled = [SampledModel.of(fit) for fit in fits]
    target = PosteriorDraws(model, fits[0], sampled[0], None, None).target
    draws = np.array([each.points for each in sampled])
    points = draws[0, 0]
    repeats = timeit.repeat(lambda: log_joint(target, points), number=1, repeat=9)
    with tempfile.TemporaryDirectory() as folder:
        draws.tofile(path := Path(folder, "draws"))
        answer = outside.run(
            "bridgesampling",
            getattr(workloads, name)(),
            workload=name,
            draws=str(path),
            shape=draws.shape,
            variables=[v.name for v, span in target.spans.items() for _ in np.r_[span]],
        )
    np.testing.assert_allclose(answer["log_density"], log_joint(target, points), atol=1e-6)
    for method, found in answer["methods"].items():
        evaluating = found["evaluations"] * np.median(repeats) / len(points)
        yield method, np.array(found["log_ml"], float, ndmin=1), found["seconds"], evaluating


def _row(errors, seconds, ours=None):
    """A method's accuracy and cost, and the ratio of that cost to the one in the row `ours`."""
    errors, seconds = pd.Series(errors, dtype=float), np.median(seconds)
    bias, squared = errors.mean(skipna=False), (errors**2).mean(skipna=False)
    noise = np.hypot(np.nan_to_num(errors.sem()), REFERENCE_ERROR)
    row = {"seeds": len(errors), "seconds": seconds, "bias": bias, "rms_error": squared**0.5}
    row |= {"off": not abs(bias) < 3 * noise, "cost": seconds * squared}
    return row | {"ratio": row["cost"] / (ours or row)["cost"]}


def measure(name, seeds, peers, particles):
    """The rows of one workload by method, and what the estimate adds to the fit."""
    model, truth = WORKLOADS[name]()
    # The first call compiles. Large models skip the repeat, since that is little beside the fit.
    first = _ours(model, 0)[1] if name in COMPARED else None
    fits, runs = [], []
    for seed in range(1, seeds + 1):
        fit, run = _ours(model, seed)
        fits += [fit] * (name in COMPARED)
        runs.append(run)
    first, runs = first or runs[0], pd.DataFrame(runs)
    errors = runs["log_ml"] - truth
    both, alone = _row(errors, runs["fit"] + runs["estimate"]), _row(errors, runs["estimate"])
    rows = {"fit and estimate": both}
    if name in COMPARED and "smc" in peers:
        found, seconds = _smc(model, min(seeds, MOST_SMC_SEEDS.get(name, seeds)), particles)
        rows["pm.sample_smc"] = _row(found - truth, seconds, both)
    rows["estimate alone"] = alone
    if name in COMPARED and "bridgesampling" in peers and outside.command("bridgesampling"):
        for method, found, own, evaluating in _bridgesampling(name, model, fits):
            rows[f"R, {method}"] = _row(found - truth, own + evaluating, alone)
            rows[f"R, {method}, evaluations only"] = _row(found - truth, evaluating, alone)
    beside_fit = {
        "fit": runs["fit"].median(),
        "estimate": runs["estimate"].median(),
        "share": (runs["estimate"] / runs["fit"]).median(),
        "share_with_compilation": first["estimate"] / first["whole_fit"],
        "mean_mcse": runs["log_ml_mcse"].mean(),
    }
    return pd.DataFrame.from_dict(rows, orient="index"), beside_fit


def run(names=WORKLOADS, seeds=None, peers=PEERS, particles=2000):
    for name in names:
        count = seeds or FEWER_SEEDS.get(name, SEEDS)
        table, beside_fit = measure(name, count, peers, particles)
        print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in beside_fit.items()))
        print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


def add_options(parser):
    add = parser.add_argument_group("options of marginal").add_argument
    add("--models", nargs="+", choices=WORKLOADS, default=WORKLOADS, help="all by default")
    add("--seeds", type=int, help=f"{SEEDS} by default, and fewer for the hierarchical models")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="all by default")
    add("--particles", type=int, default=2000, help="of pm.sample_smc")
