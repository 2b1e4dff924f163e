"""Bayes factors of the linear model that no count of visits could give."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_moms as moms
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.linear import enumerate_models
from pymc_moms.linear.problem import Options, define
from pymc_moms.linear.rare import bridges, model_chain, reduction
from pymc_moms.linear.rare.estimator import LinearEstimator
from pymc_moms.linear.samplers import chains, collapsed
from tests import oracles
from tests.checks import assert_within, quiet_summary, round_trip

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1500, 17))
X[:, 1:5] += 2 * X[:, [0]]  # They stand in for the first when it is out.
Y = 3 * X[:, 0] + 0.5 * X[:, 5] + 0.1 * X[:, 6] + 0.3 * RNG.normal(size=1500)
TABLE = pd.DataFrame(X[:400, 5:8], columns=list("abc")).assign(g=RNG.choice(list("wxyz"), 400))
TABLE["y"] = TABLE["a"] * TABLE["b"] + (TABLE["g"] == "x") + RNG.normal(size=400)


def sample(*data, **options):
    return moms.linear.sample(*data, random_seed=1, progressbar=False, **options)


def assert_evidence(fit, exact, largest_error=0.2):
    table, truth = quiet_summary(fit, by="term"), moms.summary(exact, by="term")
    assert_within(table["log_bf"], truth["log_bf"], table["log_bf_mcse"])
    assert table["log_bf_mcse"].max() < largest_error
    np.testing.assert_allclose(np.log(table["bf"]), table["log_bf"].clip(-700, 700))


def test_an_enumeration_is_exact_beyond_the_range_of_a_float(monkeypatch):
    data = X[:, [0, 5, 6, 7]], Y
    _, models, _, evidence = oracles.linear_posterior(*data, g=1500)
    truth = [logsumexp(evidence[each]) - logsumexp(evidence[~each]) for each in models.T]
    assert max(truth) > 3000
    for kept in (16, 4):
        monkeypatch.setattr("pymc_moms.linear.enumeration.enumerate_models.ALL_KEPT_UP_TO", kept)
        table = moms.summary(enumerate_models(*data, g=1500, keep=2))
        np.testing.assert_allclose(table["log_bf"], truth, atol=1e-6)
        assert (table["log_bf_mcse"] == 0).all()


@pytest.mark.parametrize("method", ["collapsed", "moms", "rjmcmc"])
def test_every_sampler_supplies_them(diabetes, exact, method, tmp_path):
    fit = round_trip(sample(*diabetes, method=method, draws=2000), tmp_path)
    assert_evidence(fit, exact, 0.1 if method == "collapsed" else 0.3)


@pytest.mark.parametrize(
    ("data", "options"),
    [((X, Y), {}), ((X, Y), {"max_size": 3}), (("y ~ a * b * c + g * a", TABLE), {})],
    ids=["stand-ins", "a full model", "heredity"],
)
def test_hard_cases(data, options):
    assert_evidence(sample(*data, **options), enumerate_models(*data, **options))


@pytest.mark.parametrize("remedy", ["_temper", "_narrow"])
def test_the_remedies_for_poor_overlap(remedy, monkeypatch):
    """A small problem needs them if the direct bridge is refused, and the others must be good."""
    used, original, bridge = [], getattr(bridges, remedy), bridges._bridge

    def never_direct(start, end):
        return None if not start.event and start.problem is end.problem else bridge(start, end)

    monkeypatch.setattr(bridges, "_bridge", never_direct)
    monkeypatch.setattr(bridges, remedy, lambda *a: used.append(1) or original(*a))
    if remedy == "_narrow":
        monkeypatch.setattr(bridges, "_temper", lambda posterior, *_: (posterior, []))
    monkeypatch.setattr(bridges, "LEAST_OVERLAP", 0.25)
    assert_evidence(sample(X[:60], Y[:60], draws=300), enumerate_models(X[:60], Y[:60]), 0.4)
    assert used


def half_strong(rows=100, columns=18):
    """Dropping any of the first half doubles the error variance, and so changes all other odds."""
    rng = np.random.default_rng(2)
    predictors = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return predictors, predictors[:, : columns // 2].sum(axis=1) + rng.normal(size=rows)


@pytest.mark.parametrize("route", ["whole", "reduced", "wide"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"g": "bic", "inclusion": moms.BetaBinomial(1, 1)},
        {"g": 100, "inclusion": 0.1, "max_size": 11},
        {"requires": {0: [10], 11: [1], 12: [11]}, "groups": np.minimum(np.arange(18), 15)},
    ],
    ids=["jzs", "bic", "sparse", "links"],
)
def test_strong_terms_among_weak_ones(options, route, monkeypatch):
    data = half_strong()
    fit = sample(*data, bayes_factors=False, **options)
    if route != "whole":
        monkeypatch.setattr(model_chain, "FEWEST", 1)
        monkeypatch.setattr(model_chain, "MARGIN", 15.0)
    if route == "wide":
        monkeypatch.setattr(chains, "WIDE_FROM", 1)
        monkeypatch.setattr(collapsed, "PERMANENT", 2)
        monkeypatch.setattr(collapsed, "TEMPORARY", 6)
    moms.compute_bayes_factors(fit, random_seed=1, progressbar=False)
    assert_evidence(fit, enumerate_models(*data, **options), 0.1)


def test_faint_terms_whose_odds_change_with_a_strong_one():
    data = half_strong(rows=500, columns=22)
    assert_evidence(sample(*data), enumerate_models(*data), 0.1)


def test_a_term_that_another_could_replace_is_not_certain():
    predictors, response = half_strong(rows=400)
    predictors[:, -1] = predictors[:, 0] + 0.01 * predictors[:, -1]
    problem, _ = define(predictors, response, Options(requires={1: [9]}))
    certain = reduction.certain_terms(problem, np.arange(18) < 11, model_chain.MARGIN)
    assert np.flatnonzero(certain).tolist() == list(range(1, 10))


def test_the_pilots_take_draws_from_all_the_fit():
    """A new chain from the last draw could spend a whole pilot in a minor mode."""
    problem, _ = define(*half_strong(), Options())
    models = np.repeat(np.arange(18) < np.c_[9:13], 1000, axis=0)
    shared = model_chain.SharedChain(problem, models, True, Work(np.random.default_rng(0)))
    shared.grow(model_chain.PILOT)
    assert set(shared.models().sum(axis=1)) == {9, 10, 11, 12}
    shared.grow(4000)
    assert shared.models().sum() == models.sum()


MANY_STRONG = X[:200, 5:], X[:200, 5:] @ np.linspace(1, 3, 12) + RNG.normal(size=200)


def test_many_strong_terms_get_the_same_numbers_on_any_number_of_cores():
    one, three = (sample(*MANY_STRONG, draws=300, cores=cores) for cores in (1, 3))
    assert_evidence(three, enumerate_models(*MANY_STRONG))
    pd.testing.assert_frame_equal(quiet_summary(one), quiet_summary(three), check_exact=True)


def test_an_average_over_one_side_claims_no_error():
    fit = sample(*MANY_STRONG, draws=300, bayes_factors=False)
    table, truth = quiet_summary(fit), moms.summary(enumerate_models(*MANY_STRONG))
    assert (table["log_bf"] - truth["log_bf"]).max() > 2
    assert table["log_bf_mcse"].isna().all() and table["note"].str.contains("rough").all()
    assert ">" not in moms.report(fit) and "±" not in moms.report(fit)
    assert moms.plot_evidence(fit).get_legend_handles_labels()[1] == ["Rough"]


def test_ctrl_c_keeps_the_bayes_factors_that_are_done(monkeypatch):
    original = LinearEstimator.start

    def interrupted(estimator, question, work):
        if 5 in question.event:
            raise KeyboardInterrupt
        return original(estimator, question, work)

    monkeypatch.setattr(LinearEstimator, "start", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        fit = sample(*MANY_STRONG, draws=300)
    done = quiet_summary(fit)["log_bf_mcse"].notna().tolist()
    assert done[:6] == [True] * 5 + [False] and not done[-1]


def test_what_cannot_be_trusted_stays_a_bound(diabetes, monkeypatch):
    monkeypatch.setattr(bridges, "LEAST_OVERLAP", 2)
    monkeypatch.setattr(bridges, "MOST_NARROWINGS", 1)
    row = quiet_summary(sample(*diabetes, draws=200, chains=1)).loc["BMI"]
    assert row["note"] == "never left: bf is a lower bound; no better estimate could be trusted"
    assert row["log_bf"] < 6 and np.isnan(row["log_bf_mcse"])


def test_a_wide_fit_has_a_number_for_every_term():
    rng = np.random.default_rng(1)
    wide = rng.normal(size=(80, 450))
    data = wide, 2 * wide[:, 0] + rng.normal(size=80)
    options = {"inclusion": 0.005, "max_size": 2}
    fit = sample(*data, draws=300, chains=2, tune=50, **options)
    assert_evidence(fit, enumerate_models(*data, **options), 0.35)


def test_sets_of_models_that_were_never_visited(tmp_path):
    data = "y ~ a * b + g + c", TABLE
    fit, exact = round_trip(sample(*data), tmp_path), enumerate_models(*data)
    found, truth = (moms.matched_models(each) for each in (fit, exact))
    assert_within(found["log_bf"], truth["log_bf"], found["log_bf_mcse"])
    for terms, which in ((["a:b", "g"], "any"), (["a:b", "g"], "all"), (["c", "g"], "all")):
        found, truth = (moms.inclusion_bayes_factor(f, terms, which=which) for f in (fit, exact))
        assert_within(found["log_bf"], truth["log_bf"], found["log_bf_mcse"])
        assert found["log_bf_mcse"] < 0.1 and found["note"] == ""


def test_a_tolerance_buys_longer_chains_where_the_pilots_fail(diabetes, monkeypatch):
    fit, original = (
        sample(*diabetes, draws=50, chains=2, bayes_factors=False),
        bridges.log_probability,
    )

    def long_only(chain, event):
        if chain.size <= model_chain.PILOT:
            raise Unreliable
        return original(chain, event)

    monkeypatch.setattr(bridges, "log_probability", long_only)
    moms.compute_bayes_factors(fit, terms=["BMI"], tolerance=0.1, random_seed=1, progressbar=False)
    row, exact = quiet_summary(fit).loc["BMI"], moms.summary(enumerate_models(*diabetes)).loc["BMI"]
    assert abs(row["log_bf"] - exact["log_bf"]) < 4 * row["log_bf_mcse"] < 0.4
