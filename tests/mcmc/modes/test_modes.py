"""Posteriors with several modes, against quadrature and importance sampling. Data are simulated,
but for the recall rates, which are Murdock's (1961)."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import pymc_moms as moms
from benchmarks.multimodal.accuracy import measure
from benchmarks.multimodal.models import CASES, KINDS
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.sampling import sample as driver
from pymc_moms.sampling.modes import Modes
from tests.checks import QUIET, assert_mean, assert_within, round_trip

pytestmark = pytest.mark.filterwarnings("error:.*(modes|disagree)")

X, NOISE = np.random.default_rng(0).normal(size=(2, 50))
T = np.linspace(0, 10, 50)
GRID = np.linspace(-15, 15, 60_001)
CURVES = {
    "frequency": (lambda b, m: 1.5 * m.sin(b * T), 1.5 * np.sin(3 * T) + NOISE),
    "two roots": (lambda b, m: b * (b - 2) * X, 2 * X + NOISE),
}


def sample(model, **options):
    return moms.sample(model=model, random_seed=3, progressbar=False, **options)


def one_effect(mean, y):
    with pm.Model() as model:
        b = moms.SpikeSlab("b", pm.Normal.dist(0, 3))
        pm.Normal("y", mean(b, pm.math), 1, observed=pm.Data("seen", y))
    return model


def quadrature(mean, y):
    """The log Bayes factor, and the posterior probability of each point of `GRID`."""
    logs = stats.norm.logpdf(GRID, 0, 3) + np.log(GRID[1] - GRID[0])
    logs += 0.5 * (y @ y - ((y - mean(GRID[:, None], np)) ** 2).sum(axis=1))
    return logsumexp(logs), np.exp(logs - np.logaddexp(0, logsumexp(logs)))


def assert_log_bf(fit, truth, slack=0.0):
    row = moms.summary(fit).iloc[0]
    assert row["log_bf_mcse"] < 0.15
    assert_within(row["log_bf"], truth, row["log_bf_mcse"], slack)


def assert_curve(fit, mean, y):
    log_bf, chances = quadrature(mean, y)
    assert_log_bf(fit, log_bf)
    b = fit.posterior["b"].values
    assert_mean(np.stack([b, np.sign(b - 1)], -1), [chances @ GRID, 2 * chances @ (GRID > 1) - 1])


@pytest.mark.parametrize("name", CURVES)
def test_each_mode_counts_in_the_draws_and_the_bayes_factor(name):
    assert_curve(sample(one_effect(*CURVES[name])), *CURVES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_the_step_finds_the_modes_under_pymc(name, tmp_path):
    model = one_effect(*CURVES[name])
    fit = round_trip(pm.sample(model=model, chains=2, cores=1, random_seed=3, **QUIET), tmp_path)
    moms.compute_bayes_factors(fit, model, random_seed=3, progressbar=False)
    assert_curve(fit, *CURVES[name])


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-6, 6), st.integers(0, 99))
def test_a_frequency_is_found_wherever_it_lies(frequency, seed):
    mean = CURVES["frequency"][0]
    y = np.random.default_rng(seed).normal(mean(frequency, np))
    assert_curve(sample(one_effect(mean, y)), mean, y)


def test_chains_start_apart_unless_they_are_told_where(monkeypatch):
    starts, start = [], warmup.start

    def spy(chain, **options):
        starts.append(chain.target.point[0])
        return start(chain, **options)

    monkeypatch.setattr(warmup, "start", spy)
    options = {"chains": 3, "cores": 1, "initvals": [{}, {}, {"b": 0.9}], "bayes_factors": False}
    sample(one_effect(*CURVES["two roots"]), **options)
    assert sorted(starts) == pytest.approx([-0.73, 0.9, 2.73], abs=0.1)


def outliers(rows, others=0):
    rng, far = np.random.default_rng(1), rows * 6 // 40
    x = np.r_[rng.normal(size=rows), 6 + 0.2 * rng.normal(size=far)]
    y = np.r_[2 * x[:rows] + 0.3 * rng.normal(size=rows), -4 + 0.3 * rng.normal(size=far)]
    noise = {f"z{j}": rng.normal(size=len(x)) for j in range(others)}
    formula = " + ".join(["y ~ x", *noise])
    return moms.models.regression(formula, pd.DataFrame({"x": x, "y": y} | noise), "student-t")


def test_a_robust_regression_sets_the_outliers_aside():
    fit = sample(outliers(40))
    assert_log_bf(fit, 29.6, slack=0.05)
    assert abs(fit.posterior["beta"].mean() - 2) < 0.1


@pytest.mark.slow
def test_the_robust_slope_is_found_among_sixty_predictors():
    """A line through the outliers has a slope of −0.3, and over 100 fewer in log evidence."""
    with warnings.catch_warnings(action="ignore"):
        fit = sample(outliers(150, 59), draws=300, tune=300, chains=2, bayes_factors=False)
    assert (np.abs(fit.posterior["beta"][..., 0] - 2) < 0.3).all()


def forgetting():
    t, recalled = np.array([1, 3, 6, 9, 12, 18.0]), [94, 77, 40, 26, 24, 16]
    with pm.Model() as model:
        law = moms.Subspaces("law", {"power": 0, "exponential": 1})
        a, b = pm.Beta("a", 1, 1), pm.HalfNormal("b", 1)
        rate = pm.math.switch(pm.math.eq(law, 0), t**-b, pm.math.exp(-b * (t - 1)))
        pm.Binomial("recalled", 100, a * rate, observed=recalled)
    a, b = np.linspace(0, 1, 1001)[1:-1, None, None], np.linspace(0, 2, 2001)[1:, None]
    logs = [
        stats.binom.logpmf(recalled, 100, a * curve).sum(axis=-1) + stats.halfnorm.logpdf(b.T)
        for curve in (t**-b, np.exp(-b * (t - 1)))
    ]
    return model, np.exp(logs - logsumexp(logs)).sum(axis=1), b[:, 0]


def test_a_switch_carries_the_shared_parameters():
    model, chances, b = forgetting()
    fit, (power, exponential) = sample(model), chances.sum(axis=1)
    assert_log_bf(fit, np.log(power / exponential))
    assert_mean(fit.posterior["law"], exponential)
    assert_mean(fit.posterior["b"], chances.sum(axis=0) @ b)
    found = moms.bayes_factor(fit, ["law[power]"], ["law[exponential]"])
    assert_within(found["log_bf"], np.log(power / exponential), found["log_bf_mcse"])


def assert_withheld(fit, folder, complaint, note):
    """In `summary` and `report`, and after saving."""
    for each in (fit, round_trip(fit, folder)):
        with pytest.warns(UserWarning, match=complaint):
            table = moms.summary(each)
        assert table[["mcse", "ess", "log_bf_mcse"]].isna().all(axis=None)
        assert table["note"].str.contains(note).all()
        with pytest.warns(UserWarning, match=complaint):
            text = " ".join(moms.report(each).split())
        assert note in text and "±" not in text and "nan" not in text.split()


def test_draws_that_contradict_the_bridges_are_owned_up_to(monkeypatch, tmp_path):
    monkeypatch.setattr(driver, "find_modes", lambda *_: Modes(None))
    with pytest.warns(UserWarning, match="counts and the bridges disagree"):
        fit = sample(forgetting()[0], initvals={"law": 0.0, "b": 0.5})
    assert fit.posterior["law"].mean() < 0.5
    assert_withheld(fit, tmp_path, "counts and the bridges", "the draws and the bridges disagree")


@pytest.mark.slow
def test_more_modes_than_can_be_listed_leave_no_error_bar(tmp_path):
    with pm.Model() as model:
        b = moms.SpikeSlab("b", pm.Normal.dist(0, 3), shape=14)
        pm.Normal("y", pm.math.sin(3 * b), 0.05, observed=np.full(14, 0.5))
    with pytest.warns(UserWarning, match="may have modes"):
        fit = sample(model)
    assert_withheld(fit, tmp_path, "may have modes", "a mode may be missed")


def test_a_chain_that_never_moved_has_no_bound_and_no_ess():
    with pm.Model() as model:
        pm.Normal("y", moms.SpikeSlab("b", pm.Normal.dist()) * X, 1, observed=2 * X + NOISE)
    fit = sample(model, draws=200, tune=200, bayes_factors=False)
    row = moms.summary(fit).iloc[0]
    assert row[["ess", "mcse", "bf", "log_bf"]].isna().all() and "hardly moved" in row["note"]
    assert "effective sample size" not in moms.report(fit)


SHORT = [f"{kind}-{number}" for kind in KINDS for number in (1, 4)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in SHORT else pytest.mark.long)
        for name in CASES
    ],
)
def test_the_benchmark_cases(name):
    table = measure(name)
    assert_within(table["miss"], 0, table["mcse"])
    assert (table["miss"].abs() < 0.15).all()
