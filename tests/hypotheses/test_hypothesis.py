"""Bayes factors of hypotheses against quadrature, closed forms and long runs."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.integrate import quad

import pymc_moms as moms
from pymc_moms.hypotheses.equality import equality_log_bf
from tests.checks import assert_within, round_trip
from tests.hypotheses import cases
from tests.hypotheses.cases import check
from tests.hypotheses.quadrature import ALL, AT_ZERO, OneWay, TwoSlopes

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}
MILD, STRONG = [0, 0.4, 0.6], [0, 2, 4]
slow, long = pytest.mark.slow, pytest.mark.long


def ask(fit, text, **options):
    return moms.hypothesis(fit, text, **({"random_seed": 1} | options))


def agree(found, truth, error=0.0):
    assert_within(found["log_bf"], truth, np.hypot(found["log_bf_mcse"], error))


@pytest.mark.parametrize(
    "means, chosen",
    [
        (MILD, slice(1)),
        (STRONG, slice(0, 4, 3)),
        pytest.param(STRONG, slice(1, 3), marks=slow),
        pytest.param(STRONG, slice(4, None), marks=long),
        pytest.param(MILD, slice(1, None), marks=long),
    ],
)
def test_anova(means, chosen, tmp_path):
    design = OneWay(means)
    fit = round_trip(moms.linear.anova("y ~ g", design.data, **QUIET), tmp_path)
    check(fit, cases.one_way(design)[chosen])


@pytest.mark.parametrize(
    "slopes, method",
    [([0.3, 0.05], "enumerate_models"), pytest.param([2, -0.1], "sample", marks=slow)],
)
def test_linear_model(slopes, method, tmp_path):
    design = TwoSlopes(slopes)
    fit = getattr(moms.linear, method)("y ~ a + b", design.data, **QUIET)
    check(round_trip(fit, tmp_path), cases.two_slopes(design)[2:])


# A regression's priors on the intercept and sigma are wide, and not flat: hence the slack.
@slow
@pytest.mark.filterwarnings("ignore:.*divergence")
@pytest.mark.parametrize("chosen", [slice(2, 5, 2), pytest.param(slice(None), marks=long)])
def test_regression_with_the_anova_slab(chosen):
    design = OneWay(STRONG)
    fit = moms.sample(model=moms.models.regression("y ~ g", design.data, slab="anova"), **QUIET)
    check(fit, cases.one_way(design)[chosen], slack=0.02)


@slow
@pytest.mark.filterwarnings("ignore:.*divergence")
def test_regression_needs_its_model_only_beyond_the_draws(tmp_path):
    design = TwoSlopes([0.3, 0.05])
    model = moms.models.regression("y ~ a + b", design.data)
    fit, (common, rare, *others) = moms.sample(model=model, **QUIET), cases.two_slopes(design)
    loaded = round_trip(fit, tmp_path)
    check(loaded, [common, *others[1:]], slack=0.02)
    with pytest.raises(TypeError, match="Pass the `model`"):
        ask(loaded, rare[0])
    check(loaded, [rare], slack=0.02, model=model)
    with pytest.raises(ValueError, match="differs from `fit`"):
        ask(loaded, rare[0], model=moms.models.regression("y ~ a + b", design.data[1:]))


@slow
@pytest.mark.parametrize(
    "slab, twin, observed, chosen",
    [
        (pm.Normal, stats.norm, [0.5, 0.2], slice(None)),
        (pm.Normal, stats.norm, [3, -0.3], slice(2, 6)),
        pytest.param(pm.Cauchy, stats.cauchy, [2, -0.3], slice(6), marks=long),
        pytest.param(pm.Laplace, stats.laplace, [3, -0.3], slice(None), marks=long),
    ],
)
def test_point_masses(slab, twin, observed, chosen):
    fit = moms.sample(model=cases.spikes(slab.dist(0, 1), observed), **QUIET)
    check(fit, cases.of_spikes(twin(), observed)[chosen])


@slow
@pytest.mark.parametrize(
    "observed", [np.linspace(-2, 2, 8), pytest.param(np.linspace(3, -3, 4), marks=long)]
)
def test_a_model_with_nothing_to_select(observed):
    fit = moms.sample(model=cases.normal_means(observed), **QUIET)
    check(fit, cases.of_normal_means(observed))


@slow
def test_an_order_of_hierarchical_means():
    """The means are exchangeable, and given mu and tau they are normal (Rubin's eight schools)."""
    y, se = np.array([28, 18, 12, 8, 7, 1, -1, -3]), np.array([15, 10, 18, 10, 11, 11, 9, 16.0])
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 10), pm.HalfCauchy("tau", 5)
        pm.Normal("y", pm.Deterministic("m", mu + tau * pm.Normal("z", shape=8)), se, observed=y)
        fit = moms.sample(target_accept=0.95, **QUIET)
    mu, tau = (fit.posterior[name].values.reshape(-1, 1) for name in ("mu", "tau"))
    variance, rng = 1 / (tau**-2 + se**-2), np.random.default_rng(0)
    mean = variance * (mu / tau**2 + y / se**2)
    runs = (np.diff(rng.normal(mean, np.sqrt(variance))) for _ in range(1000))
    hits = sum((each < 0).all(axis=1).sum() for each in runs)
    found = ask(fit, " > ".join(f"m[{j}]" for j in range(8)))
    assert_within(np.log(found["prior"]), -np.log(40320), found["log_bf_mcse"])
    agree(found, np.log(hits / 4e6 * 40320), np.hypot(hits**-0.5, 0.05))


