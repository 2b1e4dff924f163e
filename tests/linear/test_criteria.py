"""BIC, AIC and local empirical Bayes, and predictions from one model.

`bas_uscrime.json` is what BAS 1.7.5 prints for `benchmarks/peers/bas_estimators.R`.
"""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_moms as moms
from benchmarks import workloads
from tests.checks import assert_mean, assert_posterior, assert_within, load, round_trip
from tests.linear.test_enumeration import simulate

BAS = json.loads((Path(__file__).parent / "bas_uscrime.json").read_text("utf-8"))
CRITERIA = ["bic", "aic", "eb-local"]
QUIET = {"progressbar": False, "random_seed": 1}


@functools.cache
def uscrime(g):
    data = workloads.uscrime()
    X = workloads.predictors(data)
    return X, data["y"], moms.linear.enumerate_models(X, data["y"], g=g, **QUIET)


@pytest.mark.parametrize("name", BAS)
def test_agrees_with_bas(name):
    (X, _, fit), expected = uscrime(47 if name == "47" else name), BAS[name]
    estimates = moms.estimates(fit, intercept=True)["mean"]
    found = {
        "pip": moms.summary(fit)["pip"],
        "mean": estimates[X.columns],
        "intercept": estimates["intercept"],
        "best_log_bf": moms.top_models(fit)["log_bf"].iloc[0],
    }
    for estimator in ("average", "median", "best"):
        found[estimator] = moms.linear.predict(fit, X.head(4), estimator=estimator)["mean"]
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-6, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("g", CRITERIA)
def test_the_sampler_and_the_draws_agree_with_the_sums(g):
    X, y, exact = uscrime(g)
    truth = moms.summary(exact)
    assert_posterior(moms.linear.sample(X, y, g=g, chains=2, **QUIET), truth)
    standard = (exact.posterior["beta"].values - truth["mean"].values) / truth["sd"].values
    assert_mean(standard**2, np.ones(len(truth)))


@pytest.mark.parametrize("g", CRITERIA)
def test_rare_terms_groups_and_weak_models(g):
    X, y = simulate(40, 8)
    options = {"g": g, "inclusion": 0.003, "groups": {"pair": [3, 4]}} | QUIET
    fits = (
        each(X, 0.5 * y - 0.15 * X[:, 0], **options)
        for each in (moms.linear.enumerate_models, moms.linear.sample)
    )
    exact, found = (moms.summary(fit, by="term") for fit in fits)
    assert_within(found["log_bf"], exact["log_bf"], found["log_bf_mcse"])


@pytest.mark.slow
@pytest.mark.parametrize("g", ["bic", "eb-local"])
def test_many_columns(g):
    X, y = simulate(60, 1500)
    options = {"g": g, "inclusion": 0.002, "max_size": 2} | QUIET
    exact = moms.summary(moms.linear.enumerate_models(X[:, :400], y, **options))
    found = moms.summary(moms.linear.sample(X, y, never=range(400, 1500), **options)).head(400)
    likely = exact["pip"] > 0.02
    assert_within(found["pip"][likely], exact["pip"][likely], found["mcse"][likely], 1e-4)


def test_one_model_under_bic_is_least_squares_with_its_intervals(tmp_path):
    X, y = simulate(14, 3, noise=0.2)
    X, weights = X * [1, 100, 0.01] + 50, np.linspace(1, 3, 14)
    fit = moms.linear.sample(X, y, g="BIC", weights=weights, never=[2], chains=1, **QUIET)
    found = moms.linear.predict(round_trip(fit, tmp_path), X[:3], weights=2, estimator="median")
    design = np.column_stack([np.ones(14), X[:, :2]])
    inverse = np.linalg.inv(design.T @ (design * weights[:, None]))
    fitted = design @ inverse @ design.T @ (weights * y)
    variance, leverage = weights @ (y - fitted) ** 2 / 11, np.diag(design @ inverse @ design.T)[:3]
    np.testing.assert_allclose(found["mean"], fitted[:3], rtol=1e-6)
    for column, own, tolerance in [("upper", 0.5, 0.02), ("mean_upper", 0, 0.075)]:
        reach = stats.t.ppf(0.975, 11) * np.sqrt(variance * (leverage + own))
        np.testing.assert_allclose(found[column] - fitted[:3], reach, rtol=tolerance)


def test_the_empty_model_predicts_the_mean():
    X, y = simulate(30, 3)
    fit = moms.linear.enumerate_models(X, y, inclusion=1e-9, **QUIET)
    np.testing.assert_allclose(moms.linear.predict(fit, X, estimator="best")["mean"], y.mean())


def test_the_intercept_is_the_last_row_on_request(exact):
    assert moms.estimates(exact).index.equals(moms.summary(exact).index)
    row, draws = moms.estimates(exact, intercept=True).iloc[-1], exact.posterior["intercept"].values
    expected = [draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975]), draws.size]
    np.testing.assert_allclose(row[["sd", "lower", "upper", "draws_in"]].astype(float), expected)
    assert_mean(draws, row["mean"])


def test_refusals():
    X, y = simulate(12, 9)
    with pytest.raises(ValueError, match="Set `max_size`"):
        moms.linear.enumerate_models(X, y, g="aic")
    with pytest.raises(ValueError, match='method="collapsed"'):
        moms.linear.sample(X[:, :3], y, g="bic", method="moms")
    with pytest.raises(ValueError, match="`a` belongs"):
        moms.linear.enumerate_models(X, y, g="eb-local", a=3)
    with pytest.raises(ValueError, match="no slab"):
        moms.sensitivity(uscrime("bic")[2], width=[1, 2])
    with pytest.raises(ValueError, match="`estimator`"):
        moms.linear.predict(uscrime("bic")[2], X, estimator="MPM")
    old = load(Path(__file__).parents[1] / "fit" / "saved" / "v1" / "collapsed.nc")
    with pytest.raises(ValueError, match="too old"):
        moms.linear.prediction._within_one_model(old, "best")


def test_a_median_model_that_the_prior_rules_out():
    """Any two of three terms explain as much, so each is in two thirds of the models."""
    columns = np.linalg.qr(np.column_stack([np.ones(20), simulate(20, 4)[0]]))[0][:, 1:]
    fit = moms.linear.enumerate_models(columns[:, :3], columns @ [1, 1, 1, 0.1], max_size=2)
    with pytest.raises(ValueError, match="prior rules it out"):
        moms.linear.predict(fit, columns[:, :3], estimator="median")
