"""Fits made by hand from given draws, to test what reads them."""

import numpy as np
import pymc as pm
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from pymc_moms.fit.marginal import MarginalLikelihood, describe_data, write_marginal


def fit_of(values, slab=None, coords=None, name="beta", **options):
    """A fit of one `SpikeSlab`, with these draws by chain and draw."""
    coords = coords or {"term": [f"t{j}" for j in range(values.shape[2])]}
    with pm.Model(coords=coords) as model:
        moms.SpikeSlab(
            name, pm.Normal.dist() if slab is None else slab, dims=list(coords), **options
        )
    posterior = xr.Dataset({name: (("chain", "draw", *coords), np.asarray(values, float))}, coords)
    constants = xr.Dataset({f"{name}_moms": ("code", model[f"{name}_moms"].get_value())})
    return make_fit({"posterior": posterior, "constant_data": constants})


def markov(enter, leave, chains=4, draws=1000, seed=0):
    """Indicators that are two-state Markov chains, in equilibrium."""
    rng, enter, leave = np.random.default_rng(seed), np.atleast_1d(enter), np.atleast_1d(leave)
    flags = np.empty((chains, draws, len(enter)), bool)
    state = rng.random((chains, len(enter))) < enter / (enter + leave)
    for draw in range(draws):
        flags[:, draw] = state = state ^ (rng.random(state.shape) < np.where(state, leave, enter))
    return flags * rng.normal(1, 0.2, flags.shape)


def fit_with(log_ml, error=0.01, y=(0.5, 1.5, 4.0), groups=None, **details):
    """A fit that keeps this marginal likelihood of the data `y`."""
    groups = {"posterior": xr.Dataset({"a": (("chain", "draw"), np.ones((2, 5)))})} | (groups or {})
    fit = make_fit(groups)
    write_marginal(fit, MarginalLikelihood(log_ml, error, describe_data([y]), **details))
    return fit