@slow
def test_an_order_under_heavy_tails():
    with pm.Model():
        pm.Normal("y", pm.Cauchy("m", 0, 1, shape=7), 0.3, observed=np.arange(7.0))
        fit = moms.sample(**QUIET)
    found = ask(fit, " < ".join(f"m[{j}]" for j in range(7)))
    assert_within(np.log(found["prior"]), -np.log(5040), found["log_bf_mcse"])


@slow
def test_priors_that_cannot_be_drawn_from_and_discrete_unknowns():
    with pm.Model():
        order = pm.distributions.transforms.ordered
        pm.Normal("mu", shape=3, transform=order, initval=[-1, 0, 1])
        a, b, n = pm.Normal("a"), pm.Normal("b"), pm.Poisson("n", 3)
        pm.Potential("tie", -0.5 * (a - b - 2) ** 2)
        pm.Normal("y", n, 1, observed=4.0)
        fit = moms.sample(target_accept=0.95, **QUIET)
    prior = stats.poisson(3).pmf(np.arange(30))
    ratio = stats.norm(np.arange(30)).pdf(4) / (prior @ stats.norm(np.arange(30)).pdf(4))
    check(fit, [("mu[0] > 0", None, 1 / 8, 0.0), ("n = 10", None, prior[10], np.log(ratio[10]))])
    tied = stats.norm(2 / 3, np.sqrt(2 / 3)).sf(0)
    check(fit, [("a > 0", None, tied, 0.0)], potentials="prior")
    check(fit, [("a > 0", None, 0.5, np.log(tied / (1 - tied)))], potentials="likelihood")
    with pytest.raises(ValueError, match="The Potential 'tie'"):
        ask(fit, "a > 0")
    with pytest.raises(ValueError, match=r"rules out `text`, 'n = 2\.5'"):
        ask(fit, "n = 2.5")


