"""Results refuse draws that cannot have reached a point mass, and no others."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.compat import pymc_internals
from pymc_moms.fit.groups import get_group, make_fit
from tests.checks import QUIET, quiet_summary
from tests.fits import fit_of, markov

NOISE = np.random.default_rng(0).normal(size=(2, 1000, 3))


def with_statistics(fit, *names):
    groups = {group: get_group(fit, group) for group in ("posterior", "constant_data")}
    flat = (("chain", "draw"), np.ones(groups["posterior"]["beta"].shape[:2]))
    return make_fit(groups | {"sample_stats": xr.Dataset(dict.fromkeys(names, flat))})


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fit_of(NOISE),
        lambda: fit_of(NOISE + 9, max_size=2),
        lambda: with_statistics(fit_of(NOISE + 9), "accept", "scaling"),
        lambda: with_statistics(fit_of(NOISE * (np.arange(1000) > 3)[:, None]), "accept"),
    ],
    ids=["passes through 0", "breaks a restriction", "other samplers", "only starts at 0"],
)
@pytest.mark.parametrize("result", [moms.summary, moms.top_models, moms.plot_inclusion])
def test_refused(fit, result):
    with pytest.raises(ValueError, match="'beta' never land on its point mass"):
        result(fit())


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fit_of(NOISE + 9),
        lambda: fit_of(NOISE + 3),
        lambda: fit_of(NOISE + 9 * np.sign(NOISE[::-1])),
        lambda: fit_of(NOISE, inclusion=1.0),
        lambda: fit_of(NOISE, inclusion=1 - 1e-6),
        lambda: fit_of(NOISE + np.array([0, 9, 9]), always="t0"),
        lambda: fit_of(NOISE + np.array([0, 9, 9]), requires={"t1": "t0"}),
        lambda: fit_of(NOISE + np.array([0, 9, 9]), groups={"both": ["t0", "t1"]}),
        lambda: fit_of(NOISE[:, :20]),
        lambda: with_statistics(fit_of(NOISE, inclusion=1.0), "accept"),
        lambda: with_statistics(fit_of(NOISE), "accept", "model_size"),
        lambda: with_statistics(fit_of(markov([0.5], [0.5])), "accept"),
    ],
    ids=[
        "strong",
        "rarely of the other sign",
        "strong of unknown sign",
        "all always in",
        "all nearly always in",
        "one always in",
        "parent of a strong term",
        "grouped with a strong term",
        "short",
        "nothing to reach",
        "own sampler",
        "another sampler that reaches 0",
    ],
)
def test_accepted(fit):
    assert (quiet_summary(fit())["pip"] > 0).all()


@pytest.mark.parametrize("beside_moms", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_metropolis_that_got_past_the_priors(monkeypatch, beside_moms):
    monkeypatch.setattr(pymc_internals, "_unfit_caller", lambda name: None)
    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        gamma = moms.SpikeSlab("gamma", pm.Normal.dist()) if beside_moms else 0.0
        pm.Normal("y", beta + gamma, observed=[0.2, 0.5])
        step = pm.Metropolis([beta])
        fit = pm.sample(2000, tune=200, chains=1, step=step, random_seed=1, **QUIET)
    with pytest.raises(ValueError, match="'beta' never land on its point mass"):
        moms.summary(fit)
