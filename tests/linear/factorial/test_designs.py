"""How a table becomes a design, what is refused, and what the fit offers."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.fit.record import read_records
from tests.linear.factorial import oracle
from tests.linear.factorial.test_evidence import anova, models, small

WITHIN = {"subject": "subject"}


def slab(fit):
    return vars(read_records(fit)["beta"].slab)


@pytest.mark.parametrize(
    ("formula", "trials", "options", "slopes"),
    [
        ("y ~ G * A * B", 1, {}, ["A", "B"]),
        ("y ~ G * A * B", 2, {}, ["A", "B", "A:B"]),
        ("y ~ A * B", 2, {"random_slopes": False}, []),
        ("y ~ A", 1, {}, ["A"]),
        ("y ~ G", 1, {}, []),
        ("y ~ A * B + subject + subject:A", 1, {"random_slopes": False}, ["A"]),
        ("y ~ A * B + (1 + B | subject)", 1, {}, ["B", "A"]),
        ("y ~ . - trial", 1, {}, ["A", "B"]),
    ],
)
def test_the_subjects_terms(formula, trials, options, slopes):
    data = oracle.repeated(trials=trials).assign(G=lambda d: d.subject % 2 == 0)
    fit = anova(formula, data, **WITHIN, **options)
    assert slab(fit)["random"] == ["subject", *(f"{each}:subject" for each in slopes)]


def test_codes_warn_unless_they_are_declared():
    data = small().assign(dose=lambda d: d.A.str[1].astype(int) + 1)
    with pytest.warns(UserWarning, match=r"'dose' has only the values 1, 2, 3.*factors=\['dose'\]"):
        anova("y ~ dose", data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        anova("y ~ I(dose) + x", data)
        fits = [
            anova("y ~ A", data),
            anova("y ~ factor(dose)", data),
            anova("y ~ dose", data, factors="dose"),
        ]
    assert np.ptp([moms.summary(each)["log_bf"].item() for each in fits]) < 1e-9


def test_numbered_subjects_are_not_a_slope_in_silence():
    with pytest.warns(UserWarning, match="values 0 to 11.*subject='subject'"):
        anova("y ~ A + subject", small(subjects=12))


def test_slopes_are_not_chosen_by_the_switch():
    with pytest.raises(TypeError, match="True or False"):
        anova("y ~ A * B", small(), random_slopes=["A"], **WITHIN)


def test_an_interaction_is_found_in_any_order():
    fit = anova("y ~ A * B", small(), inclusion={"A": 0.5, "B": 0.5, "B:A": 0.2})
    first, second = (
        moms.bayes_factor(fit, ["A", "B", each], against=[]) for each in ("A:B", "B:A")
    )
    assert first["log_bf"] == second["log_bf"]
    assert moms.summary(fit).loc["A:B", "prior"] == pytest.approx(0.2 / 3.4)


def test_an_interaction_without_its_margin_warns():
    with pytest.warns(UserWarning, match="'A:B' is the interaction alone.*'B'"):
        anova("y ~ A / B", small())


def strayed():
    data = small().sort_index()
    data.loc[data.index[data.subject == 3][0], "G"] = "h"
    return data


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ G * A", strayed(), WITHIN, "'G' is a between-subject factor, but subject '3'"),
        ("y ~ A * B", small(), WITHIN | {"within": "A"}, "'B' is a between-subject factor"),
        ("y ~ A + G", small(), WITHIN | {"within": ["A", "G"]}, "no subject has two"),
        ("y ~ A", small(), WITHIN | {"within": "a"}, "Did you mean 'A'"),
        ("y ~ A", small(), {"within": "A"}, "needs `subject`"),
        ("y ~ A", small(), {"subject": "Subject"}, "Did you mean 'subject'"),
        ("y ~ A * B", small().query("B == 'b0'"), {}, "'B' is constant"),
        ("y ~ A + C", small().assign(C=lambda d: d.A + "!"), {}, "cannot identify 'A', 'C'"),
        ("y ~ G * B", small().query("G == 'g' or B == 'b0'"), {}, "cannot identify 'G:B'"),
        ("y ~ x + z", small().assign(z=lambda d: 2 * d.x + 1), {}, "cannot identify 'x', 'z'"),
        ("y ~ A * B", small().query("subject == 0"), {}, "cannot tell 'A:B' from the error"),
        ("y ~ G * A", small().query("subject < 2"), WITHIN, "cannot tell 'subject', 'A:subject'"),
        ("y ~ A", small().assign(subject=range(36)), WITHIN, "'subject' has one row"),
        ("y ~ A + (A * B | subject)", small(), {}, "'A:B:subject' has one row"),
        ("y ~ A + (x | subject)", small(), {}, "no random slope for the covariate 'x'"),
        ("y ~ A * B", pd.concat([small()] * 2), WITHIN, "perfect fit"),
        ("y ~ A + x", small().assign(y=lambda d: 3 * d.x), {}, "perfect fit"),
        ("y ~ A", small().assign(y=0.1), {}, "'y' is constant"),
        ("y ~ A + offset(x)", small(), {}, "no offset"),
        ("y ~ A", small(), {"scale": {"a": 1}}, "`scale` names 'a'"),
        ("y ~ A", small(), {"scale": "wide"}, "`scale` must be a positive"),
        ("y ~ A", small().assign(y=lambda d: d.y.where(d.x > -0.9)), {}, 'missing="drop"'),
    ],
)
def test_errors_name_the_cause(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        anova(formula, data, **options)


def test_scales_by_kind_and_by_term():
    scale = {"fixed": 0.7, "B:A": 0.2, "subject:A": 0.5, "covariates": 1}
    fit = anova("y ~ A * B + x", small(), scale=scale, tolerance=0.1, **WITHIN)
    assert slab(fit)["scales"] == {
        "A": 0.7, "B": 0.7, "A:B": 0.2, "x": 1, "subject": 1, "A:subject": 0.5, "B:subject": 1,
    }  # fmt: skip


def test_covariates_alone_are_the_jzs_regression():
    X, y = moms.datasets.diabetes()
    formula, data = "y ~ AGE + BMI + S3", X.assign(y=y)
    fits = (
        anova(formula, data, draws=1000),
        moms.linear.enumerate_models(formula, data, scale=2**-1.5),
    )
    ours, right = map(moms.summary, fits)
    np.testing.assert_allclose(ours["log_bf"], right["log_bf"], atol=1e-3)
    assert (abs(ours["mean"] - right["mean"]) < 4 * right["sd"] / np.sqrt(4000)).all()


def test_the_prior_over_models():
    free = models(anova("y ~ A * B + G", small(), heredity=False))
    assert len(free) == 16
    some = models(anova("y ~ A * B + G", small(), always="A", never="G"))
    assert list(some.index) == ["A", "A + B", "A + B + A:B"]
    np.testing.assert_allclose(some, free.loc[some.index], atol=2e-5)
    table = moms.summary(anova("y ~ A + B", small(), inclusion={"A": 0.2, "B": 0.9}))
    np.testing.assert_allclose(table["prior"], [0.2, 0.9])


@pytest.fixture(scope="module", params=["enumerate", "sample"])
def fit(request):
    data = small(subjects=20).rename(columns={"G": "a/b"})
    return anova("y ~ B * A + `a/b`", data, draws=500, method=request.param, **WITHIN)


def test_cell_means_follow_strong_effects():
    truth = {"a0": [0, 30], "a1": [50, 10], "a2": [90, 200]}
    data = small(5).assign(
        y=lambda d: d.y / 10 + d.x + [truth[a][b == "b1"] for a, b in zip(d.A, d.B)]
    )
    fit = anova("y ~ B + A + A:B + x", data)
    means = fit.posterior["cell_mean"].mean(("chain", "draw")).transpose("A", "B")
    np.testing.assert_allclose(means.sel(A=list(truth)), list(truth.values()), atol=0.3)
    ax = moms.plot_means(fit, "A", "B")
    lines = [each.lines[0].get_ydata() for each in ax.containers]
    np.testing.assert_allclose(np.array(lines, float).T, means)
    np.testing.assert_allclose(
        np.array(moms.plot_means(fit, "A").containers[0].lines[0].get_ydata(), float),
        means.mean("B"),
    )
    with pytest.raises(ValueError, match="Did you mean 'A'"):
        moms.plot_means(fit, "a")
    plt.close("all")


def test_results_are_by_term(fit):
    names = ["B", "A", "B:A", "a/b"]
    assert list(moms.summary(fit).index) == list(moms.matched_models(fit).index) == names
    assert "A[a2]" in moms.estimates(fit).index
    assert "A[a2]" in moms.report(fit) and "]:A[" not in moms.report(fit)
    assert "Rouder" in moms.report(fit) and "B:A" in moms.report(fit, format="latex")
    assert np.isfinite(moms.bayes_factor(fit, ["A"], against=[])["log_bf_mcse"])
    assert moms.model_size(fit)["posterior"].sum() == pytest.approx(1)
    np.testing.assert_allclose(
        np.diag(moms.joint_inclusion(fit)), moms.summary(fit)["pip"], atol=0.03
    )
    assert set(moms.sensitivity(fit)["term"]) == set(names)
    with pytest.raises(ValueError, match="cell_mean"):
        moms.linear.predict(fit, small())


@pytest.mark.parametrize(
    "plot",
    ["inclusion", "evidence", "coefficients", "top_models", "model_size", "sensitivity", "means"],
)
def test_plots(fit, plot):
    assert getattr(moms, f"plot_{plot}")(fit).has_data()
    plt.close("all")


def test_saving(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    loaded = xr.load_datatree(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(moms.summary(loaded), moms.summary(fit))
    assert loaded["posterior"]["cell_mean"].dims == ("chain", "draw", "B", "A", "a_b")
    assert moms.plot_means(loaded, "a/b").get_xlabel() == "a/b"
    plt.close("all")