@slow
@pytest.mark.filterwarnings("ignore:.*divergence")
def test_bounded_and_improper_priors():
    with pm.Model() as model:
        x, s = moms.SpikeSlab("x", pm.HalfNormal.dist()), pm.HalfNormal("s")
        pm.Normal("y", [x, pm.Flat("level"), s], 0.5, observed=[0.5, 0.0, 0.4])
        fit = moms.sample(**QUIET)
    names = set(model.named_vars)
    with pytest.raises(ValueError, match="rules out `text`, 'x < -1'"):
        ask(fit, "x < -1")
    with pytest.raises(ValueError, match="'level', whose prior is improper"):
        ask(fit, "level > x")
    # A density at the edge of the support is one-sided.
    evidence = quad(lambda s: stats.halfnorm.pdf(s) * stats.norm(s, 0.5).pdf(0.4), 0, 9)[0]
    check(fit, [("s = 0", None, 0, np.log(stats.norm(0, 0.5).pdf(0.4) / evidence))], slack=0.02)
    assert set(model.named_vars) == names


def test_repeated_measures_against_a_long_run():
    rng, names = np.random.default_rng(2), ["who", "time"]
    data = pd.MultiIndex.from_product([range(10), list("abc")], names=names).to_frame(index=False)
    data["x"] = rng.normal(size=30)
    data["y"] = rng.normal(size=10)[data["who"]] + 0.7 * (data["time"] == "c") + rng.normal(size=30)
    short, run = (
        moms.linear.anova("y ~ time + x", data[1:], subject="who", draws=draws, **QUIET)
        for draws in (500, 20_000)
    )
    a, b, c, x = run.posterior["beta"].values.reshape(-1, 4).T
    share = np.mean((c > b) & (c > a) & (x <= 0))
    found = ask(short, "time[c] > time[b] & time[c] > time[a] & x <= 0")
    agree(found, np.log(share / (1 - share) * 7), 1 / np.sqrt(len(x) * share * (1 - share)))


def test_an_absent_term_has_its_inclusion_bayes_factor(exact, sampled, caplog):
    for fit in (exact, sampled):
        row = moms.summary(fit).loc["BMI"]
        for found in (ask(fit, "BMI = 0"), ask(fit, "2 * BMI == 0", against="BMI != 0")):
            assert found["log_bf"] == pytest.approx(-row["log_bf"], abs=1e-9)
            assert found["log_bf_mcse"] == pytest.approx(row["log_bf_mcse"], abs=1e-9)
    with caplog.at_level(logging.INFO, "pymc"):
        both = ask(exact, "S1 - S2 = 0")
    assert both["log_bf"] == pytest.approx(-moms.inclusion_bayes_factor(exact, ["S1", "S2"]).log_bf)
    assert both["prior"] == pytest.approx(0.25) and "only where their terms are out" in caplog.text


