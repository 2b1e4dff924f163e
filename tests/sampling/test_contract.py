"""PyMC's contract for a step, and the rest of a PyMC workflow."""

import io
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from pymc.step_methods.arraystep import BlockedStep
from pymc.step_methods.state import equal_dataclass_values

import pymc_moms as moms
from tests.checks import QUIET, assert_mean, assert_pips, round_trip, run_step
from tests.linear.test_enumeration import simulate
from tests.oracles import brute_prior
from tests.sampling.test_step import gaussian_pips

X, Y = simulate(25, 3)
X = X + 1


def regression():
    with pm.Model(coords={"term": ["a", "b é", "<c>"]}) as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), pm.Data("chance", 0.5), dims="term")
        mean = pm.Normal("intercept", 0, 2) + pm.Data("X", X) @ beta
        pm.Normal("y", mean, observed=pm.Data("observed", Y), shape=mean.shape)
    return model


@pytest.fixture(scope="module")
def model():
    return regression()


def sample(model, draws=60, **options):
    return pm.sample(
        draws,
        model=model,
        **{"tune": 70, "chains": 2, "cores": 1, "random_seed": 4} | QUIET | options,
    )


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_however_chains_run(model):
    fits = [
        sample(model),
        sample(model, cores=2, mp_ctx="fork"),
        sample(model, cores=2, mp_ctx="spawn"),
    ]
    step = moms.MoMS(model=model)
    fits += [
        sample(model, step=step),
        sample(model, step=step),
        sample(model, step=step, cores=2, mp_ctx="fork"),
    ]
    for fit in fits[1:]:
        np.testing.assert_array_equal(fit.posterior["beta"], fits[0].posterior["beta"])
    assert (fits[0].posterior["beta"][0] != fits[0].posterior["beta"][1]).any()


def test_statistics_reach_the_fit_and_the_progress_bar(model, monkeypatch):
    # PyMC 5 binds stderr on import, out of reach of pytest's capture.
    screen = io.StringIO()
    monkeypatch.setattr("rich.console.Console.file", screen)
    monkeypatch.setenv("COLUMNS", "250")
    fit = sample(model, progressbar=True, compute_convergence_checks=True)
    np.testing.assert_array_equal(
        fit.sample_stats["model_size"], fit.posterior["beta_included"].sum("term")
    )
    assert all(
        0 < fit.sample_stats[name].mean() <= 1
        for name in ("flip_accept", "walk_accept", "surrogate_accept")
    )
    assert "Model size" in screen.getvalue()


def test_interrupt_keeps_the_draws_so_far(model):
    def interrupt(trace, draw):
        if draw.draw_idx == 99:
            raise KeyboardInterrupt

    assert sample(model, draws=500, chains=1, callback=interrupt).posterior.sizes["draw"] == 30


@pytest.mark.parametrize("tune", [0, 3, 30])
def test_short_warm_up(model, tune):
    draws = run_step(
        model, [moms.MoMS(model=model), pm.Slice([model["intercept"]], model=model)], 1500, tune
    )
    assert_mean(draws["beta"][:, 100:] != 0, gaussian_pips(X, Y, intercept_sd=2))


def test_sampling_state_resumes_a_chain(model):
    step, point = moms.MoMS(model=model, rng=1), model.initial_point()
    for _ in range(45):
        point = step.step(point)[0]
    state = pickle.loads(pickle.dumps(step.sampling_state))
    assert equal_dataclass_values(state, step.sampling_state)

    def onward(each):
        each.sampling_state, at = state, point
        for _ in range(20):
            at = each.step(at)[0]
        return at["beta"]

    first = onward(step)
    assert not equal_dataclass_values(state, step.sampling_state)
    for other in (step, moms.MoMS(model=model), cloudpickle.loads(cloudpickle.dumps(step))):
        np.testing.assert_array_equal(onward(other), first)


@pytest.mark.slow
def test_beside_metropolis_and_gibbs_steps():
    with pm.Model():
        beta, intercept = (
            moms.SpikeSlab("beta", pm.Normal.dist(), shape=2),
            pm.Normal("intercept", 0, 2),
        )
        on, spare = pm.Bernoulli("on", 0.5), pm.Categorical("spare", [0.2, 0.3, 0.5])
        pm.Normal("y", intercept + X[:, :2] @ beta + on * pm.Normal("b") * X[:, 2], observed=Y)
        steps = [
            pm.Metropolis([intercept]),
            moms.MoMS([beta]),
            pm.BinaryGibbsMetropolis([on]),
            pm.CategoricalGibbsMetropolis([spare]),
        ]
        fit = pm.sample(4000, tune=300, chains=1, step=steps, random_seed=1, **QUIET)
    assert_pips(fit, gaussian_pips(X, Y, intercept_sd=2)[:2])
    assert_mean(fit.posterior["on"], gaussian_pips(X, Y, intercept_sd=2)[2])


