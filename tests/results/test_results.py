import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_moms as moms
from pymc_moms.linear import enumerate_models
from pymc_moms.numerics import ess as mixing
from tests import oracles
from tests.checks import QUIET, assert_within, round_trip
from tests.fits import fit_of, markov
from tests.formula.test_formulas import DATA
from tests.linear.test_enumeration import simulate


@settings(max_examples=25)
@given(st.floats(0.02, 0.9), st.floats(0.02, 0.9), st.integers(1, 4))
def test_ess_is_arvizs(enter, leave, chains):
    series = markov(enter, leave, chains, 601)
    assert mixing.ess(series)[0] == pytest.approx(
        np.ravel(az.ess(series[..., 0], method="mean"))[0], rel=0.02
    )


@pytest.mark.parametrize("method", ["autocorrelation", "two-state"])
def test_ess_of_a_true_markov_chain(method):
    ess = moms.indicator_ess(
        fit_of(markov([0.1, 0.6, 1.0], [0.2, 0.6, 0.0], draws=20_000)), method=method
    )
    np.testing.assert_allclose(ess[:2], 80_000 * np.array([0.3 / 1.7, 1.2 / 0.8]), rtol=0.1)
    assert np.isnan(ess["t2"])


def test_the_two_state_formula_overstates_algorithm_2(diabetes):
    fit = moms.linear.sample(
        *diabetes, method="moms", draws=50_000, random_seed=1, progressbar=False
    )
    assert moms.indicator_ess(fit)["S1"] / 200_000 == pytest.approx(0.031, rel=0.2)
    assert moms.indicator_ess(fit, method="two-state")["S1"] / 200_000 == pytest.approx(
        0.150, rel=0.2
    )


@pytest.mark.filterwarnings("error")
def test_an_indicator_that_never_changed_gets_a_bound():
    table = moms.summary(
        fit_of(markov([1.0, 0.0, 0.5, 1.0], [0.0, 1.0, 0.5, 0.0]), inclusion=[0.5, 0.2, 0.5, 1])
    )
    assert table["note"].tolist() == [
        "never left: bf is a lower bound; see compute_bayes_factors",
        "never entered: bf is an upper bound; see compute_bayes_factors",
        "",
        "always in, by the prior",
    ]
    np.testing.assert_allclose(table["bf"][:2], [4000 / 3, 4 * 3 / 4000], rtol=0.1)
    np.testing.assert_allclose(table["log_bf"], np.log(table["bf"]))
    assert table["log_bf_mcse"].isna().tolist() == [True, True, False, True]
    assert np.isfinite(table[:3].drop(columns=["note", "log_bf_mcse"])).all(axis=None)


@pytest.mark.filterwarnings("error")
def test_a_healthy_fit_raises_no_alarm():
    chances = np.geomspace(1e-5, 0.9, 2000)
    assert len(moms.summary(fit_of(markov(chances / 2, (1 - chances) / 2)))) == 2000


def test_trouble_is_named():
    with pytest.warns(UserWarning, match="(Too few changes|disagree).* 't1'. "):
        moms.summary(fit_of(markov([0.5, 0.003], [0.5, 0.003], chains=1)))
    values = markov([0.5, 1.0, 1.0], [0.5, 0.0, 0.0])
    values[0, :, 1] = 0
    values[1, :, 2] += 1
    with pytest.warns(UserWarning, match="disagree about 't1', 't2'"):
        assert np.isfinite(moms.summary(fit_of(values))["r_hat"]).all()


@pytest.fixture(scope="module")
def small():
    X, y = simulate(30, 4, seed=3)
    options = {"inclusion": 0.4, "requires": {2: [0, 1]}}
    models, prior = oracles.brute_prior(4, **options)
    return (
        enumerate_models(X, y, draws=5000, **options),
        prior[prior > 0],
        *oracles.linear_posterior(X, y, models=models, prior=prior),
    )


