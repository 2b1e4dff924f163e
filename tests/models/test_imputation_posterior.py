"""Fits with imputed predictors, against answers found another way. Data are simulated."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.special import expit, log_softmax, logsumexp

import pymc_moms as moms
from pymc_moms.models import predict, regression
from tests.checks import assert_mean, assert_pips, assert_within, quiet_summary, round_trip

pytestmark = pytest.mark.slow
PRIORS = {"intercept": pm.Normal.dist(0, 100), "sigma": pm.LogNormal.dist(0, 1)}


def sample(model, draws=1000, **options):
    options = {"tune": 400, "chains": 2, "cores": 1, "random_seed": 1} | options
    return moms.sample(draws, model=model, progressbar=False, **options)


def normal(value, mean=0.0, sd=1.0):
    return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def small_table(rows=50):
    """Three rows lack both x and g."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=rows)
    g = np.digitize(z + rng.normal(size=rows), [-0.6, 0.6])
    x = 3 + z + 0.5 * g + 0.7 * rng.normal(size=rows)
    y = 0.3 * z + 0.4 * x + 0.6 * (g == 1) + rng.normal(size=rows)
    table = pd.DataFrame({"y": y, "z": z, "x": x, "g": np.array(list("abc"))[g]})
    table.loc[:14, "x"], table.loc[12:21, "g"] = np.nan, np.nan
    return table.set_axis(table.index + 100)


class Marginal:
    """The model of docs/missing.md for y ~ z + x + g, with x integrated out and g summed out.

    Its axes are draws, rows and levels. Each level has a parameter of its own, not a contrast.
    """

    def __init__(self, data):
        self.y, self.z, self.x = (data[name].to_numpy()[:, None] for name in "yzx")
        dummies = data["g"].to_numpy()[:, None] == np.array(list("abc"))
        self.possible = np.where(dummies | data["g"].isna().to_numpy()[:, None], 0, -np.inf)
        self.shares = dummies.sum(axis=0) / dummies.sum()

    def predictors(self, theta):
        """The log prior; the log density of g and the known x; and the mean and SD of x."""
        levels, slopes, effects, (level, slope, log_sd) = (
            *(theta[:, None, k : k + 3] for k in (0, 3, 6)),
            theta.T[9:12, :, None, None],
        )
        z, unit = stats.zscore(self.z), np.nanstd(self.x)
        density = log_softmax(2.5 / np.sqrt(2) * (levels + slopes * z), axis=2) + self.possible
        effects = effects - (effects @ self.shares)[..., None]
        effects = effects / np.sqrt(self.shares @ (1 - self.shares) / 2)
        mean, sd = np.nanmean(self.x) + unit * (level + slope * z + effects), unit * np.exp(log_sd)
        density = density + np.nan_to_num(normal(self.x, mean, sd))
        prior = normal(theta[:, :11]).sum(axis=1) + normal(np.exp(theta[:, 11])) + np.log(2)
        return prior + theta[:, 11], density, mean, sd

    def without_response(self, theta):
        prior, density, *_ = self.predictors(theta)
        return prior + logsumexp(density, axis=2).sum(axis=1), np.zeros((len(theta), 1))

    def with_response(self, theta, included):
        """The log density; and the expectations of beta, the missing x and the missing g."""
        prior, density, mean, sd = self.predictors(theta)
        beta = np.zeros((len(theta), 4))
        beta[:, included] = theta[:, 14:]
        prior += normal(theta[:, 12], 0, 100) + normal(theta[:, 13:]).sum(axis=1)
        level, log_sigma, of_z, of_x = (v[:, None, None] for v in (*theta.T[12:14], *beta.T[:2]))
        lacks = np.isnan(self.x)
        x, variance = np.where(lacks, mean, self.x), lacks * sd**2
        error = self.y - level - of_z * self.z - of_x * x - (beta[:, 1:] * [0, 1, 1])[:, None]
        total = np.exp(2 * log_sigma) + of_x**2 * variance
        density = density + normal(error, 0, np.sqrt(total))
        by_row = logsumexp(density, axis=2)
        chances = np.exp(density - by_row[..., None])
        x = (chances * (x + of_x * variance * error / total)).sum(axis=2)[:, lacks[:, 0]]
        g = chances[:, (self.possible == 0).all(axis=1)].reshape(len(theta), -1)
        return prior + by_row.sum(axis=1), np.hstack([beta, x, g])


def integrate(function, size):
    """The log integral and the expectations, by adaptive importance sampling."""
    rng, steps = np.random.default_rng(0), 1e-4 * np.eye(size)

    def slope(theta):
        return (function(theta - steps)[0] - function(theta + steps)[0]) / 2e-4

    centre = optimize.minimize(lambda t: -function(t[None])[0][0], np.zeros(size), jac=slope).x
    curvature = np.array([slope(centre + step) - slope(centre - step) for step in steps]) / 2e-4
    shape = np.linalg.inv((curvature + curvature.T) / 2)
    for draws in (8_000, 25_000):
        proposal = stats.multivariate_t(centre, shape, df=15, seed=rng)
        logs, values = function(theta := proposal.rvs(draws))
        total = logsumexp(logs := logs - proposal.logpdf(theta))
        weights = np.exp(logs - total)
        centre, shape = weights @ theta, np.cov(theta.T, aweights=weights)
    assert weights @ weights < 0.02**2
    return total - np.log(draws), weights @ values