class Remembering(BlockedStep):
    """A step from outside PyMC, which notices if anything else moves its variable."""

    def __init__(self, vars, model=None, blocked=True):
        self.vars, self.last = [model.rvs_to_values[vars[0]]], None

    def step(self, point):
        assert self.last is None or point["intercept"] == self.last
        self.last = np.array(self.rng.normal())
        return point | {"intercept": self.last}, [{}]


def test_a_foreign_step_keeps_its_variable(model):
    draws = run_step(
        model, [moms.MoMS(model=model), Remembering([model["intercept"]], model=model)], 50, 60
    )
    assert len(np.unique(draws["beta"])) > 20


def test_new_data_between_runs():
    model = regression()
    steps = [moms.MoMS(model=model), pm.NUTS([model["intercept"]], model=model)]
    sample(model, step=steps)
    X_new, y_new = simulate(35, 3, seed=5)
    pm.set_data({"X": X_new, "observed": y_new, "chance": 0.2}, model=model)
    table = moms.summary(fit := sample(model, 1500, step=steps, cores=2))
    np.testing.assert_allclose(table["prior"], 0.2)
    assert_pips(fit, gaussian_pips(X_new, y_new, *brute_prior(3, 0.2), intercept_sd=2))


def test_a_g_prior_follows_new_data_but_not_rows_for_prediction():
    with pm.Model():
        data, sigma = pm.Data("X", X), pm.math.exp(pm.Flat("log_sigma"))
        mean = pm.Deterministic("mean", pm.Flat("intercept") + data @ moms.JZS("beta", data, sigma))
        pm.Normal("y", mean, sigma, observed=pm.Data("observed", Y), shape=mean.shape)
        X_new, y_new = simulate(50, 3, seed=6)
        pm.set_data({"X": X_new * [1, 30, 0.1], "observed": y_new})
        fit = pm.sample(2000, tune=300, chains=1, random_seed=1, **QUIET)
        pm.set_data({"X": X[:2]})
        means = pm.sample_posterior_predictive(
            fit, var_names=["mean", "y"], progressbar=False
        ).posterior_predictive["mean"]
    assert_pips(fit, moms.summary(moms.linear.enumerate_models(X_new, y_new))["pip"])
    np.testing.assert_allclose(
        means, fit.posterior["intercept"].values[..., None] + fit.posterior["beta"].values @ X[:2].T
    )


def test_prediction_loo_arviz_and_netcdf(tmp_path):
    # Its own model, because PyMC 5's posterior prediction leaves one unfit to sample again.
    model = regression()
    fit = sample(model, 500)
    with model:
        prior = pm.sample_prior_predictive(2000, random_seed=1).prior
        predicted = pm.sample_posterior_predictive(
            fit, random_seed=1, progressbar=False
        ).posterior_predictive
        pm.compute_log_likelihood(fit, progressbar=False)
    assert_mean(prior["beta_included"], [0.5] * 3)
    means = fit.posterior["intercept"].values[..., None] + fit.posterior["beta"].values @ X.T
    assert_mean(predicted["y"] - means, np.zeros(25))
    np.testing.assert_allclose(
        fit.log_likelihood["y"], -0.5 * (Y - means) ** 2 - 0.5 * np.log(2 * np.pi)
    )
    assert az.loo(fit) is not None and len(az.summary(fit)) == 7
    table = moms.summary(fit)
    assert list(table.index) == ["a", "b é", "<c>"]
    pd.testing.assert_frame_equal(moms.summary(round_trip(fit, tmp_path)), table)


def test_summary_needs_only_the_variable_itself(model):
    pd.testing.assert_frame_equal(
        moms.summary(sample(model, 300, var_names=["beta"])), moms.summary(sample(model, 300))
    )


def test_intervened_and_nested_models():
    with pm.Model() as outer:
        with pm.Model("inner"):
            beta = moms.SpikeSlab("beta", pm.Normal.dist(0, pm.HalfNormal("tau")), shape=3)
        pm.Normal("y", X @ beta, observed=Y)
    assert_pips(sample(pm.do(outer, {"inner::tau": 1.0}), 1500), gaussian_pips(X, Y))


def test_a_start_of_zero_density_is_refused():
    model = regression()
    model["X"].set_value(np.where(X > 3, np.nan, X))
    with pytest.raises(SamplingError, match=r"zero density, because of 'y'.*NaN"):
        sample(model)
    with pm.Model() as linked:
        moms.SpikeSlab("beta", pm.Normal.dist(), shape=2, requires={1: 0})
    with pytest.raises(SamplingError, match="because of 'beta'"):
        sample(linked, initvals={"beta": np.array([0.0, 1.0])})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposal": "gibbs"}, "`proposal`"),
        ({"acceptance": "x"}, "`acceptance`"),
        ({"sweeps": 0}, "`sweeps`"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(ValueError, match=message):
        moms.MoMS(model=model, **options)
    with pytest.raises(ValueError, match="'intercept'"):
        moms.MoMS([model["intercept"]], model=model)
