import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import pymc_moms as moms
from pymc_moms.formula.design import Design
from pymc_moms.models import predict, regression
from pymc_moms.priors.graphs import interpret
from tests import oracles
from tests.checks import QUIET, assert_pips, round_trip
from tests.formula.test_formulas import DATA, FORMULA

RNG = np.random.default_rng(1)
X = RNG.normal(size=(50, 2)) + RNG.normal(size=(50, 1)) + 2
CENTRED, EXPOSURE = X - X.mean(axis=0), RNG.uniform(1, 3, 50)
SIGNAL = CENTRED @ [0.35, 0.0]


def sample(model, draws=1500):
    return pm.sample(draws, tune=300, chains=1, random_seed=1, model=model, **QUIET)


def ordinal_likelihood(y, eta, rest):
    cuts = np.column_stack(
        [
            np.full(len(rest), -np.inf),
            rest[:, 0],
            rest[:, 0] + np.exp(rest[:, 1]),
            np.full(len(rest), np.inf),
        ]
    )
    prior = stats.norm.logpdf(cuts[:, 1:3], [-1 / 3, 1 / 3], 2.5).sum(axis=1) + rest[:, 1]
    return prior + np.log(expit(cuts[:, y + 1] - eta) - expit(cuts[:, y] - eta)).sum(axis=1)


def with_intercept(likelihood):
    return lambda y, eta, rest: (
        stats.norm.logpdf(rest).sum(axis=1)
        + likelihood(y, eta + rest[:, :1], np.exp(rest[:, 1:])).sum(axis=1)
    )


LOG_NORMAL = pm.LogNormal.dist(0, 1)
FAMILIES = {
    "student-t": (
        "y ~ u + v",
        SIGNAL + RNG.standard_t(3, 50),
        ["sigma", "nu"],
        with_intercept(lambda y, eta, more: stats.t.logpdf(y, more[:, 1:], eta, more[:, :1])),
    ),
    "bernoulli": (
        "y ~ u + v",
        RNG.binomial(1, expit(2 * SIGNAL)),
        [],
        with_intercept(lambda y, eta, more: stats.bernoulli.logpmf(y, expit(eta))),
    ),
    "binomial": (
        "p(y, trials) ~ u + v",
        RNG.binomial(4, expit(SIGNAL)),
        [],
        with_intercept(lambda y, eta, more: stats.binom.logpmf(y, 4, expit(eta))),
    ),
    "poisson": (
        "y ~ u + v + offset(log(t))",
        RNG.poisson(EXPOSURE * np.exp(SIGNAL / 2)),
        [],
        with_intercept(lambda y, eta, more: stats.poisson.logpmf(y, EXPOSURE * np.exp(eta))),
    ),
    "negative-binomial": (
        "y ~ u + v",
        RNG.poisson(RNG.gamma(2, np.exp(SIGNAL))),
        ["alpha"],
        with_intercept(
            lambda y, eta, more: stats.nbinom.logpmf(y, more, more / (more + np.exp(eta)))
        ),
    ),
    "ordinal": (
        "y ~ u + v",
        np.digitize(RNG.logistic(2 * SIGNAL), [-1, 1]),
        ["cutpoints"],
        ordinal_likelihood,
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_agrees_with_importance_sampling(family, tmp_path):
    formula, y, extra, likelihood = FAMILIES[family]
    data = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "t": EXPOSURE, "trials": 4, "y": y})
    priors = (
        {}
        if family == "ordinal"
        else {"intercept": pm.Normal.dist(), **dict.fromkeys(extra, LOG_NORMAL)}
    )
    slab = pm.Normal.dist(0, 0.8) if family == "student-t" else None
    fit = sample(regression(formula, data, family, priors=priors, slab=slab))

    def log_joint(beta, rest):
        inside = beta[0] != 0
        # With 4 trials a row, g and the cross-products are both 4 times as large.
        covariance = (
            50 * np.linalg.inv(CENTRED[:, inside].T @ CENTRED[:, inside])
            if slab is None
            else 0.64 * np.eye(inside.sum())
        )
        prior = (
            stats.multivariate_normal.logpdf(beta[:, inside], cov=covariance) if inside.any() else 0
        )
        return prior + likelihood(y, beta @ CENTRED.T, rest)

    assert_pips(fit, *oracles.importance_posterior(log_joint, 2, 1 + len(extra)))
    predicted = predict(round_trip(fit, tmp_path), data.drop(columns="y"))
    if family == "ordinal":
        np.testing.assert_allclose(predicted.mean(), np.bincount(y) / 50, atol=0.03)
    else:
        assert predicted["mean"].mean() == pytest.approx(y.mean(), abs=y.std() / np.sqrt(50))
        assert data["y"].between(predicted["lower"], predicted["upper"]).mean() > 0.85