def test_against_the_missing_values_integrated_out(tmp_path):
    data = small_table()
    marginal, models = Marginal(data), np.array(list(itertools.product([False, True], repeat=2)))
    masks = [np.array([True, x, g, g]) for x, g in models]
    found = [integrate(lambda t, m=m: marginal.with_response(t, m), 14 + m.sum()) for m in masks]
    logs, expectations = map(np.array, zip(*found))
    chances = np.exp(logs - logsumexp(logs))
    pips, means = chances @ models, chances @ expectations
    log_ml = logsumexp(logs) - np.log(4) - integrate(marginal.without_response, 12)[0]

    options = {"slab": pm.Normal.dist(), "priors": PRIORS, "always": ["z"], "missing": "impute"}
    fit = sample(regression("y ~ z + x + g", data, **options), 2000)
    table = assert_pips(fit, [1, *pips], slack=0.01, by="term").loc[["x", "g"]]
    assert_within(table["log_bf"], np.log(pips / (1 - pips)), table["log_bf_mcse"], 0.04)
    names, draws = ["beta", "x_imputed", "g_imputed"], fit.posterior
    assert_mean(np.dstack([draws[n].values.reshape(2, 2000, -1) for n in names]), means, 0.015)
    ours = moms.marginal_likelihood(fit, random_seed=1, progressbar=False)
    assert_within(ours["log_ml"], log_ml, ours["log_ml_mcse"], 0.04)
    with pytest.raises(ValueError, match="is part of the prior"):
        moms.marginal_likelihood(fit, potentials="likelihood")

    # A model that has no use for the incomplete columns is of the same data.
    loaded, without = round_trip(fit, tmp_path), sample(regression("y ~ z", data, **options))
    both = moms.compare({"with": loaded, "without": without}, random_seed=1, progressbar=False)
    null = both.loc["without"]
    truth = logs[0] - (logsumexp(logs) - np.log(4) - log_ml)
    assert_within(null["log_ml"], truth, null["log_ml_mcse"], 0.04)

    assert list(loaded.posterior["x_row"].values) == list(range(100, 115))
    assert list(loaded.posterior["g_level"].values) == ["a", "b", "c"]
    text = " ".join(moms.report(loaded).split())
    assert "missing at random: g (10 missing; multinomial logistic), x (15 missing; Normal)" in text
    new = data.dropna().head(1)
    row = np.r_[new["z"], new["x"], new["g"] == "b", new["g"] == "c"]
    expected = (draws["intercept"].values + draws["beta"].values @ row).mean()
    np.testing.assert_allclose(predict(loaded, new)["mean"], expected)


def test_values_missing_by_the_response_are_recovered_where_dropping_is_biased():
    rng, rows = np.random.default_rng(0), 800
    z = rng.normal(size=rows)
    x, yes = 0.8 * z + 0.6 * rng.normal(size=rows), rng.random(rows) < expit(z)
    y = x + yes + rng.normal(size=rows)
    lost = rng.random((2, rows)) < expit(3 * (y - 1.5))
    data = pd.DataFrame({"y": y, "z": z, "x": x, "yes": yes})
    data[["x", "yes"]] = data[["x", "yes"]].astype(float).mask(lost.T)
    errors = {}
    for missing in ("impute", "drop"):
        model = regression("y ~ z + x + yes", data, missing=missing, always=["z", "x", "yes"])
        draws = sample(model, 200, tune=200, chains=1, bayes_factors=False).posterior
        values = np.column_stack([draws["intercept"].values[0], draws["beta"].values[0]])
        errors[missing] = np.abs(values.mean(axis=0) - [0, 0, 1, 1]) / values.std(axis=0)
    assert errors["impute"].max() < 3 and errors["drop"].max() > 5


def test_the_answer_does_not_depend_on_units():
    data = small_table().assign(w=lambda table: np.exp(table["z"]).shift(-1))
    changed = data.assign(y=data["y"] * 1e4, x=5e-3 - 1e-4 * data["x"], w=data["w"] * 1e6)
    one, other = (
        sample(regression("y ~ z * x + log(w)", each, missing="impute")) for each in (data, changed)
    )
    first, second = quiet_summary(one), quiet_summary(other)
    error = np.hypot(first["log_bf_mcse"], second["log_bf_mcse"])
    assert_within(first["log_bf"], second["log_bf"], error)
    back = (5e-3 - other.posterior["x_imputed"].values) / 1e-4
    assert_mean(one.posterior["x_imputed"].values - back, np.zeros(15))
