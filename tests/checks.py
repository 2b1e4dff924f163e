"""Comparing a sampler with the truth, within its Monte Carlo error."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_moms as moms
from benchmarks.truth import REFERENCE
from pymc_moms.compat.versions import PYMC_6, seed_step

SIGMAS = 4.5
"""The suite makes a few thousand comparisons, and each fails by chance once in 150,000 times."""
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def reference(name):
    return pd.DataFrame(REFERENCE[name]["terms"]).T


def assert_within(estimate, truth, error, slack=0.0):
    """`slack` is the truth's own error."""
    estimate, truth, error = (np.asarray(each, float) for each in (estimate, truth, error))
    distance = np.abs(estimate - truth)
    assert (distance <= SIGMAS * error + slack + 1e-9).all(), (
        f"{estimate} is not {truth} within {error}"
    )


def assert_mean(draws, truth, slack=0.0):
    """For draws by chain and draw. The error is ArviZ's, and not the package's own."""
    draws = np.asarray(draws, float)
    flat = draws.reshape(*draws.shape[:2], -1)
    errors = [
        np.ravel(az.mcse(each))[0] if np.ptp(each) else 0.0 for each in np.moveaxis(flat, 2, 0)
    ]
    # A rare event may not have been seen at all.
    floor = np.abs(flat).max(axis=(0, 1)).clip(1e-300) * 3 / flat[..., 0].size
    assert_within(flat.mean(axis=(0, 1)), np.ravel(truth), np.hypot(errors, floor), slack)


def assert_agrees_with_r(fit, estimate, error, names=("beta",), skew=0.1):
    """A posterior's mean is not its mode: `skew` allows for that, in standard errors."""
    draws = np.dstack([fit.posterior[name].values for name in names])
    standardized = (draws - estimate) / error
    assert_mean(standardized, np.zeros(len(error)), skew)
    assert_mean((standardized - standardized.mean((0, 1))) ** 2, np.ones(len(error)), skew)


def quiet_summary(fit, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few changes|The chains disagree")
        return moms.summary(fit, **options)


def assert_pips(fit, truth, slack=0.0, **options):
    table = quiet_summary(fit, **options)
    truth = np.asarray(truth, float)
    # The error of a rare event is badly estimated from its own few occurrences.
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    effective = np.fmin(table["ess"].min(), draws)
    floor = np.sqrt(truth * (1 - truth) / effective) * (np.minimum(truth, 1 - truth) < 0.02)
    assert_within(table["pip"], truth, np.fmax(table["mcse"], floor), slack)
    return table


def assert_posterior(fit, truth, slack=0.0):
    """Inclusion probabilities, means and SDs against a table of them."""
    assert_pips(fit, truth["pip"], slack)
    beta, mean, sd = fit.posterior["beta"].values, truth["mean"].to_numpy(), truth["sd"].to_numpy()
    assert_mean((beta - mean) / sd, np.zeros(len(sd)), 3 * slack)
    assert_mean(((beta - mean) / sd) ** 2, np.ones(len(sd)), 10 * slack)


def run_step(model, steps, draws, tune=300, seed=1):
    """One chain without `pm.sample`, which would compile a function to record it."""
    step, point, kept = pm.step_methods.CompoundStep(steps), model.initial_point(), []
    seed_step(step, np.random.default_rng(seed), tune, draws)
    for draw in range(tune + draws):
        if draw == tune:
            step.stop_tuning()
        point = step.step(point)[0]
        kept.append(point)
    return {name: np.array([each[name] for each in kept[tune:]])[None] for name in point}


def load(path):
    return xr.load_datatree(path) if PYMC_6 else az.from_netcdf(path)


def round_trip(fit, folder):
    fit.to_netcdf(path := str(folder / "fit.nc"))
    return load(path)
