"""Counts are not Gaussian rows: saturated models, and binomial trials in either form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import gammaln, log_expit, logsumexp

import pymc_moms as moms
from pymc_moms.fit.record import decode
from pymc_moms.formula.design import Design
from pymc_moms.models import predict, regression
from pymc_moms.priors.graphs import interpret
from pymc_moms.priors.updates import refresh_priors
from tests.checks import assert_within, round_trip
from tests.models.test_families import one_draw

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*(no trials|empty cells|These columns)"
)

CELLS = pd.DataFrame({"a": list("pppqqq"), "b": list("uvwuvw"), "n": [90, 40, 10, 15, 45, 80]})
ARMS = pd.DataFrame({"arm": ["old", "new"], "yes": [80, 105], "no": [120, 95]})
RNG = np.random.default_rng(0)
GROUPED = pd.DataFrame(
    {
        "a": np.repeat(list("pq"), 9),
        "b": np.tile(list("uvw"), 6),
        "g": np.tile(np.repeat(list("klm"), 3), 2),
        "x": RNG.gamma(2, size=18),
        "n": np.r_[0, RNG.integers(1, 30, 17)],
    }
).assign(s=lambda table: RNG.binomial(table["n"], 0.4))


def by_trial(table):
    rows = table.take(np.repeat(np.arange(len(table)), table["n"]))
    return rows.assign(s=1 * (rows.groupby(level=0).cumcount() < rows["s"])).reset_index(drop=True)


def prior_of(model):
    return decode(model["beta_moms"].get_value())["prior"]


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "ordinal", "categorical"])
def test_a_model_without_an_error_variance_may_be_saturated(family):
    model = regression("n ~ a * b", CELLS.assign(n=[0, 1, 2, 2, 0, 1]), family)
    np.testing.assert_allclose(prior_of(model), [0.6, 0.6, 0.2])


@pytest.mark.parametrize("family", ["gaussian", "student-t", "weibull"])
def test_an_error_variance_takes_up_a_row(family):
    with pytest.warns(UserWarning, match="'a:b' can never be in.*5 columns.*error variance"):
        model = regression("n ~ a * b", CELLS, family)
    np.testing.assert_allclose(prior_of(model), [0.5, 0.5, 0])


@pytest.mark.parametrize("unknown", [False, True])
def test_a_g_prior_has_an_error_variance_if_sigma_is_unknown(unknown):
    with pm.Model() as model:
        moms.GPrior("beta", np.eye(4)[:, :3], pm.HalfNormal("sigma") if unknown else 1, 4)
    np.testing.assert_allclose(prior_of(model), 3 / 7 if unknown else 0.5)


@pytest.mark.slow
def test_a_saturated_table_tests_independence():
    fit = moms.sample(
        model=regression("n ~ a * b", CELLS, "poisson"), random_seed=1, progressbar=False
    )
    a, b = 1.0 * (CELLS[["a"]] == "q").to_numpy(), np.eye(3)[[0, 1, 2] * 2, 1:]
    X = np.hstack([a, b, a * b])
    X -= X.mean(axis=0)

    def log_evidence(columns):
        """By importance sampling around the weighted least squares of the log counts."""
        n, own = CELLS["n"].to_numpy(), X[:, columns]
        design, precision = np.c_[np.ones(6), own], np.zeros((len(columns) + 1,) * 2)
        precision[0, 0], precision[1:, 1:] = 2.5**-2, own.T @ own / 6
        mode = centre = np.r_[np.log(n.mean()), np.zeros(len(columns))]
        for _ in range(30):
            curvature = design.T * np.exp(design @ mode) @ design + precision
            slope = design.T @ (n - np.exp(design @ mode)) - precision @ (mode - centre)
            mode = mode + np.linalg.solve(curvature, slope)
        proposal = stats.multivariate_t(mode, np.linalg.inv(curvature), df=10, seed=0)
        draws = proposal.rvs(100_000).reshape(100_000, -1)
        weights = stats.poisson.logpmf(n, np.exp(draws @ design.T)).sum(axis=1)
        weights += stats.multivariate_normal.logpdf(draws, centre, np.linalg.inv(precision))
        return logsumexp(weights - proposal.logpdf(draws))

    others = logsumexp([log_evidence(each) for each in ([], [0], [1, 2], [0, 1, 2])]) - np.log(4)
    row = moms.summary(fit, by="term").loc["a:b"]
    assert row["prior"] == pytest.approx(0.2) and row["log_bf"] > 40
    assert_within(row["log_bf"], log_evidence(range(5)) - others, row["log_bf_mcse"], 0.01)


@pytest.mark.slow
def test_aggregated_trials_agree_with_quadrature():
    """With g = 400 trials, the slope of a predictor with SD 1/2 has SD 2."""
    level, slope = np.linspace(-1.5, 1.5, 601)[:, None], np.linspace(-2.5, 2.5, 601)

    def density(slope):
        etas = level + 0.5 * slope, level - 0.5 * slope
        parts = zip(etas, ARMS["yes"], ARMS["no"])
        return stats.norm.logpdf(level, 0, 2.5) + sum(
            yes * log_expit(eta) + no * log_expit(-eta) for eta, yes, no in parts
        )

    inside = logsumexp(density(slope) + stats.norm.logpdf(slope, 0, 2)) + np.log(5 / 600)
    model = regression("cbind(yes, no) ~ arm", ARMS, "binomial")
    row = moms.summary(moms.sample(model=model, random_seed=1, progressbar=False)).iloc[0]
    assert_within(row["log_bf"], inside - logsumexp(density(0.0)), row["log_bf_mcse"])


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("a * b + x", {"scale": 0.7}),
        ("a * b + ns(x, df=3) + (1 + x || g)", {"heredity": False}),
        ("poly(x, 2) + I(x > median(x)) + a:scale(x)", {"slab": pm.Normal.dist()}),
        ("a * x", {"slab": "anova"}),
    ],
)
def test_trials_have_one_posterior_in_either_form(right, options, tmp_path):
    """The densities differ by the binomial coefficients alone, and saved fits predict alike."""
    grouped = regression(f"s | trials(n) ~ {right}", GROUPED, "binomial", **options)
    single = regression(f"s ~ {right}", by_trial(GROUPED), "bernoulli", **options)
    point = {
        name: np.random.default_rng(1).normal(0, 0.3, np.shape(value))
        for name, value in single.initial_point().items()
    }
    one, other = (interpret(m.value_vars, m.logp())(**point) for m in (grouped, single))
    n, s = GROUPED["n"], GROUPED["s"]
    assert one - other == pytest.approx(
        (gammaln(n + 1) - gammaln(s + 1) - gammaln(n - s + 1)).sum()
    )
    fits = [one_draw(model, point) for model in (grouped, single)]
    np.testing.assert_allclose(
        predict(round_trip(fits[0], tmp_path), GROUPED, trials=1)["mean"],
        predict(fits[1], GROUPED)["mean"],
    )


@pytest.mark.parametrize(
    ("table", "right"),
    [
        (GROUPED.assign(n=GROUPED["n"] * (GROUPED["b"] != "w")), "a + b"),
        (GROUPED.assign(n=GROUPED["n"] * (GROUPED["a"] + GROUPED["b"] != "qw")), "a * b"),
        (GROUPED[1:5], "x + I(x^2) + log(x) + sqrt(x) + I(2 * x)"),
        (GROUPED[1:9], " + ".join(f"sin({k} * x)" for k in range(1, 18))),
        (
            pd.concat([GROUPED[1:]] * 2).reset_index().assign(a=list(map("s{}".format, range(34)))),
            "a",
        ),
    ],
    ids=["empty level", "empty cell", "duplicate", "wide", "a level for each row"],
)
def test_trials_allow_the_same_models_in_either_form(table, right):
    table = table.assign(s=table["n"] // 2)
    grouped = regression(f"s ~ {right}", table, "binomial", trials="n")
    single = regression(f"s ~ {right}", by_trial(table), "bernoulli")
    assert grouped.coords["term"] == single.coords["term"] and min(prior_of(grouped)) > 0
    np.testing.assert_allclose(prior_of(grouped), prior_of(single))


def test_a_random_slope_is_standardized_over_the_trials():
    [term] = Design("s | trials(n) ~ a + (x | g)", GROUPED).random
    slope = np.repeat(term.matrix[:, 1], GROUPED["n"])
    np.testing.assert_allclose([slope.mean(), slope.std()], [0, 1], atol=1e-12)


def test_a_g_prior_counts_trials_and_follows_them():
    X, n = GROUPED[["x"]].assign(z=RNG.normal(size=18)).to_numpy(), GROUPED["n"].to_numpy()
    with pm.Model() as model:
        moms.JZS("beta", X, 1, trials=pm.Data("n", np.ones(18)))
        pm.set_data({"n": n})
    refresh_priors(model)
    columns, rows = model["beta_design"].get_value(), np.repeat(X, n, axis=0)
    np.testing.assert_allclose(columns @ columns.T, n.sum() * np.cov(rows.T, ddof=0))
    assert decode(model["beta_moms"].get_value())["slab"]["rate"] == n.sum() / 2
    with pm.Model(), pytest.raises(ValueError, match="`trials` must be whole numbers"):
        moms.GPrior("beta", X, 1, 18, trials=n / 2)
