"""Posteriors of awkward shape, in `moms.sample` and in nutpie, by the measure of `whole_chain`.

Each model is built with selection or, for nutpie, with every effect in, and in each of the forms in
which users write it. All data are SIMULATED, but for the ticks.
"""

import functools
import importlib.util

import numpy as np
import pymc as pm

from benchmarks import workloads
from benchmarks.untuned import coefficients
from benchmarks.whole_chain import SEEDS, median_row, nutpie_runs, ours, with_times


def _effects(name, sd, size, form):
    if form == "centred":
        return pm.Normal(f"z_{name}", 0, sd, shape=size)
    return sd * pm.Normal(f"z_{name}", shape=size)


def nested(form, select=True):
    """Ticks on chicks, in broods, at locations. Most locations have one or two broods."""
    table = workloads.grouseticks()
    with pm.Model() as model:
        X = table[["year96", "year97", "height"]].to_numpy()
        log_mean = pm.Normal("intercept", 0, 5) + X @ coefficients(select, pm.Normal, 0, 1, shape=3)
        for name in ("chick", "brood", "location"):
            sd, group = pm.HalfNormal(f"sd_{name}"), table[name].to_numpy()
            log_mean += _effects(name, sd, int(group.max()) + 1, form)[group]
        pm.Poisson("y", pm.math.exp(log_mean), observed=table["y"])
    return model


def _walk(sd, length, form):
    if form == "centred":
        return pm.GaussianRandomWalk("z", 0, sd, init_dist=pm.Normal.dist(), shape=length)
    steps = _effects("steps", sd, length, "centred" if form == "summed" else form)
    return steps.cumsum()


def random_walk(form, select=True, length=200):
    """A level that drifts, beside five predictors."""
    rng = np.random.default_rng(6)
    X = rng.normal(size=(length, 5))
    y = rng.normal(0, 0.15, length).cumsum() + X @ [0.5, -0.2, 0.1, 0, 0]
    y += rng.normal(1, 0.5, length)
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 2) + X @ coefficients(select, pm.Normal, 0, 1, shape=5)
        mean += _walk(pm.HalfNormal("sd", 0.5), length, form)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def count_walk(form, select=True, length=150):
    """The same for the logarithm of a small count."""
    rng = np.random.default_rng(7)
    X = rng.normal(size=(length, 5))
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.1, length).cumsum() + X @ [0.3, -0.1, 0.1, 0, 0]))
    with pm.Model() as model:
        log_mean = pm.Normal("intercept", 0, 2) + _walk(pm.HalfNormal("sd", 0.5), length, form)
        log_mean += X @ coefficients(select, pm.Normal, 0, 0.5, shape=5)
        pm.Poisson("y", pm.math.exp(log_mean), observed=y)
    return model


def hsgp(form, select=True, rows=300):
    """A smooth trend in 30 basis functions, beside six predictors that drift with it."""
    rng = np.random.default_rng(8)
    time = np.sort(rng.uniform(0, 10, rows))
    X = rng.normal(size=(rows, 6)) + np.cos(time[:, None] * rng.uniform(0.3, 1.5, 6))
    y = np.sin(time) + X @ [0.6, -0.3, 0.07, 0, 0, 0] + rng.normal(0, 0.4, rows)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5, 8))
        process = pm.gp.HSGP(
            m=[30],
            c=1.5,
            parametrization=form.replace("-", "").replace("centred", "centered"),
            cov_func=pm.HalfNormal("height", 2) ** 2 * kernel,
        )
        mean = pm.Normal("intercept", 0, 2) + X @ coefficients(select, pm.Normal, 0, 1, shape=6)
        mean += process.prior("z", time[:, None])
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def unknown_end(form, select=True, rows=100):
    """Eight effects that are Uniform(0, t) if they are in."""
    rng = np.random.default_rng(9)
    X = rng.normal(size=(rows, 8))
    y = X @ [0.8, 0.6, 0.5, 0.25, 0.15, 0, 0, 0] + rng.normal(size=rows)
    with pm.Model() as model:
        end = pm.HalfNormal("end", 2)
        if form == "centred":
            beta = coefficients(select, pm.Uniform, 0, end, shape=8)
        else:
            beta = end * coefficients(select, pm.Uniform, 0, 1, shape=8)
        pm.Normal("y", pm.Normal("intercept") + X @ beta, pm.HalfNormal("sigma", 2), observed=y)
    return model


FORMS = ("centred", "non-centred")
MODELS = {
    "nested": (nested, FORMS),
    "random-walk": (random_walk, (*FORMS, "summed")),
    "count-walk": (count_walk, FORMS),
    "hsgp": (hsgp, FORMS),
    "unknown-end": (unknown_end, FORMS),
}
DRAWS = 1000
SLOW_METRIC = {"nested", "random-walk"}
"""Here nutpie takes at least 50 times as long with its low-rank metric, for little gain."""


def _watched(fit):
    """The effects are left out of the ESS."""
    names = set(fit.posterior.data_vars) - {"beta_included"}
    return [name for name in names if name[0] != "z" and name[-2:] != "__"]


def compare(name):
    build, forms = MODELS[name]
    for form in forms:
        fits = ours(build(form), DRAWS, SEEDS)
        yield median_row(f"moms.sample, {form}", with_times(fits), _watched)
    if importlib.util.find_spec("nutpie") is None:
        print("nutpie is not installed, so there is no peer.")
        return
    metrics = ["diag"] if name in SLOW_METRIC else ["diag", "low_rank"]
    for form in FORMS:
        runs = list(nutpie_runs(build(form, select=False), DRAWS, metrics, SEEDS))
        for metric in metrics:
            own = [run[1:] for run in runs if run[0] == metric]
            yield median_row(f"nutpie, {metric}, {form}", own, _watched)


BENCHMARKS = {name: functools.partial(compare, name) for name in MODELS}
