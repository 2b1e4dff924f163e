"""`SpikeSlabPrior` in PyMC-Marketing and CausalPy, against the same models written by hand."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.compat.versions import PYMC_6
from tests.checks import QUIET, assert_pips, quiet_summary

pytestmark = pytest.mark.slow
LENGTH = {"draws": 800, "tune": 400, "chains": 1, "cores": 1, "random_seed": 1}
RUN = LENGTH | QUIET


def assert_same_pips(fit, theirs, model, names):
    """The library's own fit, and the compiled chain on its model, against `model`."""
    options = LENGTH | {"draws": 3000, "progressbar": False, "bayes_factors": False}
    compiled, by_hand = (moms.sample(model=each, **options) for each in (theirs, model))
    for name, own in names.items():
        truth = quiet_summary(by_hand, var_names=own)
        assert truth["pip"].between(0.05, 0.95).any()
        for each in (fit, compiled):
            assert_pips(each, truth["pip"], 3 * truth["mcse"].values, var_names=name)


def carried(spend, alpha):
    """Geometric adstock over three weeks."""
    lagged = [np.vstack([np.zeros((k, 3)), spend[: len(spend) - k]]) for k in range(3)]
    return sum(alpha**k * each for k, each in enumerate(lagged)) / (1 + alpha + alpha**2)


def test_channels_and_controls_in_pymc_marketing(tmp_path):
    marketing = pytest.importorskip("pymc_marketing.mmm")
    from pymc_extras.prior import Prior

    MMM = (
        marketing.MMM if PYMC_6 else pytest.importorskip("pymc_marketing.mmm.multidimensional").MMM
    )
    rng, channels, controls = np.random.default_rng(0), ["post", "tv", "web"], ["price", "rain"]
    spend, others = rng.gamma(1, size=(80, 3)), rng.normal(size=(80, 2))
    scaled = spend / spend.max(axis=0)
    sales = 2 + np.tanh(1.5 * carried(scaled, 0.3)) @ [0, 2, 0.4] + others @ [0.07, 0]
    sales = pd.Series(sales + 0.2 * rng.normal(size=80), name="y")
    X = pd.DataFrame(np.hstack([spend, others]), columns=channels + controls)
    X["date"] = pd.date_range("2024-01-01", periods=80, freq="W")

    beta = moms.SpikeSlabPrior(Prior("HalfNormal", sigma=0.5))
    gamma = moms.SpikeSlabPrior(
        Prior("Normal", sigma=Prior("HalfNormal", sigma=0.1)),
        Prior("Beta", alpha=2, beta=2),
        dims="control",
    )
    mmm = MMM(
        date_column="date",
        channel_columns=channels,
        control_columns=controls,
        target_column="y",
        adstock=marketing.GeometricAdstock(l_max=3),
        saturation=marketing.LogisticSaturation(priors={"beta": beta}),
        model_config={"gamma_control": gamma},
    )
    fit = mmm.fit(X, sales, **RUN)

    with pm.Model() as model:
        exposure = carried(scaled, pm.Beta("alpha", 1, 3, shape=3))
        response = pm.math.tanh(pm.Gamma("lam", 3, 1, shape=3) * exposure / 2)
        mean = response @ moms.SpikeSlab("beta", pm.HalfNormal.dist(0.5), shape=3)
        slab = pm.Normal.dist(0, pm.HalfNormal("spread", 0.1))
        mean += others @ moms.SpikeSlab("gamma", slab, pm.Beta("p", 2, 2), shape=2)
        mean += pm.Normal("intercept", 0, 2)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=sales / sales.max())
    assert_same_pips(fit, mmm.model, model, {"saturation_beta": "beta", "gamma_control": "gamma"})

    mmm.save(path := str(tmp_path / "mmm.nc"))
    loaded = MMM.load(path)
    assert loaded.model_config["gamma_control"] == gamma
    pd.testing.assert_frame_equal(quiet_summary(loaded.idata), quiet_summary(fit))
    assert moms.credible_sets(fit, var_names="saturation_beta")["terms"].iloc[0] == ["tv"]
    later = X.head(40).assign(date=X["date"].head(40) + pd.Timedelta(weeks=80))
    found = loaded.sample_posterior_predictive(later, extend_idata=False, progressbar=False)
    assert np.corrcoef(found["y"].mean("sample"), sales.head(40))[0, 1] > 0.7


@pytest.mark.skipif(PYMC_6, reason="CausalPy needs PyMC 5.")
def test_covariates_in_causalpy():
    causalpy = pytest.importorskip("causalpy")
    from pymc_extras.prior import Prior

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 3)), columns=["rain", "price", "events"])
    data["y"] = 3 + data @ [0.3, 0, 1] + 2 * (data.index >= 60) + rng.normal(size=80)
    slab = Prior("Normal", sigma=2, dims=["treated_units", "coeffs"])
    priors = {"beta": moms.SpikeSlabPrior(slab, always="Intercept")}
    result = causalpy.InterruptedTimeSeries(
        data,
        treatment_time=60,
        formula="y ~ 1 + rain + price + events",
        model=causalpy.pymc_models.LinearRegression(priors=priors, sample_kwargs=RUN),
    )
    X = np.column_stack([np.ones(80), data.iloc[:, :3]])
    with pm.Model() as model:
        mean = X[:60] @ moms.SpikeSlab("beta", pm.Normal.dist(0, 2), shape=4, always=[0])
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=data["y"][:60])
    # CausalPy leaves its model holding the rows that it last predicted, with outcomes of 0.
    before = {"X": X[:60], "y": data[["y"]].values[:60]}
    pm.set_data(before, result.model, coords={"obs_ind": range(60)})
    assert_same_pips(result.idata, result.model, model, {"beta": "beta"})
    # The counterfactual is the average over models, and no draw from the prior.
    impact = data["y"][60:] - X[60:] @ moms.summary(result.idata)["mean"].values
    np.testing.assert_allclose(result.post_impact.mean(["chain", "draw"]).squeeze(), impact)


def test_pymc_marketing_reads_its_own_serialization():
    registry = pytest.importorskip("pymc_marketing.serialization").serialization
    from pymc_extras.prior import Prior

    prior = moms.SpikeSlabPrior(Prior("Normal", sigma=1), [0.2, 0.3], "control", never=[1])
    config = {"alone": prior, "nested": Prior("Normal", mu=prior, sigma=1, dims="control")}
    saved = json.dumps(registry.serialize_model_config(config))
    assert registry.deserialize_model_config(json.loads(saved)) == config
