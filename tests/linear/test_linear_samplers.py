import _thread
import threading

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import stats

import pymc_moms as moms
from benchmarks import workloads
from pymc_moms.linear import enumerate_models
from pymc_moms.linear.problem import Options, define
from pymc_moms.linear.samplers import chains, rjmcmc, state
from pymc_moms.linear.samplers import moms as algorithm_2
from tests import oracles
from tests.checks import (
    REFERENCE,
    assert_mean,
    assert_pips,
    assert_posterior,
    quiet_summary,
    round_trip,
)
from tests.linear.test_enumeration import PRIORS, simulate

METHODS = ["collapsed", "moms", "rjmcmc"]


def sample(*data, **options):
    return moms.linear.sample(
        *data, **{"random_seed": 1, "progressbar": False, "sweeps": 5} | options
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["diabetes", "uscrime"])
@pytest.mark.parametrize(
    "prior", [*PRIORS, {"inclusion": moms.BetaBinomial(1, 2)}, {"max_size": 4}], ids=str
)
def test_samplers_agree_with_enumeration(method, name, prior):
    data = getattr(workloads, name)()
    X, y, weights = workloads.predictors(data), data["y"], 1 + np.arange(len(data)) % 3
    prior = prior | {"weights": weights} if "a" in prior else prior
    truth, fit = (
        enumerate_models(X, y, **prior),
        sample(X, y, method=method, draws=4000, sweeps=10, **prior),
    )
    assert_pips(fit, moms.summary(truth)["pip"])
    if "max_size" not in prior:  # There, most coefficients are too seldom in for their moments.
        assert_posterior(fit, moms.summary(truth))
    assert_mean(fit.posterior["intercept"], float(truth["enumeration"]["intercept"]))


@settings(max_examples=15)
@given(oracles.spaces())
@pytest.mark.filterwarnings("ignore:The term .* can never be in")
def test_samplers_in_restricted_spaces(drawn):
    X, y = simulate(30, len(drawn[0]))
    options = oracles.as_arguments(*drawn)
    truth = moms.summary(enumerate_models(X, y, **options))
    for method in METHODS:
        table = assert_pips(sample(X, y, method=method, draws=3000, **options), truth["pip"])
        np.testing.assert_allclose(table["prior"], truth["prior"])


@settings(max_examples=8)
@given(oracles.spaces())
def test_working_sets_are_exact(drawn):
    """With no permanent and few temporary members, the working sets lack most columns."""
    X, y = simulate(30, len(drawn[0]) + 8)
    options = oracles.as_arguments(*drawn)
    options |= {"groups": [None] * 8 + options["groups"], "inclusion": moms.BetaBinomial(1, 4)}
    truth = moms.summary(enumerate_models(X, y, **options))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "WIDE_FROM", 1)
        patch.setattr("pymc_moms.linear.samplers.collapsed.PERMANENT", -2)
        patch.setattr("pymc_moms.linear.samplers.collapsed.TEMPORARY", 2)
        assert_pips(sample(X, y, draws=1500, tune=50, chains=2, **options), truth["pip"])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_reported_error_is_the_real_error(method, diabetes, exact):
    truth = moms.summary(exact)["pip"]
    tables = [
        quiet_summary(sample(*diabetes, method=method, draws=2500, sweeps=None, random_seed=seed))
        for seed in range(30)
    ]
    scores = pd.concat([(each["pip"] - truth) / each["mcse"] for each in tables], axis=1)
    assert 0.8 < np.sqrt((scores[truth.between(0.02, 0.98)] ** 2).mean(axis=None)) < 1.25


def test_identity_jump_and_moms_accept_alike(diabetes):
    @numba.njit
    def both(chain, positions, scale, normals):
        by_moms = algorithm_2.log_ratio(chain, positions, scale, normals)
        chain.trial[:] = chain.beta
        by_jump = state.log_normalizer_ratio(chain, positions)
        by_jump += rjmcmc.jump(chain, positions[0], 0.0, scale[positions[0]], normals[0], 0.0)
        return by_moms, by_jump + rjmcmc.log_exponent_ratio(chain)

    problem, rng = define(*diabetes, Options())[0], np.random.default_rng(0)
    vectors = problem.columns

    def log_density(beta, g, sigma):
        chosen = vectors[:-1][beta != 0]
        prior = stats.multivariate_normal.logpdf(
            beta[beta != 0], cov=g * sigma**2 * np.linalg.inv(chosen @ chosen.T)
        )
        return prior - 0.5 * np.sum((vectors[-1] - beta @ vectors[:-1]) ** 2) / sigma**2

    for _ in range(30):
        chain = state.whole_state(problem, (rng.random(10) < 0.5) | (np.arange(10) < 2))
        state.start(chain, rng)
        j, scale = rng.integers(10), rng.uniform(0.02, 0.2, 10)
        by_moms, by_jump = both(chain, np.array([j]), scale, rng.normal(size=1))
        fixed = chain.scalars[state.G], chain.scalars[state.SIGMA]
        hastings = stats.norm.logpdf(chain.beta[j] + chain.trial[j], 0, scale[j]) * (
            1 if chain.beta[j] else -1
        )
        assert by_jump == pytest.approx(by_moms, abs=1e-8)
        assert by_moms == pytest.approx(
            log_density(chain.trial, *fixed) - log_density(chain.beta, *fixed) + hastings, abs=1e-6
        )


