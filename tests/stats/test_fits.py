"""What the results make of a test's fit, and what the tests refuse."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.stats import contingency, correlation, proportion, ttest
from tests.stats.reading import log_bf

TESTS = {
    "t": partial(ttest, t=2.2, n=(12, 9), alternative="greater"),
    "interval": partial(ttest, t=-0.3, n=40, interval=(-0.2, np.inf)),
    "correlation": partial(correlation, r=0.4, n=25),
    "proportion": partial(proportion, 3, 20, 0.3),
    "table": partial(contingency, [[3, 9, 4], [8, 2, 4]], fixed=None),
}
X = np.array([1.2, 2.4, 1.3, 0.0, 1.0, 4.6])


@pytest.mark.parametrize("name", TESTS)
def test_a_saved_fit_reads_as_a_new_one(name, tmp_path):
    TESTS[name]().to_netcdf(tmp_path / "fit.nc")
    loaded, fit = xr.load_datatree(tmp_path / "fit.nc"), TESTS[name]()
    for result in (moms.summary, moms.estimates, moms.sensitivity):
        pd.testing.assert_frame_equal(result(loaded), result(fit))
    assert moms.report(loaded, "latex") == moms.report(fit, "latex")


@pytest.mark.parametrize("name", TESTS)
def test_the_draws_agree_with_the_exact_results(name):
    fit = TESTS[name]()
    row, (effect, included) = moms.summary(fit).iloc[0], fit.posterior.data_vars.values()
    assert row["pip"] == pytest.approx(row["bf"] / (1 + row["bf"]))
    assert included.values.mean() == pytest.approx(row["pip"], abs=1 / effect.size)
    found = effect.values.mean(), effect.values.std()
    assert found == pytest.approx((row["mean"], row["sd"]), abs=0.01 * row["sd"])
    given = moms.estimates(fit).iloc[0]
    found = effect.values[included.values == 1].mean()
    assert found == pytest.approx(given["mean_if_in"], abs=0.01 * given["sd_if_in"])


@pytest.mark.parametrize("name", TESTS)
def test_sensitivity_is_the_test_under_another_prior(name):
    own, other = {"scale": 0.8}, {"scale": 0.4}
    if name == "table":
        own, other = {"concentration": 2}, {"concentration": 8}
    fit = TESTS[name](**own)
    table = moms.sensitivity(fit, width=0.5)
    shown = ["pip", "bf", "log_bf"]
    np.testing.assert_allclose(table[shown], moms.summary(TESTS[name](**other))[shown])
    assert table.iloc[0][list(other)].to_dict() == other
    row = moms.sensitivity(fit, inclusion=0.2).iloc[0]
    assert row["pip"] / (1 - row["pip"]) == pytest.approx(np.exp(log_bf(fit)) / 4)


def test_a_width_that_the_prior_cannot_have():
    fit = TESTS["table"]()
    with pytest.warns(UserWarning, match="no Bayes factor at `width` 2.*widths up to 1"):
        table = moms.sensitivity(fit, width=[1, 2])
    assert table["reliable"].tolist() == [True, False]
    assert table.loc[1, ["pip", "bf", "log_bf"]].isna().all()
    assert moms.sensitivity(fit)["reliable"].all()


def test_the_report_names_the_test_the_prior_and_the_result():
    text = moms.report(ttest(t=16, n=20, alternative="less"), "html", prob=0.9)
    for words in (
        "one-sample t test (20 values, t(19) = 16.00)",
        "(delta) is below 0 with the null hypothesis that it is 0",
        "Cauchy prior (location 0, scale 0.707)",
        "BF10 = 0.0455 (BF01 = 22.0), which is strong evidence for the null",
        "90% credible interval [-0.",
    ):
        assert words in text
    text = moms.report(TESTS["interval"](), "html")
    assert "is below -0.2 with the null hypothesis that it is at least -0.2" in text
    assert "log BF10 = 6931" in moms.report(proportion(0, 10**7), "html")


def test_other_results_work_or_refuse():
    fit = TESTS["interval"]()
    expected = moms.summary(fit)["log_bf"]
    assert moms.summary(moms.compute_bayes_factors(fit))["log_bf"].equals(expected)
    moms.plot_inclusion(fit), moms.plot_evidence(fit)
    line = moms.plot_sensitivity(fit, "width").containers[0][0]
    assert line.get_xydata()[2].tolist() == pytest.approx([1, expected.iloc[0]])
    plt.close("all")
    for result in (
        moms.top_models,
        moms.indicator_ess,
        moms.plot_means,
        moms.marginal_likelihood,
        lambda fit: moms.compare({"one": fit, "other": fit}),
    ):
        with pytest.raises(ValueError, match="is of a test in moms.stats"):
            result(fit)


@pytest.mark.parametrize("kind", [list, np.ma.masked_invalid, partial(pd.Series, dtype="Float64")])
def test_missing_values_are_dropped_only_on_request(kind):
    x, y = kind(np.r_[X, np.nan, 1]), np.r_[X**2, 2, np.nan]
    for test in (correlation, partial(ttest, paired=True)):
        with pytest.raises(ValueError, match="1 in 'x', 1 in 'y'.*missing=\"drop\""):
            test(x, y)
        with pytest.warns(UserWarning, match="2 of 8 rows were dropped"):
            fit = test(x, y, missing="drop")
        assert log_bf(fit) == pytest.approx(log_bf(test(X, X**2)))
        assert "2 rows were dropped for missing values" in moms.report(fit, "html")
    with pytest.warns(UserWarning, match="1 of 8 rows"):
        fit = ttest(x, y, missing="drop")
    assert log_bf(fit) == pytest.approx(log_bf(ttest([*X, 1], y[:-1])))


def test_one_of_two_samples_may_be_constant_or_single():
    assert log_bf(ttest([1, 3], [5])) == pytest.approx(log_bf(ttest(t=3**0.5, n=(2, 1))))
    assert log_bf(ttest([1, 3], [5, 5])) == pytest.approx(log_bf(ttest(t=3, n=(2, 2))))


def test_a_constant_is_found_despite_rounding():
    rng = np.random.default_rng(1)
    for value, n in zip(rng.lognormal(0, 5, 200), 10 ** rng.uniform(0.5, 5, 200)):
        with pytest.raises(ValueError, match="'x' is constant"):
            ttest(np.full(int(n), value))


def test_the_data_are_left_as_they_were():
    x, y = pd.Series(X, name="a"), pd.Series(X**2)
    correlation(x, y), ttest(x, y, paired=True)
    assert (x.name, y.name) == ("a", None) and (x == X).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ttest(pd.Series([0.1] * 7, name="dose")), "'dose' is constant"),
        (lambda: ttest(X + 0.1, X, paired=True), "'x - y' is constant"),
        (lambda: ttest([1, 1], [2, 2]), "'x', 'y' is constant"),
        (lambda: correlation(X, np.zeros(6)), "'y' is constant"),
        (lambda: correlation(X, X[1:]), "`x` has length 6 and `y` has length 5"),
        (lambda: correlation(pd.Series(X), pd.Series(X)[::-1]), "indexes of `x` and `y`"),
        (lambda: correlation(r=1.2, n=9), "`r` must lie"),
        (lambda: correlation(X, r=0.2), "The call has 'x', 'r'"),
        (lambda: correlation(r=0.2, n=9, interval=(0, 2)), "`interval` must be"),
        (lambda: ttest([1.0]), "'x' must have 2 values"),
        (lambda: ttest([1], [2]), "one value each"),
        (lambda: ttest(X, []), "`y` is empty"),
        (lambda: ttest(X, 0), "`y` must be a column"),
        (lambda: ttest(np.ones((4, 2))), "`x` must be one column"),
        (lambda: ttest([1, 2, np.inf]), "'x' holds 1 infinite"),
        (lambda: ttest(X, list("aabbab")), "'y' is categorical"),
        (lambda: ttest(X, paired=True), "`paired` needs `y`"),
        (lambda: ttest(X, alternative="two.sided"), "`alternative` must be"),
        (lambda: ttest(X, scale="narrow"), "`scale` must be one of"),
        (lambda: ttest(X, scale=0), "`scale` must be a positive"),
        (lambda: ttest(X, interval=(0.1, -0.1)), "`interval` must be"),
        (lambda: ttest(X, interval=(0, np.inf), alternative="greater"), "leaves no room"),
        (lambda: ttest(t=2), "The call has 't'"),
        (lambda: ttest(t=np.nan, n=5), "`t` must be one finite"),
        (lambda: ttest(t=2, n=1), "`n` must be a whole number, 2"),
        (lambda: ttest(t=2, n=5, mu=1), "`mu` is already"),
        (lambda: ttest(t=2, n=(5, 5), paired=True), "`n` must be one number"),
        (lambda: ttest(mean=(1, 2), sd=1, n=(5, 5)), "have 2, 1 and 2 values"),
        (lambda: ttest(mean=1, sd=0, n=5), "`sd` must be positive"),
        (lambda: proportion(-1, 5), "`k` must be a whole number, 0 or more, not -1"),
        (lambda: proportion(6, 5), "`k` is 6"),
        (lambda: proportion(1, 10**11), "the limit is"),
        (lambda: proportion(1, 5, 1), "`p` must lie"),
        (lambda: contingency([[1, 2], [-3, 4]]), "negative count, -3, in row 1, column 0"),
        (lambda: contingency(pd.DataFrame({"a": [1, 2], "b": [0.5, 1]})), "0.5, in row 0.*'b'"),
        (lambda: contingency([[1, 2], [None, 4]]), "missing count"),
        (lambda: contingency({"a": ["u", "v"], "b": [1, 2]}), "only counts.*'a'"),
        (lambda: contingency([1, 2, 3]), "2 or more rows and columns"),
        (lambda: contingency(np.zeros((2, 2))), "sum to 0"),
        (lambda: contingency(np.eye(2), fixed="cols"), "`fixed` must be"),
        (lambda: contingency(np.eye(2), concentration=0.5), "`concentration` must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