def as_plain_draws(fit):
    return fit_of(
        fit.posterior["beta"].values,
        coords={"term": fit.posterior["term"].values},
        inclusion=0.4,
        requires={2: [0, 1]},
    )


@pytest.mark.parametrize("kind", ["exact", "draws"])
def test_tables_about_models(kind, small, tmp_path):
    fit, prior, _, models, posterior, evidence = small
    fit, error = (
        round_trip(fit if kind == "exact" else as_plain_draws(fit), tmp_path),
        1e-9 if kind == "exact" else 0.5 / np.sqrt(20_000),
    )
    order, top = np.argsort(-posterior)[:2], moms.top_models(fit, 2)
    assert top["terms"].tolist() == [
        " + ".join(f"x{j}" for j in np.flatnonzero(each)) for each in models[order]
    ]
    assert_within(top[["prior", "probability"]].T, [prior[order], posterior[order]], error)
    assert moms.median_model(fit) == [f"x{j}" for j in np.flatnonzero(posterior @ models > 0.5)]
    assert_within(
        moms.model_size(fit).T,
        [np.bincount(models.sum(axis=1), each) for each in (prior, posterior)],
        error,
    )
    assert_within(moms.joint_inclusion(fit), models.T @ (models * posterior[:, None]), error)

    found = moms.bayes_factor(
        fit, *([f"x{j}" for j in np.flatnonzero(each)] for each in models[order])
    )
    assert_within(found["log_bf"], evidence[order[0]] - evidence[order[1]], found["log_bf_mcse"])
    for which in ("any", "all"):
        event, found = (
            getattr(models[:, 2:], which)(axis=1),
            moms.inclusion_bayes_factor(fit, ["x2", "x3"], which=which),
        )
        assert_within(
            found[["prior", "pip"]], [prior @ event, posterior @ event], [0, found["mcse"]]
        )

    matched = moms.matched_models(fit)
    for j, context in ((1, ~models[:, 2]), (2, models[:, :2].all(axis=1)), (3, True)):
        sides = np.array([context & (models[:, j] == inside) for inside in (True, False)])
        truth = np.log(sides @ posterior / (sides @ prior)) @ [1, -1]
        assert_within(np.log(matched["bf"].iloc[j]), truth, matched["log_bf_mcse"].iloc[j])
    with pytest.raises(ValueError, match="prior probability 0"):
        moms.bayes_factor(fit, ["x2"])


def test_estimates_given_inclusion(small):
    exact, drawn = moms.estimates(small[0]), moms.estimates(as_plain_draws(small[0]), prob=0.9)
    assert_within(
        drawn["mean_if_in"], exact["mean_if_in"], exact["sd_if_in"] / np.sqrt(drawn["draws_in"])
    )
    assert_within(
        drawn["sd_if_in"], exact["sd_if_in"], exact["sd_if_in"] / np.sqrt(drawn["draws_in"])
    )
    values = small[0].posterior["beta"].values[..., 3]
    assert drawn.loc["x3", "upper_if_in"] == pytest.approx(np.quantile(values[values != 0], 0.95))


@pytest.mark.parametrize("g", [{"scale": 1.0}, {"g": 60}], ids=str)
def test_linear_sensitivity_is_a_refit(g):
    def pips(**options):
        return moms.summary(enumerate_models("y ~ a * g + n", DATA, **options), by="term")[
            "pip"
        ].tolist()

    narrower = {"scale": 0.5} if "scale" in g else {"g": 15}
    truth = (
        pips(inclusion=0.3, **g) + pips(inclusion=moms.BetaBinomial(1, 2), **g) + pips(**narrower)
    )
    changes = {"inclusion": [0.3, moms.BetaBinomial(1, 2)], "width": [0.5]}
    np.testing.assert_allclose(
        moms.sensitivity(enumerate_models("y ~ a * g + n", DATA, **g), **changes)["pip"],
        truth,
        atol=1e-8,
    )
    table = moms.sensitivity(
        moms.linear.sample("y ~ a * g + n", DATA, random_seed=1, progressbar=False, **g), **changes
    )
    assert_within(table["pip"], truth, 0.5 / np.sqrt(table["draws"]))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["jzs", "g"])
