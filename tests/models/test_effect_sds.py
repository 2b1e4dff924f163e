"""Selectable random effects and curves: their terms, their prior, and their results."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.replace import clone_replace
from scipy import stats

import pymc_moms as moms
from pymc_moms.fit.record import read_record
from pymc_moms.models import regression
from pymc_moms.priors.graphs import interpret
from tests.checks import assert_within, quiet_summary, round_trip

RNG, G = np.random.default_rng(0), np.arange(120) % 10
DATA = pd.DataFrame({"x": RNG.uniform(0, 10, 120), "z": RNG.normal(size=120), "g": G})
DATA = DATA.assign(f=RNG.choice(list("abc"), 120), h=np.arange(120) // 60)
TRUTH = np.sin(DATA["x"]) + 0.3 * DATA["x"]
DATA["y"] = TRUTH + RNG.normal(size=10)[G] + RNG.normal(0, 0.3, 120)
QUICK = {"chains": 1, "cores": 1, "bayes_factors": False, "progressbar": False, "random_seed": 1}


def function_of(variables, output):
    """A part of a model's graph, given some of its random variables."""
    inputs = [each.type() for each in variables]
    return interpret(inputs, clone_replace(output, dict(zip(variables, inputs))))


def priors_of(right, **options):
    """Each term's prior inclusion probability."""
    model = regression(f"y ~ {right}", DATA, **{"select_groups": True} | options)
    records = [read_record(v.get_value()) for v in model.data_vars if v.name.endswith("_moms")]
    return {name: p for each in records for name, p in zip(each.space.names, each.prior)}