def test_the_gaussian_family_agrees_with_enumeration():
    data = DATA.assign(y=1e4 * DATA["y"] + 1e6)
    fit, exact = (
        sample(regression(FORMULA, data), 3000),
        moms.linear.enumerate_models(FORMULA, data),
    )
    table = assert_pips(fit, moms.summary(exact, by="term")["pip"], by="term")
    np.testing.assert_allclose(table["prior"], [0.6, 0.6, 0.2, 0.5, 0.5])
    np.testing.assert_allclose(
        predict(fit, data[:5])["mean"], moms.linear.predict(exact, data[:5])["mean"], atol=500
    )


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_default_priors_ignore_reference_levels_and_units(family):
    """The same predictor values have the same density in either coding, up to the Jacobian."""
    data = DATA.assign(y=DATA["y"] > 0.5, subject=np.arange(60) // 6)
    other = data.assign(g=pd.Categorical(data["g"], ["top", "lo", "mid"]), a=data["a"] * 50 + 7)
    densities = []
    for each in (data, other):
        model = regression("y ~ a * g + (1 + a + g | subject)", each, family)
        design = Design("y ~ a * g", each).matrix
        design, point = design - design.mean(axis=0), model.initial_point()
        point = {
            name: np.random.default_rng(0).normal(0, 0.3, np.shape(value))
            for name, value in point.items()
        }
        point["beta"] = np.linalg.lstsq(design, DATA["y"])[0]
        densities.append(
            interpret(model.value_vars, model.logp())(**point)
            - 0.5 * np.linalg.slogdet(design.T @ design)[1]
        )
    assert densities[0] == pytest.approx(densities[1])


@pytest.mark.slow
def test_random_intercepts_and_slopes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "subject": np.repeat([f"{k:03}" for k in range(20)], 12),
            "item": np.arange(240) % 6,
            "x": rng.normal(size=240),
            "w": rng.normal(size=240),
        }
    )
    slopes, levels = np.repeat(rng.normal(1, 0.8, 20), 12), np.repeat(rng.normal(0, 1.5, 20), 12)
    mean = levels + slopes * data["x"] + rng.normal(size=6)[data["item"]]
    fit = sample(
        regression(
            "y ~ x + w + (1 + x | subject) + (1 | item)", data.assign(y=rng.normal(mean, 0.5))
        ),
        300,
    )
    assert moms.median_model(fit) == ["x"]
    np.testing.assert_allclose(
        fit.posterior["u_subject_sd"].mean(["chain", "draw"]),
        [levels.std(), slopes.std()],
        rtol=0.35,
    )
    assert np.std(predict(fit, data)["mean"] - mean) < 0.3
    with pytest.raises(
        ValueError, match="'subject' has the level 'new', unseen.*random_effects=False"
    ):
        predict(fit, data.assign(subject="new"))
    typical = predict(fit, pd.DataFrame({"x": [0.0], "w": [0.0]}), random_effects=False)
    assert typical["mean"].item() == pytest.approx(float(fit.posterior["intercept"].mean()))


@pytest.mark.parametrize(
    ("no", "yes"),
    [("no", "yes"), ("No", "Yes"), (False, True), ("failure", "success"), ("control", "treated")],
)
def test_a_binary_response_says_which_is_one(no, yes, caplog):
    flags = DATA["y"] > 0
    labels = flags.map({False: no, True: yes})
    with caplog.at_level(logging.INFO, "pymc"):
        model = regression(
            "y ~ a",
            DATA.assign(y=pd.Categorical(labels, [yes, no]) if yes == "yes" else labels),
            "bernoulli",
        )
    assert f"1 for '{yes}'" in caplog.text and model.coords["response_level"] == (str(no), str(yes))
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), flags)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ a", {"family": "bernoulli"}, "'n' does not fit the bernoulli"),
        ("g ~ a", {"family": "bernoulli"}, "'g' does not fit the bernoulli"),
        ("y ~ a", {"family": "poisson"}, "'y' does not fit the poisson"),
        ("g ~ a", {"family": "ordinal"}, "ordered=True"),
        ("g ~ a", {}, "'g' does not fit the gaussian"),
        ("n ~ a", {"family": "binomial"}, "`trials`"),
        ("n ~ a", {"family": "binomial", "trials": 3}, "exceeds its trials"),
        ("y ~ a", {"family": "gausian"}, "Did you mean 'gaussian'"),
        ("y ~ a", {"priors": {"nu": LOG_NORMAL}}, "`priors` names 'nu'"),
    ],
)
def test_bad_models(formula, options, message):
    with pytest.raises(ValueError, match=message):
        regression(formula, DATA, **options)
