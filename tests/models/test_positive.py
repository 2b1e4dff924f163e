"""The gamma and log-normal families, against SciPy and R. The data are those of test_families."""

import numpy as np
import pytest
from scipy import stats

from pymc_moms.models import predict, regression
from tests.checks import assert_agrees_with_r
from tests.models.test_cox import WIDE, sample
from tests.models.test_families import BIRTHS, LUNG, anywhere, evaluate, g_prior, one_draw, signal


def test_the_gamma_family_and_its_priors():
    model, y = regression("y ~ u + v", LUNG, "gamma"), LUNG["y"].values
    beta, level, log_shape, log_g = np.array([[-0.01, 0.2]]), 5.6, 0.7, 4.0
    point = {"beta": beta[0], "intercept_centred": level, "log_shape": log_shape}
    mean, shape = np.exp(level + signal(LUNG, beta)[0]), np.exp(log_shape)
    expected = stats.gamma.logpdf(y, shape, scale=mean / shape).sum() + np.log(0.25)
    expected += g_prior(LUNG, beta, np.exp(log_g) / len(y) / shape)
    expected += stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=len(y) / 2) + log_g
    expected += stats.norm.logpdf([level, log_shape], [np.log(y.mean()), 0], [2.5, 5]).sum()
    point["beta_g_log__"] = log_g
    assert evaluate(model, [model.logp()], point)[0] == pytest.approx(expected)
    np.testing.assert_allclose(predict(one_draw(model, point), LUNG)["mean"], mean)


def test_the_lognormal_family_is_the_gaussian_on_logarithms():
    one, other = regression("y ~ u + v", LUNG, "lognormal"), regression("log(y) ~ u + v", LUNG)
    found, expected = (evaluate(m, [m.logp()], anywhere(other))[0] for m in (one, other))
    assert found + np.log(LUNG["y"]).sum() == pytest.approx(expected)


def test_censored_lognormal_times():
    model = regression("Surv(y, status) ~ u + v", LUNG, "log-normal")
    fit = one_draw(model, point := anywhere(model))
    level, beta, sigma = (fit.posterior[n].values[0, 0] for n in ("intercept", "beta", "sigma"))
    law = stats.lognorm(sigma, scale=np.exp(level + LUNG[["u", "v"]].values @ beta))
    expected = np.where(LUNG["status"] == 2, law.logpdf(LUNG["y"]), law.logsf(LUNG["y"])).sum()
    assert evaluate(model, [model.observedlogp], point)[0] == pytest.approx(expected)
    np.testing.assert_allclose(predict(fit, LUNG)["mean"], law.mean())
    np.testing.assert_allclose(predict(fit, LUNG, times=[0, 200]).T, law.sf([[0], [200]]))


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_an_error_names_the_response(family):
    with pytest.raises(ValueError, match=f"'y' does not fit the {family} family.*row 56 holds 0"):
        regression("y ~ u", LUNG.assign(y=LUNG["y"] - 5), family)


@pytest.mark.slow
def test_wide_slabs_agree_with_glm():
    """glm(bwt ~ lwt + smoke, Gamma("log"), birthwt), with the dispersion of MASS's gamma.shape."""
    fit = sample(regression("weight ~ u + v", BIRTHS, "gamma", **WIDE))
    estimate, error = [7.8356229, 0.001435725, -0.0928291], [0.08399765, 0.00061492, 0.0384231]
    assert_agrees_with_r(fit, estimate, error, ("intercept", "beta"))
    found = predict(fit, BIRTHS)
    assert 0.9 < BIRTHS["weight"].between(found["lower"], found["upper"]).mean() < 0.99


@pytest.mark.slow
def test_wide_slabs_agree_with_survreg():
    """survreg(Surv(time, status) ~ age + sex, cancer, dist = "lognormal")."""
    fit = sample(regression("Surv(y, status) ~ u + v", LUNG, "lognormal", **WIDE))
    estimate, error = [6.40798855, -0.02335646, 0.51925367], [0.5929274, 0.00838824, 0.15515224]
    assert_agrees_with_r(fit, estimate, error, ("intercept", "beta"))
    ends = predict(fit, LUNG.head(1)).iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(predict(fit, LUNG.head(1), times=ends), [[0.975, 0.025]], atol=0.01)
