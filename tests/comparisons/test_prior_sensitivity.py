"""Bayes factors under stretched priors, against closed forms and against fitting again."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from pymc_moms.fit.marginal import MarginalLikelihood, describe_data, write_marginal
from tests.checks import assert_within
from tests.linear.test_marginal import estimate, simulate

QUIET = {"progressbar": False, "random_seed": 1}
Y = np.array([0.9, 1.7, -0.3, 1.1, 0.4, 2.0, 0.8, 0.6])


def log_ml(sd):
    """Of unit Normal data around a mean that is Normal(0, sd)."""
    return stats.multivariate_normal.logpdf(Y, cov=np.eye(len(Y)) + sd**2)


def exact_fit(sd, name="mu", error=0.0):
    """Exact draws, with the exact marginal likelihood and a stated error; and the model."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal(name, 0, sd), observed=Y)
    variance = 1 / (len(Y) + sd**-2)
    draws = np.random.default_rng(0).normal(Y.sum() * variance, np.sqrt(variance), (4, 1000))
    fit = make_fit({"posterior": xr.Dataset({name: (("chain", "draw"), draws)})})
    write_marginal(fit, MarginalLikelihood(log_ml(sd), error, describe_data([Y])))
    return fit, model


@pytest.fixture(scope="module")
def three():
    made = {"wide": exact_fit(5), "unit": exact_fit(1), "null": exact_fit(1e-3, "zero", 0.03)}
    return {k: fit for k, (fit, _) in made.items()}, {k: made[k][1] for k in ("wide", "unit")}


def test_the_prior_changes_in_every_model_that_has_it(three):
    fits, models = three
    table = moms.prior_sensitivity(fits, "mu", [0.5, 1, 3], models=models)
    assert table["reliable"].all() and set(table["against"]) == {"unit"}
    sds = {"wide": lambda c: 5 * c, "unit": lambda c: c, "null": lambda c: 1e-3}
    truth = np.array([log_ml(sds[row.model](row.width)) for row in table.itertuples()])
    assert_within(table["log_ml"], truth, table["log_ml_mcse"])
    assert_within(table["log_bf"], truth - table["width"].map(log_ml), table["log_bf_mcse"])
    null = table[table["model"] == "null"].set_index("width")["log_bf_mcse"]
    assert null[1] == pytest.approx(0.03) and 0.03 < null[0.5] < 0.04


def test_a_prior_too_far_off_gives_no_number_and_a_gap_in_the_plot(three):
    fits, models = three
    with pytest.warns(UserWarning, match="width '0.05' in 'unit'"):
        table = moms.prior_sensitivity(fits, "mu", [2, 0.05, 1], models=models)
    lost = table[table["width"] == 0.05].set_index("model")
    assert lost["reliable"].to_dict() == {"unit": False, "wide": True, "null": True}
    assert np.isnan(lost.loc[["wide", "null"], "log_bf"]).all()
    ax = moms.plot_sensitivity(table)
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["wide", "null"]
    shown = table[table["model"] == "null"].sort_values("width")[["width", "log_bf"]]
    np.testing.assert_allclose(ax.containers[1][0].get_xydata(), shown)
    plt.close(ax.figure)


@pytest.mark.slow
def test_a_fit_gets_its_marginal_likelihood_from_models_and_is_cautioned_once(monkeypatch):
    fit, model = exact_fit(1)
    fits = {"unit": make_fit({"posterior": get_group(fit, "posterior")})}
    monkeypatch.setattr(MarginalLikelihood, "cautions", lambda *_: ["Take care."])
    with pytest.warns(UserWarning, match="Take care") as caught:
        table = moms.prior_sensitivity(fits, "mu", 2, models={"unit": model}, **QUIET)
    said = [str(each.message) for each in caught if "Take care" in str(each.message)]
    assert said == ["In the fit 'unit': Take care."]
    assert_within(table["log_ml"], log_ml(2), table["log_ml_mcse"])


def test_mistakes_name_their_cure(three):
    fits, models = three
    for arguments, given, message in [
        (("muu",), models, "Did you mean 'mu'"),
        (("mu",), None, "In the fit 'wide'.*`models`"),
        (("mu",), {"other": None}, "`models` has 'other'"),
        (("mu", [0]), models, "`width` must be a positive"),
        (("mu", []), models, "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            moms.prior_sensitivity(fits, *arguments, models=given)
    with pytest.raises(ValueError, match="nothing to select"):
        moms.prior_sensitivity(fits["unit"], "mu", models=models["unit"])
    with pytest.raises(TypeError, match="prior_sensitivity"):
        moms.sensitivity(fits)


def test_a_potential_in_the_prior_is_refused():
    fit, model = exact_fit(1)
    with model:
        pm.Potential("tilt", -(model["mu"] ** 4))
    write_marginal(fit, MarginalLikelihood(0.0, 0.0, potentials={"tilt": "prior"}))
    with pytest.raises(ValueError, match="'mu'.*'tilt'"):
        moms.prior_sensitivity({"a": fit}, "mu", models={"a": model})


@pytest.mark.parametrize(
    "columns", [3, pytest.param(17, marks=pytest.mark.slow)], ids=["all stored", "some stored"]
)
def test_linear_fits_agree_with_fitting_again(columns):
    X, y = simulate(60, columns)
    fits = {
        "enumerated": moms.linear.enumerate_models(X, y, draws=1),
        "sampled": moms.linear.sample(X, y, draws=400, bayes_factors=False, **QUIET),
    }
    table = moms.prior_sensitivity(fits, "beta", 0.5, **QUIET)
    truth = estimate(moms.linear.enumerate_models(X, y, scale=0.5, draws=1)).log_ml
    assert_within(table["log_ml"], truth, table["log_ml_mcse"])
    with pytest.raises(ValueError, match="'sigma' cannot be varied"):
        moms.prior_sensitivity(fits, "sigma")


@pytest.mark.slow
def test_a_slab_and_its_parent_in_a_sampled_model():
    with pm.Model():
        sd = pm.Data("sd", 1.0)
        centre = pm.Normal("centre", 0, 0.5)
        pm.Normal("y", centre + moms.SpikeSlab("effect", pm.Normal.dist(0, sd)), observed=Y)
        fit = moms.sample(**QUIET)
        pm.set_data({"sd": 100.0})  # The prior is the one that was fitted.
    table = moms.prior_sensitivity({"fit": fit}, "effect", [0.5, 2], **QUIET)
    truth = [np.logaddexp(log_ml(0.5), log_ml(np.hypot(0.5, c))) - np.log(2) for c in (0.5, 2)]
    assert_within(table["log_ml"], truth, table["log_ml_mcse"])

    row = moms.prior_sensitivity(fit, "centre", 0.5).iloc[0]
    log_bf = log_ml(np.hypot(0.25, 1)) - log_ml(0.25)
    assert row["reliable"]
    assert_within(np.log(row["bf"]), log_bf, moms.summary(fit)["log_bf_mcse"].item() + 0.03)