def test_g_prior_sensitivity_in_pymc(prior):
    X, y = simulate(30, 3, seed=3)
    with pm.Model():
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        beta = moms.JZS("beta", X, sigma) if prior == "jzs" else moms.GPrior("beta", X, sigma, 30)
        pm.Normal("y", pm.Flat("intercept") + pm.Data("X", X) @ beta, sigma, observed=y)
        table = moms.sensitivity(
            pm.sample(4000, tune=300, chains=1, random_seed=1, **QUIET), width=[0.6]
        )
    truth = moms.summary(
        enumerate_models(X, y, **({"scale": 0.6} if prior == "jzs" else {"g": 30 * 0.36}))
    )
    assert_within(table["pip"], truth["pip"], 0.5 / np.sqrt(table["draws"]))


@pytest.mark.parametrize(
    ("slab", "same"),
    [
        (pm.Normal.dist(0, 2), stats.norm(0, 2)),
        (pm.StudentT.dist(3, sigma=2), stats.t(3, 0, 2)),
        (pm.Cauchy.dist(0, 2), stats.cauchy(0, 2)),
        (pm.Gamma.dist(2, 3), stats.gamma(2, 0, 1 / 3)),
        (pm.HalfNormal.dist(2), stats.halfnorm(0, 2)),
    ],
)
def test_slab_sensitivity_and_its_warning(slab, same):
    values = markov(0.5, 0.5, draws=2000)
    odds = (
        np.mean(same.pdf(values[values != 0] / 2) / 2 / same.pdf(values[values != 0]))
        * (values != 0).sum()
        / (values == 0).sum()
    )
    assert moms.sensitivity(fit_of(values, slab), width=[2])["pip"].item() == pytest.approx(
        odds / (1 + odds)
    )
    with pytest.warns(UserWarning, match="cannot be trusted at 'inclusion 0.01'"):
        table = moms.sensitivity(
            fit_of(markov([0.5] * 15, [0.5] * 15), slab), inclusion=[0.01, 0.45]
        )
    assert table.groupby("value")["reliable"].all().tolist() == [False, True]


def test_sensitivity_marks_the_bayes_factor_of_a_term_that_never_changed(exact, sampled):
    counted, known = (
        moms.sensitivity(fit, inclusion=[0.4]).set_index("term") for fit in (sampled, exact)
    )
    assert counted.loc[["AGE", "BMI"], "note"].tolist() == ["", "bf is a lower bound"]
    assert counted.loc["BMI", "bf"] < known.loc["BMI", "bf"] and (known["note"] == "").all()


def test_arviz_reads_every_fit(exact, sampled):
    for fit in (exact, sampled):
        assert az.summary(fit, var_names=["beta", "sigma"]).shape[0] == 11
        assert az.plot_forest(fit, var_names="beta") is not None


@pytest.mark.parametrize("fitter", [enumerate_models, moms.linear.sample])
def test_the_pointwise_log_likelihood_of_a_linear_fit(diabetes, fitter):
    X, y = diabetes
    weights = np.linspace(0.5, 3, len(y))
    options = {"weights": weights, "draws": 200, "random_seed": 1, "progressbar": False}
    fit = fitter(X, y.mask(y.index == 0), missing="drop", log_likelihood=True, **options)
    draws = fit.posterior
    mean = draws["intercept"].values[..., None] + draws["beta"].values @ X.values.T
    expected = stats.norm.logpdf(y, mean, draws["sigma"].values[..., None] / np.sqrt(weights))
    np.testing.assert_allclose(fit.log_likelihood["y"], expected[..., 1:])
    loo = az.loo(fit)
    assert 5 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 15


def test_what_is_no_fit():
    with pytest.raises(TypeError, match="`fit` is a DataFrame"):
        moms.summary(pd.DataFrame())
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        moms.summary(fit_of(markov(0.5, 0.5)), "betta")