@pytest.mark.parametrize(
    ("right", "options", "expected"),
    [
        ("(x | g)", {}, {"1 | g": 2 / 3, "x | g": 1 / 3}),
        ("(x + f || g)", {}, {"1 | g": 0.8, "x | g": 0.4, "f | g": 0.4}),
        ("(0 + x | g) + (1 | g/h)", {}, {"x | g": 1 / 3, "1 | g": 2 / 3, "1 | g:h": 0.5}),
        ("(0 + x | g)", {}, {"x | g": 0.5}),
        ("(x * z | g)", {}, {"1 | g": 5 / 6, "x | g": 0.5, "z | g": 0.5, "x:z | g": 1 / 6}),
        ("(x | g)", {"always": "(x|g)"}, {"1 | g": 1, "x | g": 1}),
        ("(1 | g:h)", {"inclusion": {"1|h:g": 0.2}}, {"1 | g:h": 0.2}),
        ("s(x) + (1 | g)", {"never": ["s(x)", "1|g"]}, {"x": 0.5, "s(x)": 0, "1 | g": 0}),
        ("s(x) + (1 | g)", {"inclusion": [0.1, 0.2, 0.3]}, {"x": 0.1, "s(x)": 0.2, "1 | g": 0.3}),
        ("s(x, k=4) + (1 | g)", {"select_groups": False, "always": "x"}, {"x": 1, "s(x)": 0.5}),
        ("(1 | g/h)", {"requires": {"1|g": "1|g:h"}}, {"1 | g": 1 / 3, "1 | g:h": 2 / 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:As in lme4")
def test_the_terms_and_their_prior_probabilities(right, options, expected):
    found = priors_of(right, **options)
    assert list(found) == list(expected) and found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x", {}, "the formula has none"),
        ("(1 | g)", {"select_groups": False}, "pass select_groups=True"),
        ("(x | g) + (z | g)", {}, r"'1 \| g' twice"),
        ("x + (1 | g)", {"always": "z | g"}, r"names 'z \| g', which is no term"),
        ("s(x) + (1 | g)", {"select_groups": False, "never": "1|g"}, "only with select_groups"),
        ("s(x) + (1 | g)", {"requires": {"s(x)": "x"}}, "only terms of one kind"),
        ("x + (1 | g)", {"inclusion": {"x": 0.3}}, r"no probability for '1 \| g'"),
        ("x + (1 | g)", {"inclusion": [0.3]}, "there are 2 terms"),
        ("(1 | g)", {"priors": {"sd": pm.Normal.dist()}}, "positive numbers"),
        ("s(x) + (1 | g)", {"priors": {"curve_sd": pm.HalfFlat.dist()}}, "improper"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(ValueError, match=message):
        priors_of(right, **options)


def test_select_groups_is_no_list_of_groupings():
    with pytest.raises(TypeError, match="name them in `always`"):
        priors_of("(1 | g) + (1 | h)", select_groups=["g"])


def test_a_curve_takes_no_imputed_values():
    with pytest.raises(ValueError, match=r"s\(x\) cannot be used with the missing values of 'x'"):
        regression("y ~ s(x)", DATA.assign(x=DATA["x"].mask(G == 0)), missing="impute")


def test_one_row_for_each_level_draws_a_warning():
    with pytest.warns(UserWarning, match="cannot tell its random intercept from the errors"):
        regression("y ~ (1 | g)", DATA[:10], select_groups=True)


def test_the_correlations_are_lkj_and_a_factor_shares_its_variance():
    model = regression("y ~ (x + f | g) + (0 + z | g)", DATA, select_groups=True)
    size, names = 1000, ["u_g_correlation", "u_g_shares_2"]
    correlations, shares = (interpret([], model[name]) for name in names)
    drawn = np.array([correlations() for _ in range(size)])
    np.testing.assert_allclose(np.einsum("dii->di", drawn), 1)
    assert not drawn[:, 4, :4].any()
    # Under LKJ(2) in four dimensions, every correlation is Beta(3, 3) between -1 and 1.
    for each in drawn[:, *np.tril_indices(4, -1)].T:
        assert stats.kstest(each, stats.beta(3, 3, -1, 2).cdf).pvalue > 1e-4
    given = {model["random_sd"]: np.arange(1.0, 5), model[names[1]]: (share := shares())}
    sds = function_of(list(given), model["u_g_sd"])(*given.values())
    np.testing.assert_allclose(sds, [1, 2, *(3 * np.sqrt(2 * share)), 4])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    model = regression("y ~ s(x) + (1 | g)", DATA, select_groups=True)
    fit = moms.sample(300, tune=200, model=model, **QUICK)
    return round_trip(fit, tmp_path_factory.mktemp("curves"))


def test_the_table_and_the_report_name_the_terms(fitted):
    assert list(quiet_summary(fitted).index) == ["x", "s(x)", "1 | g"]
    text = " ".join(moms.report(fitted).split())
    assert "Each curve (s(x) with 20 knots) was a natural cubic spline" in text
    scale = f"{2.5 * DATA['y'].std(ddof=0):.3g}"
    assert f"included random effects had a half-Cauchy prior (scale {scale})" in text
    assert "Every model had" not in text


def test_predictions_and_the_plot_follow_the_curve(fitted):
    ax = moms.plot_smooth(fitted, "s(x)")
    x, effect = ax.lines[0].get_data()
    title = ax.get_title("right")
    plt.close(ax.figure)
    assert title.endswith("curved 1.00")
    assert np.abs(effect - (np.sin(x) + 0.3 * x - TRUTH.mean())).mean() < 0.1
    predicted = moms.models.predict(fitted, {"x": x}, random_effects=False)["mean"]
    assert np.ptp(predicted - effect) < 1e-9
    assert (moms.models.predict(fitted, DATA)["mean"] - DATA["y"]).std() < 0.35


@pytest.mark.slow
def test_a_cox_models_curve_is_of_the_hazard():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 200)
    model = moms.models.regression(
        "t ~ s(x, k=5)", {"t": rng.exponential(np.exp(-(x**2))), "x": x}, "cox"
    )
    ax = moms.plot_smooth(moms.sample(200, tune=200, model=model, **QUICK), "x")
    grid, effect = ax.lines[0].get_data()
    plt.close(ax.figure)
    assert ax.get_ylabel().startswith("Effect on hazard (log scale)")
    assert np.corrcoef(effect, grid**2)[0, 1] > 0.9


def test_the_plot_names_what_it_lacks(fitted, exact):
    with pytest.raises(ValueError, match=r"only the curves 's\(x\)'"):
        moms.plot_smooth(fitted, "z")
    with pytest.raises(ValueError, match="has no curve"):
        moms.plot_smooth(exact, "BMI")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "right", "options"),
    [
        ("categorical", "s(x, k=5) - x + (z | g)", {}),
        ("gaussian", "s(x, k=5) + (f | g)", {"slab": "anova"}),
        *(
            pytest.param(family, "s(x) + (z + f | g)", options, marks=pytest.mark.long)
            for family in ("student-t", "poisson", "ordinal", "categorical")
            for options in ({}, {"select_groups": False})
        ),
    ],
)
def test_predict_has_the_mean_of_the_model(family, right, options):
    continuous = family in ("gaussian", "student-t")
    data = DATA if continuous else DATA.assign(y=np.digitize(DATA["y"], [1, 2]))
    model = regression(f"y ~ {right}", data, family, **{"select_groups": True} | options)
    fit = moms.sample(50, tune=200, model=model, **QUICK)
    parameters = model["y"].owner.op.dist_params(model["y"].owner)
    mean = function_of(model.free_RVs, parameters[family == "student-t"])
    draws = zip(*(fit.posterior[rv.name].values[0] for rv in model.free_RVs))
    expected = np.mean([mean(*each) for each in draws], axis=0)
    predicted = moms.models.predict(fit, data)
    assert_within(predicted if expected.ndim > 1 else predicted["mean"], expected, 0, 1e-6)
