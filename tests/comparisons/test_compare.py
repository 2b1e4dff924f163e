"""Posterior probabilities of separate fits, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import pymc_moms as moms
from tests.checks import assert_mean, assert_within, round_trip
from tests.fits import fit_with

Y = np.array([0.5, 1.5, 4.0])


def test_two_models_by_hand():
    table = moms.compare({"a": fit_with(-5000, 0.03), "b": fit_with(-5000 + np.log(4), 0.04)})
    assert list(table.index) == ["b", "a"]
    expected = {"prior": [0.5, 0.5], "probability": [0.8, 0.2], "mcse": [0.008, 0.008]}
    expected |= {"bf": [1, 0.25], "log_bf": [0, -np.log(4)], "log_bf_mcse": [0, 0.05]}
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values)
    assert repr(table).splitlines()[2].split() == (
        ["a", "0.50", "0.200", "0.008", "-5000.00", "0.03", "0.25", "-1.39", "0.05"]
    )


@pytest.mark.parametrize("prior", [[9, 1], {"b": 0.1, "a": 0.9}, pd.Series({"b": 2, "a": 18})])
def test_the_prior_can_put_the_worse_model_first(prior):
    table = moms.compare({"a": fit_with(0), "b": fit_with(np.log(3))}, prior)
    assert list(table.index) == ["a", "b"]
    np.testing.assert_allclose(
        table[["prior", "probability", "bf"]], [[0.9, 0.75, 1], [0.1, 0.25, 3]]
    )


def test_differences_of_thousands_keep_their_order():
    fits = {
        "worst": fit_with(-9000),
        "bad": fit_with(-4000),
        "best": fit_with(-1),
        "out": fit_with(0),
    }
    table = moms.compare(fits, [1, 1, 1, 0])
    assert table["log_bf"].to_dict() == {"best": 0, "bad": -3999, "worst": -8999, "out": 1}
    assert list(table.index) == ["best", "bad", "worst", "out"]
    assert table["probability"].tolist() == [1, 0, 0, 0] and not table["mcse"].any()
    assert "e-1737" in repr(table) and "<table" in table._repr_html_()


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(2, 6))
def test_errors_match_a_simulation_even_with_a_fit_under_two_names(seed, count):
    rng = np.random.default_rng(seed)
    log_ml, error, prior = (
        rng.normal(size=count),
        rng.uniform(0, 0.01, count),
        rng.random(count + 1),
    )
    fits, which = list(map(fit_with, log_ml, error)), [*range(count), 0]
    table = moms.compare({k: fits[each] for k, each in enumerate(which)}, prior)
    simulated = rng.normal(log_ml, error, (20_000, count))[:, which]
    probability = softmax(simulated + np.log(prior), axis=1)[:, table.index]
    log_bf = (simulated - simulated[:, table.index[:1]])[:, table.index]
    for column, draws in (("mcse", probability), ("log_bf_mcse", log_bf)):
        assert_within(table[column], draws.std(axis=0), draws.std(axis=0) / 200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": [1]}, "a number for each of the 2 fits"),
        ({"prior": "equal"}, "a number for each"),
        ({"prior": {"a": 1}}, "lacks 'b'"),
        ({"prior": {"a": 1, "b": 1, "c": 1}}, "has 'c'"),
        ({"prior": [1, -1]}, "from 0 up"),
        ({"prior": [0, 0]}, "not all 0"),
        ({"prior": [1, np.nan]}, "finite"),
        ({"tolerance": 0}, "`tolerance`"),
        ({"potentials": "data"}, "`potentials` must be one of"),
        ({"potentials": {"q": "prior"}}, "'q', which no model has"),
        ({"potentials": {"p": "prior"}}, "'a' has .* 'p' is part of the likelihood"),
        ({"improper": "mu"}, "'mu', which no model has"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        moms.compare(
            {"a": fit_with(0, potentials={"p": "likelihood"}), "b": fit_with(1)}, **options
        )


def test_bad_fits():
    fit = fit_with(0)
    for fits, message in ((fit, "Pass a dict"), ([fit], "Pass a dict"), ({"a": 1}, r"fits\['a'\]")):
        with pytest.raises(TypeError, match=message):
            moms.compare(fits)
    with pytest.raises(ValueError, match="empty"):
        moms.compare({})
    with pytest.raises(ValueError, match="'b' has no marginal likelihood that can be trusted"):
        moms.compare({"a": fit, "b": fit_with(np.nan, np.inf)})
    with pytest.raises(ValueError, match=r"'b' has no .*marginal_likelihood\(fit, model\)"):
        moms.compare({"a": fit, "b": moms.average({"a": fit})})


@pytest.mark.parametrize(
    ("y", "cure"), [(np.log(Y), "LogNormal on y"), (Y[1:], "3 and 2 .*same rows")]
)
def test_other_data_are_refused(y, cure):
    with pytest.raises(ValueError, match=f"'a' and 'c' are of different data.*{cure}"):
        moms.compare({"a": fit_with(0), "b": fit_with(0, y=Y[::-1]), "c": fit_with(0, y=y)})


@pytest.mark.parametrize("other", [{}, {"nu": "flat"}, {"mu": "half-flat"}, {"mu": "flat[2]"}])
def test_improper_priors_must_be_the_same(other):
    fit = fit_with(0, improper={"mu": "flat"})
    moms.compare({"a": fit, "b": fit_with(1, improper={"mu": "flat"})}, improper="mu")
    with pytest.raises(ValueError, match=r"same improper priors.*'mu' \(flat\)"):
        moms.compare({"a": fit, "b": fit_with(1, improper=other)})


@pytest.mark.filterwarnings("error")
def test_warnings_about_likelihoods():
    with pytest.warns(UserWarning, match="mass in 'a', and a density in 'b'"):
        moms.compare({"a": fit_with(0, y=[1, 2]), "b": fit_with(0, y=[1.0, 2.0])})
    with pytest.warns(UserWarning, match="no observed variable in 'b'"):
        moms.compare({"a": fit_with(0), "b": fit_with(0, y=[])})
    moms.compare({"a": fit_with(0, y=[]), "b": fit_with(0, y=[])})


def test_doubts_are_saved_and_repeated(tmp_path):
    doubtful = round_trip(fit_with(0, doubts=["a mode may have been missed"]), tmp_path)
    with pytest.warns(UserWarning, match="In the fit 'b': Take care .*: a mode may have been"):
        moms.compare({"a": fit_with(0), "b": doubtful})


def test_linear_fits_give_the_bayes_factor_of_one_enumeration(diabetes, exact, tmp_path):
    X, y = diabetes
    fits = {name: moms.linear.enumerate_models(X[[name]], y, draws=10) for name in ("S3", "S6")}
    fits["S6"] = round_trip(fits["S6"], tmp_path)
    # Each fit averages its predictor's model with the null model.
    ours, theirs = (1 + moms.bayes_factor(exact, name)["bf"] for name in fits)
    assert moms.compare(fits).loc["S6", "bf"] == pytest.approx(theirs / ours, rel=1e-6)
    fits["log"] = moms.linear.enumerate_models(X[["S3"]], np.log(y), draws=10)
    with pytest.raises(ValueError, match="different data"):
        moms.compare(fits)
    assert not hasattr(fits["log"], "marginal_likelihood")


@pytest.mark.slow
def test_from_models_to_their_average(tmp_path):
    y, quiet = np.array([0.3, 1.1, -0.2, 0.9, 0.6]), {"progressbar": False, "random_seed": 1}
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), observed=y)
        free = moms.sample(500, tune=200, chains=2, **quiet)
    with pm.Model():
        mu = pm.Normal("mu")
        pm.Potential("narrow", -1.5 * mu**2)  # With it, the prior's SD is 0.5.
        pm.Normal("y", mu, observed=y)
        fits = {"free": free, "narrow": moms.sample(400, tune=200, chains=3, **quiet)}
        with pytest.raises(ValueError, match="In the fit 'narrow': The Potential"):
            moms.compare(fits, **quiet)
        table = moms.compare(fits, potentials={"narrow": "prior"}, **quiet).loc[list(fits)]
    variance = np.array([1, 0.25])
    truth = [stats.multivariate_normal(cov=np.eye(5) + each).logpdf(y) for each in variance]
    assert_within(table["log_ml"], truth, table["log_ml_mcse"], slack=1e-6)

    saved = fits | {"narrow": round_trip(fits["narrow"], tmp_path)}
    assert moms.compare(saved).loc[list(fits)].equals(table)
    averaged = moms.average(saved, **quiet)
    assert_mean(averaged.posterior["mu"], softmax(truth) @ (y.sum() / (5 + 1 / variance)))

    # Another declaration is not answered from the store. E exp(−1.5 mu²) is 0.5.
    other = moms.compare(fits, potentials="likelihood", **quiet).loc["narrow"]
    assert_within(other["log_ml"], truth[1] + np.log(0.5), other["log_ml_mcse"], slack=1e-6)
    linear = moms.linear.enumerate_models(np.arange(5.0)[:, None], y, draws=10)
    with pytest.raises(ValueError, match="same improper priors.*models.regression"):
        moms.compare({"free": free, "linear": linear})