@pytest.mark.slow
def test_collinear_and_wide_references():
    data, known = workloads.diabetes64(), REFERENCE["diabetes64"]
    assert_pips(
        sample(workloads.predictors(data), data["y"]),
        list(known["pip"].values()),
        3 * known["largest_standard_error"],
    )
    data, known = workloads.wide(), REFERENCE["wide"]
    table = moms.summary(
        sample(workloads.predictors(data), data["y"], g=500, inclusion=0.004, chains=2)
    ).loc[list(known["pip"])]
    assert (
        abs(table["pip"] - list(known["pip"].values()))
        < 4.5 * np.hypot(table["mcse"], known["largest_standard_error"])
    ).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["few rows", "duplicate", "nearly perfect"])
@pytest.mark.filterwarnings("ignore:These columns are linearly dependent")
def test_hard_data(method, case):
    X, y = {
        "few rows": simulate(7, 9),
        "duplicate": simulate(20, 5),
        "nearly perfect": simulate(60, 5, noise=1e-6),
    }[case]
    X = np.c_[X, X[:, 0]] if case == "duplicate" else X
    truth = moms.summary(enumerate_models(X, y))
    table = assert_pips(sample(X, y, method=method, draws=4000), truth["pip"])
    np.testing.assert_allclose(table["sd"][:2], truth["sd"][:2], rtol=0.2)


def test_a_predictor_that_never_leaves_has_a_finite_bayes_factor(sampled, exact):
    assert sampled.posterior["beta_included"].sel(term="BMI").all()
    assert moms.summary(sampled).loc["BMI", "bf"] == pytest.approx(
        moms.summary(exact).loc["BMI", "bf"], rel=0.1
    )


def test_seeds_reproduce_whatever_the_threads(diabetes):
    one, two, other = (
        sample(*diabetes, draws=50, cores=cores, random_seed=seed)
        for cores, seed in ((1, 5), (2, 5), (2, 6))
    )
    assert one.posterior["beta"].equals(two.posterior["beta"])
    assert not one.posterior["beta"].equals(other.posterior["beta"])


def test_interrupt_keeps_the_draws_so_far(diabetes, monkeypatch, interruptible):
    made, real = [], chains.collapsed.run

    def counting(*arguments):
        real(*arguments)
        made.append(None)
        if len(made) == 8:
            _thread.interrupt_main()
            threading.Event().wait(0.5)

    monkeypatch.setattr(chains.collapsed, "run", counting)
    with pytest.warns(UserWarning, match="interrupted"):
        fit = sample(*diabetes, draws=1_000_000, tune=0, cores=1)
    assert 0 < fit.posterior.sizes["draw"] < 1_000_000


def test_too_many_draws_are_refused(diabetes):
    with pytest.raises(ValueError, match=r"GB.*`draws`"):
        sample(*diabetes, draws=10**10)


def test_prediction_in_one_model_is_students_t():
    X, y = simulate(20, 2)
    fit, new = enumerate_models(X, y, g=1e12, inclusion=1, draws=20_000), np.array([[2.0, -1.0]])
    centred, shift = X - X.mean(axis=0), new[0] - X.mean(axis=0)
    slopes, (residual,) = np.linalg.lstsq(centred, y - y.mean())[:2]
    leverage = 1 / 20 + shift @ np.linalg.solve(centred.T @ centred, shift)
    row = moms.linear.predict(fit, new, prob=0.9).iloc[0]
    assert row["mean"] == pytest.approx(y.mean() + shift @ slopes)
    for names, variance in (
        (["lower", "upper"], 1 + leverage),
        (["mean_lower", "mean_upper"], leverage),
    ):
        truth = stats.t(19, row["mean"], np.sqrt(residual / 19 * variance))
        np.testing.assert_allclose(
            truth.cdf(row[names]), [0.05, 0.95], atol=4.5 * np.sqrt(0.05 * 0.95 / 80_000)
        )


def test_prediction_matches_columns_by_name(diabetes, sampled, exact, tmp_path):
    new = diabetes[0].iloc[[7, 3]]
    expected = moms.linear.predict(sampled, new)
    pd.testing.assert_frame_equal(
        moms.linear.predict(round_trip(sampled, tmp_path), new.iloc[:, ::-1].assign(name="x")),
        expected,
    )
    np.testing.assert_allclose(expected, moms.linear.predict(exact, new), atol=1.5)
    with pytest.raises(ValueError, match="lacks the column 'BMI'. Did you mean 'bmi'"):
        moms.linear.predict(sampled, new.rename(columns={"BMI": "bmi"}))
