"""`moms.sample` as a driver: what it returns, where it runs, and what it refuses."""

import _thread
import io
import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import rich
from pytensor.compile.ops import wrap_py
from scipy.stats import norm

import pymc_moms as moms
from tests.checks import QUIET, assert_mean, round_trip

SHORT = {"tune": 100, "chains": 2, "random_seed": 1, "progressbar": False, "bayes_factors": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(divergence|R-hat|effective|changes|disagree)")


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    X, group = rng.normal(3, 1, (60, 3)), np.arange(60) % 6
    y = 0.4 * X[:, 0] + rng.normal(size=6)[group] + rng.normal(size=60)
    with pm.Model(coords={"term": list("abc"), "row": range(60)}) as model:
        sigma, data = pm.HalfNormal("sigma"), pm.Data("X", X, dims=("row", "term"))
        beta = moms.JZS("beta", X, sigma, dims="term", requires={"c": "a"})
        slope = moms.SpikeSlab("slope", pm.HalfNormal.dist(), pm.Beta("chance", 2, 2))
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=6)
        mean = pm.Normal("intercept", 0, pm.Data("width", 5.0)) + data @ beta + slope * X[:, 1] ** 2
        mean = pm.Deterministic("mean", mean + effects[group], dims="row")
        pm.Normal("y", mean, sigma, observed=y, dims="row")
    return model


@pytest.fixture(scope="module")
def fit(model):
    return moms.sample(150, model=model, cores=1, **SHORT)


def test_it_returns_what_pymc_returns(model, fit, tmp_path):
    theirs = pm.sample(150, tune=0, chains=2, cores=1, model=model, random_seed=1, **QUIET)
    assert type(fit) is type(theirs)
    for group in ("posterior", "observed_data", "constant_data"):
        ours, expected = fit[group], theirs[group]
        assert list(ours.coords.dtypes.items()) == list(expected.coords.dtypes.items())
        assert {k: (v.dims, v.shape, v.dtype) for k, v in ours.data_vars.items()} == {
            k: (v.dims, v.shape, v.dtype) for k, v in expected.data_vars.items()
        }
    for name in ("diverging", "energy", "step_size", "n_steps", "lp"):
        assert fit.sample_stats[name].dtype == theirs.sample_stats[name].dtype
    assert (
        fit.posterior.attrs["sampling_time"] > 0 and fit.sample_stats.attrs["tuning_steps"] == 100
    )
    assert len(az.summary(fit, var_names=["beta"])) == 3
    assert moms.estimates(round_trip(fit, tmp_path)).equals(moms.estimates(fit))
    # Without `var_names`, PyMC 5 would leave the model unable to give its log density.
    predicted = pm.sample_posterior_predictive(fit, model=model, var_names=["y"], progressbar=False)
    assert predicted.posterior_predictive["y"].shape == (2, 150, 60)


def test_deterministics_and_log_density_belong_to_the_draws(model, fit):
    logp = model.compile_logp(mode="FAST_COMPILE")
    for draw in range(0, 150, 15):
        at = {name: each.values[1, draw] for name, each in fit.posterior.data_vars.items()}
        point = {name: at[name] for name in ("beta", "slope", "effects", "intercept")}
        point |= {f"{name}_log__": np.log(at[name]) for name in ("sigma", "sd", "beta_g")}
        point["chance_logodds__"] = np.log(at["chance"] / (1 - at["chance"]))
        assert fit.sample_stats["lp"].values[1, draw] == pytest.approx(logp(point))
        X = model["X"].get_value()
        mean = at["intercept"] + X @ at["beta"] + at["slope"] * X[:, 1] ** 2
        np.testing.assert_allclose(at["mean"], mean + np.tile(at["effects"], 10))
    assert (fit.sample_stats["energy"] > -fit.sample_stats["lp"]).all()


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_wherever_chains_run(model, fit):
    from distributed import Client

    with (
        Client(n_workers=1, dashboard_address=None) as dask,
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
    ):
        for where in ({"cores": 2}, *({"executor": each} for each in (threads, dask, processes))):
            again = moms.sample(150, model=model, **where, **SHORT)
            np.testing.assert_array_equal(again.posterior["mean"], fit.posterior["mean"])
    assert not np.array_equal(*fit.posterior["mean"])


def test_none_is_the_default(model):
    fit = moms.sample(1, model=model, **SHORT | {"tune": None, "chains": None, "cores": None})
    assert (fit.posterior.sizes["chain"], fit.posterior.attrs["tuning_steps"]) == (4, 1000)


def test_var_names_and_initvals(model):
    options = SHORT | {"tune": 0, "model": model}
    starts = [{"intercept": 1e3, "sigma": 1e4}, {"intercept": -1e3, "sigma": 1e4}]
    fit = moms.sample(1, var_names=["sigma", "beta"], initvals=starts, **options)
    assert set(fit.posterior.data_vars) == {"sigma", "beta"}
    assert (fit.posterior["sigma"] > 30).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws`"),
        ({"tune": -1}, "`tune`"),
        ({"cores": 0}, "`cores`"),
        ({"target_accept": 80}, "`target_accept`"),
        ({"var_names": ["gamma"]}, "`var_names` has 'gamma'"),
        ({"var_names": []}, "`var_names` is empty"),
        ({"initvals": {"gamma": 1}}, "`initvals` has 'gamma'"),
        ({"initvals": [{}]}, "list of 2"),
        ({"model": pm.Model()}, "`model` is empty"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        moms.sample(**SHORT | {"model": model} | options)


def test_ctrl_c_returns_the_draws_so_far(model, monkeypatch, interruptible):
    from pymc_moms.mcmc import sampler

    draw, pressed = sampler.draw, threading.Event()

    def interrupted(chain, warmup, draws, rng, adapt=False):
        if draws >= 8 and not adapt and not pressed.is_set():
            pressed.set()
            _thread.interrupt_main()
        return draw(chain, warmup, draws, rng, adapt)

    monkeypatch.setattr(sampler, "draw", interrupted)
    with pytest.warns(UserWarning, match="interrupted. The fit has 1 of 2 chains"):
        fit = moms.sample(10**7, model=model, cores=1, var_names=["beta"], **SHORT)
    assert 8 <= fit.posterior.sizes["draw"] < 10**7


def test_the_progress_bar_fits_80_columns(model, monkeypatch):
    console = rich.console.Console(file=io.StringIO(), width=200)
    monkeypatch.setattr(rich, "_console", console)
    moms.sample(10, model=model, **SHORT | {"progressbar": True})
    lines = console.file.getvalue().splitlines()
    assert "Sampling" in lines[0] and "100%" in lines[-1] and max(map(len, lines)) <= 80


@wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
def opaque(value):
    return np.array(value)


@pytest.mark.parametrize("obstacle", ["multinomial", "opaque"])
def test_other_models_go_through_pymcs_loop_with_one_warning(obstacle):
    with pm.Model():
        beta = moms.SpikeSlab("beta", pm.Normal.dist())
        pm.Normal("y", opaque(beta) if obstacle == "opaque" else beta, observed=2.0)
        if obstacle == "multinomial":
            pm.Multinomial("counts", 3, [0.5, 0.5])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = moms.sample(1000, cores=1, **SHORT)
    assert len([each for each in caught if "slower" in str(each.message)]) == 1
    odds = norm.pdf(2, 0, 2**0.5) / norm.pdf(2)
    assert_mean(fit.posterior["beta_included"], odds / (1 + odds))
