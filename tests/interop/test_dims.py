"""Models written with `pymc.dims`, as PyMC-Marketing's are."""

import numpy as np
import pymc as pm
import pytest
from pytensor import xtensor
from scipy import stats

import pymc_moms as moms
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.sample import compile_model

pmd = pytest.importorskip("pymc.dims")
signal = pytest.importorskip("pytensor.xtensor.signal")


def test_an_adstock_has_its_density_and_needs_no_detour():
    rng = np.random.default_rng(0)
    prior = moms.SpikeSlabPrior(pm.Normal.dist(), dims="channel")
    with pm.Model(coords={"channel": ["tv", "web"], "week": range(12), "sold": range(10)}) as model:
        spend = pmd.Data("spend", rng.random((12, 2)), dims=("week", "channel"))
        lags = xtensor.as_xtensor(np.arange(3.0), dims=("lag",))
        weights = pmd.Beta("decay", 1, 3, dims="channel") ** lags
        carried = signal.convolve1d(spend, weights, dims=("week", "lag"), mode="valid")
        mean = (carried * prior.create_variable("beta", xdist=True)).sum("channel")
        sales = xtensor.as_xtensor(rng.normal(size=10), dims=("sold",))
        pmd.Normal("sales", mean.rename(week="sold"), pmd.HalfNormal("sigma"), observed=sales)
    density = compile_model(model, start := model.initial_point())
    Chain(density, start)
    assert density.rest.fallback_reason is None and density.gradient.fallback_reason is None

    fit = moms.sample(20, tune=20, chains=1, model=model, progressbar=False, bayes_factors=False)
    last = fit.posterior.isel(chain=0, draw=-1)
    beta, decay, sigma = (last[name].values for name in ("beta", "decay", "sigma"))
    rows = model["spend"].get_value()
    mean = sum(rows[2 - k : 12 - k] * decay**k for k in range(3)) @ beta
    expected = stats.norm.logpdf(sales.data, mean, sigma).sum() + 2 * np.log(0.5)
    expected += stats.norm.logpdf(beta[beta != 0]).sum() + stats.halfnorm.logpdf(sigma)
    expected += stats.beta.logpdf(decay, 1, 3).sum() + np.log([sigma, *decay, *(1 - decay)]).sum()
    assert fit.sample_stats["lp"].values[0, -1] == pytest.approx(expected)
