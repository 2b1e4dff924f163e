"""Warm-up finds the posterior, and proposals that fit it, from wherever a chain sets out."""

import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms
from benchmarks import step, workloads
from pymc_moms.mcmc.adaptation import curvature
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.sample import compile_model
from tests.checks import assert_mean, assert_pips, quiet_summary
from tests.evidence.test_bayes_factors import jzs, orthogonal
from tests.sampling.test_step import changes

PLAIN = {"random_seed": 1, "progressbar": False, "bayes_factors": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(divergence|R-hat|effective|changes|disagree)")


def test_a_scale_on_a_straight_stretch_gets_the_distance_to_its_wall(diabetes):
    model = jzs(*diabetes)
    point = model.initial_point() | {"beta": np.ones(10)}
    chain = Chain(density := compile_model(model, point), point)
    (at,) = (chain.positions[v] for v in density.scales if v.name == "beta_g_log__")
    for log_g in range(14, 60, 3):
        chain.load(point | {"beta_g_log__": np.array(log_g, float), "log_sigma": np.array(4.0)})
        sd = curvature.conditional_sds(chain, [chain.whole_point()])[at]
        assert 0.5 * log_g < sd < 2 * log_g


def test_every_chain_recovers_from_a_far_start(diabetes, exact):
    starts = [{"beta_g": np.exp(g), "log_sigma": s} for g in (-8, 22, 40) for s in (-3, 3.6, 12)]
    fit = moms.sample(300, tune=300, chains=9, model=jzs(*diabetes), initvals=starts, **PLAIN)
    assert fit.sample_stats["n_steps"].mean("draw").max() < 30
    assert_pips(fit, moms.summary(exact)["pip"])


@pytest.mark.slow
@pytest.mark.parametrize("chains", [100, pytest.param(400, marks=pytest.mark.long)])
def test_no_chain_of_many_is_stuck(diabetes, chains):
    fit = moms.sample(100, tune=200, chains=chains, model=jzs(*diabetes), **PLAIN)
    assert (fit.posterior["log_sigma"].std("draw") > 0.02).all()


@pytest.mark.slow
def test_a_chain_leaves_a_model_that_needs_a_rare_sd():
    """Without two item-level effects the items' SD is twice the usual, and the surrogate wrong."""
    model = step.by_hand(workloads.verbagg())
    fit = moms.sample(3000, chains=1, model=model, **PLAIN)
    lacking = (fit.posterior["beta"].values[0, :, 2] == 0) * 1
    assert lacking.sum() > 5 and changes(lacking[None]) > 0.4 * lacking.mean()


@pytest.mark.parametrize(("sd", "each", "centred"), [(0.0, 12, True), (0.7, 200, False)])
def test_a_few_groups_written_the_awkward_way_seldom_diverge(sd, each, centred):
    rng, group = np.random.default_rng(0), np.arange(6 * each) % 6
    X = rng.normal(size=(len(group), 2))
    y = rng.poisson(np.exp(1 + 0.2 * X[:, 0] + sd * rng.normal(size=6)[group]))
    with pm.Model():
        beta, scale = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2), pm.HalfNormal("scale", 4)
        effects = pm.Normal("z", 0, scale if centred else 1, shape=6) * (1 if centred else scale)
        mean = pm.Normal("intercept", 0, 4) + X @ beta + effects[group]
        pm.Poisson("y", pm.math.exp(mean), observed=y)
        fit = moms.sample(**PLAIN)
    assert fit.sample_stats["diverging"].mean() < 0.005


def test_the_neck_of_a_slab_with_an_unknown_width_is_entered_without_divergences():
    X, y = orthogonal([2.5, 0.3])
    with pm.Model():
        slab = pm.Normal.dist(0, pm.HalfNormal("width", 2))
        pm.Normal("y", X @ moms.SpikeSlab("beta", slab, shape=2), observed=y)
        fit = moms.sample(**PLAIN)
    assert fit.sample_stats["diverging"].mean() < 0.002


def test_nested_levels_take_short_trajectories():
    rng, room = np.random.default_rng(0), np.repeat(np.arange(150), 10)
    x = rng.normal(size=len(room))
    y = rng.normal(size=50)[room // 3] + rng.normal(size=150)[room] + rng.normal(0, 0.5, len(room))
    with pm.Model():
        mean = pm.Normal("intercept") + x * moms.SpikeSlab("beta", pm.Normal.dist())
        for name, index in {"school": room // 3, "room": room}.items():
            mean += pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), shape=len(set(index)))[index]
        pm.Normal("y", mean, 0.5, observed=y)
        fit = moms.sample(200, tune=500, chains=1, **PLAIN)
    assert fit.sample_stats["n_steps"].mean() < 20


def test_a_selectable_sd_agrees_with_quadrature_and_mixes():
    rng, groups, each = np.random.default_rng(0), 300, 4
    y = 0.17 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, each))
    with pm.Model():
        sd = moms.SpikeSlab("sd", pm.HalfNormal.dist(1))
        pm.Normal("y", (sd * pm.Normal("z", shape=groups))[:, None], observed=y)
        fit = moms.sample(1000, tune=300, chains=2, **PLAIN)
    grid = np.r_[0, np.arange(0.0005, 1, 0.001)]
    variance = grid**2 + 1 / each
    log_densities = -0.5 * ((y.mean(axis=1) ** 2).sum() / variance + groups * np.log(variance))
    weights = (
        np.exp(log_densities - log_densities[0])
        * np.exp(-(grid**2) / 2)
        * 0.001
        * (2 / np.pi) ** 0.5
    )
    weights[0] = 1.0
    assert 0.1 < 1 / weights.sum() < 0.9
    assert_mean(fit.posterior["sd"] == 0, 1 / weights.sum())
    assert_mean(fit.posterior["sd"], grid @ weights / weights.sum())
    assert quiet_summary(fit)["ess"].item() > 1000
