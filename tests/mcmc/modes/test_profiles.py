"""Modes along a scale or an integer, against quadrature and sums. Data are simulated."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_moms as moms
from pymc_moms.backend.density import Density
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling import modes
from pymc_moms.sampling.step import select_variables
from tests.checks import assert_mean
from tests.mcmc.modes.test_modes import assert_log_bf, assert_withheld, sample

pytestmark = pytest.mark.filterwarnings("error:.*(modes|disagree|goes through)")

LOGS = np.linspace(-5, 17, 2201)
T = np.arange(200)


def log_evidence(y, known, pattern):
    """Of a normal with covariance ``known + scale**2 * pattern`` and a half-Cauchy scale."""
    found = stats.halfcauchy.logpdf(np.exp(LOGS), scale=2.5) + LOGS
    for k, variance in enumerate(np.exp(2 * LOGS)):
        values, vectors = np.linalg.eigh(known + variance * pattern)
        values = np.maximum(values, 1e-15 * values[-1])
        found[k] -= 0.5 * ((vectors.T @ y) ** 2 / values + np.log(values)).sum()
    return logsumexp(found)


def log_bf(y, x, known, pattern):
    return log_evidence(y, known + np.outer(x, x), pattern) - log_evidence(y, known, pattern)


def regression(level, slope, unit=1.0):
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    y = unit * (level + slope * x + 0.5 * noise)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5 * unit) + moms.SpikeSlab("b", pm.Normal.dist(0, unit)) * x
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y)
    return model, lambda: log_bf(y, unit * x, 25 * unit**2, np.eye(40))


def groups(level, count, centred, width=5.0):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), 4)
    x, effects = rng.normal(size=(2, count))[:, group]
    y = level + 0.5 * (x + effects + rng.normal(size=len(x)))
    with pm.Model() as model:
        a, tau = pm.Normal("a", 0, width), pm.HalfCauchy("tau", 2.5)
        u = (
            pm.Normal("u", a, tau, shape=count)
            if centred
            else a + tau * pm.Normal("z", shape=count)
        )
        pm.Normal("y", u[group] + moms.SpikeSlab("b", pm.Normal.dist()) * x, 0.5, observed=y)
    known = width**2 + 0.25 * np.eye(len(y))
    return model, lambda: log_bf(y, x, known, group[:, None] == group)


def change_point(mean):
    """Also the log Bayes factor, and each change point's probability if there is a change."""
    y = mean + np.random.default_rng(0).normal(size=len(T))
    with pm.Model() as model:
        d, k = moms.SpikeSlab("d", pm.Normal.dist(0, 2)), pm.DiscreteUniform("k", 1, len(T) - 1)
        pm.Normal("y", pm.Normal("a", 0, 2) + d * (k <= T), 1, observed=y)

    def evidence(*columns):
        X = np.column_stack([np.ones(len(T)), *columns])
        precision, pull = X.T @ X + np.eye(X.shape[1]) / 4, X.T @ y
        return 0.5 * (pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(4 * precision)[1])

    logs = np.array([evidence(k <= T) for k in T[1:]])
    return model, logsumexp(logs) - np.log(len(logs)) - evidence(), softmax(logs)


def chain_of(model):
    point = model.initial_point()
    with model:
        chain = Chain(Density(model, select_variables(model, None, None), True, None, point), point)
    chain.load(point)
    return chain


@pytest.mark.parametrize(
    "case",
    [
        (100, 0.6),
        pytest.param((0, 15), marks=pytest.mark.slow),
        pytest.param((110, 0.6, 1e4), marks=pytest.mark.slow),
    ],
    ids=["intercept", "slab", "large units"],
)
def test_an_error_scale_may_absorb_a_conflict(case):
    model, truth = regression(*case)
    assert_log_bf(sample(model), truth())


@pytest.mark.slow
def test_a_hierarchical_scale_starts_in_the_mode_that_holds_the_mass():
    model, truth = groups(100, 30, centred=True)
    fit = sample(model)
    assert_log_bf(fit, truth())
    assert fit.posterior["tau"].min() > 30


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_two_real_modes_of_a_hierarchical_scale_warn_and_a_wider_prior_cures(centred, tmp_path):
    with pytest.warns(UserWarning, match="may have modes.*widen any prior"):
        fit = sample(groups(50, 12, centred)[0])
    assert_withheld(fit, tmp_path, "may have modes", "a mode may be missed")
    model, truth = groups(50, 12, centred, width=50.0)
    assert_log_bf(sample(model), truth())


@pytest.mark.parametrize("build", [lambda: regression(3, 0.3), lambda: groups(3, 12, False)])
def test_without_a_conflict_nothing_is_searched(build, monkeypatch):
    monkeypatch.delattr(modes, "_search")
    monkeypatch.delattr(modes, "_basins")
    chain = chain_of(model := build()[0])
    before = chain.target.point.copy()
    assert modes.find_modes(model, chain, None) == modes.ONE_MODE
    np.testing.assert_array_equal(chain.target.point, before)


def test_default_priors_are_not_even_checked(monkeypatch):
    monkeypatch.delattr(modes, "Profiler")
    X, y = moms.datasets.diabetes()
    model = moms.models.regression("y ~ AGE + BMI", X.assign(y=y))
    assert modes.find_modes(model, chain_of(model), None) == modes.ONE_MODE


def test_a_profile_weighs_the_change_points():
    model, _, chances = change_point(1.2 * (T >= 50) * (T < 145))
    _, (basins,) = modes.examine(model, chain_of(model), [])
    exact = np.bincount(np.searchsorted(basins.edges, T[1:]), chances)
    real = exact > 1e-4
    assert real.sum() == 2
    np.testing.assert_allclose(basins.shares[real], exact[real], rtol=0.1)
    stuck = np.tile(basins.start(0), (2, 100, 1))
    assert not basins._replace(shares=np.full(len(exact), 1 / len(exact))).chains_mix(stuck)


@pytest.mark.slow
def test_a_change_point_is_found_behind_a_lesser_one():
    model, truth, chances = change_point(3.0 * (T >= 170) + 1.5 * (T < 60) - 0.9)
    fit = sample(model)
    assert_log_bf(fit, truth)
    assert_mean(fit.posterior["k"].values, chances @ T[1:])
