"""The PyMC step beside plain PyMC, NIMBLE and JAGS.

The rate is the smallest effective sample size among the indicators whose inclusion probability lies
between 0.02 and 0.98, over the time after warm-up. `setup` is compilation and warm-up.
"""

from time import perf_counter

import arviz as az
import numpy as np
import pymc as pm

import pymc_moms as moms
from benchmarks import outside, workloads
from benchmarks.truth import stored_pips

FAMILIES = {"epilepsy": "negative-binomial", "poverty": "ordinal"}


def by_hand(table, family="bernoulli", plain=False, inclusion=0.5, select=True, centred=True):
    """Standard Normal slabs, and half-Cauchy SDs for any random intercepts."""
    X, y = workloads.predictors(table).to_numpy(), table["y"].to_numpy()
    with pm.Model() as model:
        if plain:
            beta = pm.Bernoulli("beta_included", inclusion, shape=X.shape[1]) * pm.Normal(
                "b", shape=X.shape[1]
            )
        elif not select:
            beta = pm.Normal("beta", shape=X.shape[1])
        else:
            beta = moms.SpikeSlab("beta", pm.Normal.dist(), inclusion, shape=X.shape[1])
        predictor = X @ beta if family == "ordinal" else pm.Normal("intercept", 0, 2.5) + X @ beta
        for group in table.columns.intersection(["subject", "item"]):
            sd = pm.HalfCauchy(f"sd_{group}", 2.5)
            effects = pm.Normal(group, 0, sd if centred else 1, shape=table[group].nunique())
            predictor += (effects if centred else sd * effects)[table[group].to_numpy()]
        if family == "ordinal":
            cutpoints = pm.Normal(
                "cutpoints", [-1, 1], 2.5, transform=pm.distributions.transforms.ordered
            )
            pm.OrderedLogistic("y", predictor, cutpoints, compute_p=False, observed=y)
        elif family == "negative-binomial":
            pm.NegativeBinomial("y", pm.math.exp(predictor), pm.Gamma("alpha", 2, 0.1), observed=y)
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=y)
    return model


def run(build, tune, draws, **options):
    """One chain. It is run briefly first, so that every sampler is timed with a warm cache."""
    options = {
        "chains": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    } | options
    pm.sample(1, tune=6, model=build(), **options)
    stamps = [perf_counter()]
    fit = pm.sample(
        draws,
        tune=tune,
        model=build(),
        callback=lambda **_: stamps.append(perf_counter()),
        **options,
    )
    return {
        "included": fit.posterior["beta_included"].values[0],
        "setup": stamps[tune] - stamps[0],
        "seconds": stamps[-1] - stamps[tune],
    }


def whole(model, tune, draws):
    """The same for `moms.sample`, whose warm-up is timed in a run without kept draws."""
    options = {"chains": 1, "random_seed": 1, "progressbar": False, "bayes_factors": False}
    runs = ((1, 60), (1, tune), (draws, tune))
    fits = [moms.sample(count, tune=length, model=model, **options) for count, length in runs]
    _, setup, total = (fit.posterior.attrs["sampling_time"] for fit in fits)
    included = fits[-1].posterior["beta_included"].values[0]
    return {"included": included, "setup": setup, "seconds": total - setup}


def score(sampler, ours, result, truth):
    included = np.array(result["included"], float)
    # An indicator that should move and never did counts as one draw.
    sizes = [
        float(np.ravel(az.ess(each[None], method="mean"))[0]) if each.std() else 1.0
        for each in included.T[(truth > 0.02) & (truth < 0.98)]
    ]
    times = {name: result[name] for name in ("seconds", "setup")}
    return {
        "sampler": sampler,
        "ours": ours,
        "rate": min(sizes) / result["seconds"],
        "error": np.abs(included.mean(axis=0) - truth).max(),
    } | times


def _compare(name, tune, draws, peers=(), walk=False):
    table, family = getattr(workloads, name)(), FAMILIES.get(name, "bernoulli")
    ours = run(lambda: by_hand(table, family), tune, draws)
    truth = (
        ours["included"].mean(axis=0) if stored_pips(name) is None else stored_pips(name).to_numpy()
    )
    yield score("MoMS", True, ours, truth)
    if peers:
        yield score("moms.sample", True, whole(by_hand(table, family), tune, 4 * draws), truth)
    if walk:
        yield score(
            "MoMS, random walk",
            True,
            run(lambda: by_hand(table), tune, draws, moms={"proposal": "random-walk"}),
            truth,
        )
    if name in ("pima", "verbagg"):
        groups = [f"(1 | {group})" for group in table.columns.intersection(["subject", "item"])]
        formula = "y ~ " + " + ".join([*workloads.predictors(table), *groups])
        result = run(
            lambda: moms.models.regression(formula, table, family, slab=pm.Normal.dist()),
            tune,
            draws,
        )
        yield score("MoMS, formula", True, result, truth)
    yield score(
        "plain PyMC", False, run(lambda: by_hand(table, family, plain=True), tune, draws), truth
    )
    for peer in filter(outside.command, peers):
        yield score(
            peer,
            False,
            outside.run(peer, table, engine=peer.lower(), tune=tune, draws=draws),
            truth,
        )


BENCHMARKS = {
    "pima": lambda: _compare("pima", 1000, 5000, ["NIMBLE", "JAGS"], walk=True),
    "verbagg": lambda: _compare("verbagg", 300, 800),
    "recall": lambda: _compare("recall", 160, 300),
    "epilepsy": lambda: _compare("epilepsy", 500, 2000),
    "poverty": lambda: _compare("poverty", 300, 1000),
}
