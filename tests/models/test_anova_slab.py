"""The ANOVA prior in a PyMC model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_moms as moms
from tests.linear.factorial import oracle
from tests.linear.factorial.test_evidence import anova, small

QUIET = {"progressbar": False, "random_seed": 1, "chains": 2, "cores": 1, "bayes_factors": False}


def test_the_prior_of_the_rows_is_that_of_the_dense_model():
    data, terms = small(3), ["A", "A:B", "B", "x", "A:x", "subject", "A:subject"]
    formula = "y ~ A * B + A * x + (1 + A | subject)"
    model = moms.models.regression(
        formula, data, "gaussian", slab="anova", inclusion=1.0, scale={"B": 2}
    )
    fixed = {
        "beta_g": np.ones(4),
        "u_subject_g": np.ones(2),
        "log_sigma": np.log(3),
        "intercept_standardized": 0.0,
    }
    rows = pm.draw(pm.do(model, fixed)["y"], 3000, random_seed=1, mode="FAST_COMPILE")
    kernel = sum(oracle.kernels(data, terms, ["subject"], {"B": 2})) + np.eye(len(data))
    basis = np.linalg.eigh(np.eye(len(data)) - 1 / len(data))[1][:, 1:]
    white = np.linalg.solve(np.linalg.cholesky(9 * basis.T @ kernel @ basis), basis.T @ rows.T)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5 * np.sqrt(2 / 3000)
    assert stats.kstest((white**2).sum(axis=0), "chi2", [len(white)]).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "data"),
    [("y ~ A * B + G * x", small(5, 12)), ("y ~ A * B + (1 + A + B | subject)", small(5, 12))],
)
def test_a_gaussian_family_agrees_with_linear_anova(formula, data):
    right = anova(formula, data, draws=2000)
    with moms.models.regression(formula, data, slab="anova"):
        fit = moms.sample(6000, **QUIET)
    exact, found = moms.summary(right), moms.summary(fit)
    assert list(found.index) == list(exact.index)
    assert (abs(found["pip"] - exact["pip"]) < 4 * found["mcse"] + 0.002).all()
    ours, theirs = fit.posterior["effect"].values, right.posterior["beta"].values
    np.testing.assert_allclose(ours.mean(axis=(0, 1)), theirs.mean(axis=(0, 1)), atol=0.02)
    cell = data.head(1).assign(x=data["x"].mean())
    at = {name: cell[name].item() for name in right.posterior["cell_mean"].dims[2:]}
    predicted = moms.models.predict(fit, cell, random_effects=False)["mean"].item()
    assert predicted == pytest.approx(right.posterior["cell_mean"].sel(at).mean().item(), abs=0.05)


@pytest.mark.slow
def test_a_logistic_model_treats_levels_alike():
    data = small(0, 25).assign(y=lambda d: d.y > d.y.median())
    tables = []
    for each in (data, data.assign(A=data["A"].map({"a0": "z", "a1": "a", "a2": "m"}))):
        with moms.models.regression("y ~ A + G + (1 | subject)", each, "bernoulli", slab="anova"):
            tables.append(moms.summary(moms.sample(3000, **QUIET)))
    first, second = tables
    assert (abs(first["pip"] - second["pip"]) < 4 * np.hypot(first["mcse"], second["mcse"])).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ A", {"slab": "ANOVA"}, "`slab` must be"),
        ("y ~ A + (1 | subject)", {"priors": {"sd": pm.HalfNormal.dist()}}, "scale="),
        ("y ~ A + (A | subject) + (B | subject)", {}, "'subject' twice"),
        ("y ~ x + I(2 * x)", {}, "linearly dependent"),
    ],
)
def test_errors(formula, options, message):
    with pytest.raises(ValueError, match=message):
        moms.models.regression(formula, small(), **{"slab": "anova"} | options)