@pytest.mark.parametrize("g", ["jzs", pytest.param("hyper-g", marks=slow), 50.0])
def test_the_density_ratio_of_one_slope_is_its_bayes_factor(g):
    """The null keeps sigma's prior. The Bayes factor is about exp(2400)."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=(3000, 1))
    fit = moms.linear.enumerate_models(x, 2 * x[:, 0] + rng.normal(size=3000), g=g, **QUIET)
    log_bf, error = equality_log_bf(fit, "beta", [[3.0], [0.0]], random_seed=1)
    assert_within(log_bf[0], moms.summary(fit)["log_bf"].iloc[0], error[0])
    assert error[0] < 0.1 and np.isnan([log_bf[1], error[1]]).all()


@slow
def test_density_ratios_of_pairs():
    design = OneWay(STRONG)
    fit = moms.linear.anova("y ~ g", design.data, **QUIET)
    log_bf, error = equality_log_bf(fit, "beta", [[-1, 1, 0], [0, -1, 1]], random_seed=1)
    whole = design.mass(ALL, ALL) + design.log_density_at_zero()
    assert_within(
        log_bf, whole - np.array([design.mass(AT_ZERO, ALL), design.mass(ALL, AT_ZERO)]), error
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_bound_in_raw_units_under_an_improper_prior(unit):
    """Its prior probability is that given sigma, which is a Cauchy's, over sigma's posterior."""
    data = OneWay(MILD).data
    fit = moms.linear.anova("y ~ g", data.assign(y=unit * data["y"]), **QUIET)
    sigma = fit.posterior["sigma"].values / unit
    prior = np.mean(stats.cauchy(scale=sigma * np.sqrt(0.5)).sf(1))
    assert_within(ask(fit, f"g[b] - g[a] > {unit}")["prior"], prior / 2, 0.002)


def test_the_tests_of_stats():
    x = np.random.default_rng(6).normal(0.5, 1, 30)
    fit = moms.stats.ttest(x)
    for text, alternative in (("delta != 0", "two-sided"), ("delta < 0", "less")):
        found, table = (
            ask(fit, text, against="delta = 0"),
            moms.stats.ttest(x, alternative=alternative),
        )
        assert found["log_bf"] == pytest.approx(moms.summary(table)["log_bf"].iloc[0])
    fit = moms.stats.ttest(x, interval=(-0.1, 0.1))
    assert ask(fit, "abs(delta) > 0.1")["log_bf"] == pytest.approx(moms.summary(fit).log_bf.iloc[0])

    fit, prior = moms.stats.proportion(30, 40, alternative="greater"), stats.logistic(scale=0.5)

    def mass(lowest):
        return (
            2
            * quad(
                lambda v: prior.pdf(v) * stats.binom.pmf(30, 40, stats.logistic.cdf(v)), lowest, 20
            )[0]
        )

    whole = mass(0) + stats.binom.pmf(30, 40, 0.5)
    found = ask(fit, "1 - proportion < 0.1")
    assert found["prior"] == pytest.approx(prior.sf(np.log(9)))
    assert found["posterior"] == pytest.approx(mass(np.log(9)) / whole)
    density = 2 * stats.binom.pmf(30, 40, 0.75) / whole
    assert ask(fit, "proportion = 0.75")["log_bf"] == pytest.approx(np.log(density))
    with pytest.raises(ValueError, match="rules out"):
        ask(fit, "proportion < 0.5")
    with pytest.raises(ValueError, match="contingency table"):
        ask(moms.stats.contingency([[3, 4], [5, 1]]), "log_odds_ratio > 0")


def test_seed_and_tolerance():
    fit = moms.linear.enumerate_models("y ~ a + b", TwoSlopes([0.3, 0.05]).data, **QUIET)
    first, again, other = (ask(fit, "a > b", random_seed=s, tolerance=0.5) for s in (1, 1, 2))
    assert list(first.index) == ["prior", "posterior", "log_bf", "log_bf_mcse"]
    assert first.equals(again) and not first.equals(other)
    assert ask(fit, "a > b", tolerance=0.025)["log_bf_mcse"] < 0.03 < first["log_bf_mcse"]


def test_chains_that_disagree_give_no_number():
    fit = moms.linear.anova("y ~ g", OneWay(STRONG).data, **QUIET)
    fit.posterior["beta"].values[0] *= -1
    with pytest.warns(UserWarning, match="chains disagree"):
        assert np.isnan(ask(fit, "g[a] > 0")["log_bf"])


@long
@pytest.mark.parametrize("engine", ["anova", "model"])
def test_the_errors_are_calibrated(engine):
    if engine == "anova":
        known, data = cases.one_way(design := OneWay(STRONG)), design.data
    else:
        known = cases.of_spikes(stats.norm(), [3, -0.3])[2:]
    scores = []
    for seed in range(12):
        options = QUIET | {"random_seed": seed}
        if engine == "anova":
            fit = moms.linear.anova("y ~ g", data, **options)
        else:
            fit = moms.sample(model=cases.spikes(pm.Normal.dist(), [3, -0.3]), **options)
        for text, against, _, truth in known:
            found = ask(fit, text, against=against, random_seed=len(scores))
            scores.append((found["log_bf"] - truth) / found["log_bf_mcse"])
    assert_within(np.mean(scores), 0, len(scores) ** -0.5)
    assert_within(np.std(scores), 1, (2 * len(scores)) ** -0.5)
