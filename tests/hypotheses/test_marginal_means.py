"""`marginal_means` against cell means, least squares and predictions. The data are simulated."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.fit.groups import get_group, make_fit
from tests.checks import assert_within, round_trip


@pytest.fixture(scope="module")
def data():
    """Unequal cells, and a covariate that differs between them."""
    rng, n = np.random.default_rng(1), 400
    a, b = rng.choice(3, n, p=[0.6, 0.3, 0.1]), (rng.random(n) < 0.25).astype(int)
    x = rng.normal(5 + a, 1)
    y = a + 2 * b + a * b + 0.5 * x + rng.normal(size=n)
    return pd.DataFrame({"A": np.array(list("pqr"))[a], "B": b, "x": x, "y": y})


def least_squares(data):
    """The mean of each cell of A and B, at the mean of x."""
    cells = pd.get_dummies(data.A + data.B.astype(str)).to_numpy(float)
    matrix = np.column_stack([cells, data.x - data.x.mean()])
    return np.linalg.lstsq(matrix, data.y, rcond=None)[0][:6].reshape(3, 2)


def with_prior_draws(model):
    """A fit whose posterior is a few draws of the model's variables. It needs no sampler."""
    drawn = pm.sample_prior_predictive(5, model, random_seed=1)
    return make_fit(
        {"posterior": get_group(drawn, "prior"), "constant_data": get_group(drawn, "constant_data")}
    )


def test_an_anova_averages_its_cell_means(data, tmp_path):
    fit = moms.linear.anova("y ~ A * B + x", data, factors=["B"], random_seed=1)
    cells = fit.posterior["cell_mean"].values.reshape(-1, 3, 2)
    table = moms.marginal_means(round_trip(fit, tmp_path), "A", prob=0.8)
    assert list(table.index) == ["p", "q", "r"] and table.index.name == "A"
    np.testing.assert_allclose(table["mean"], cells.mean(axis=(0, 2)))
    np.testing.assert_allclose(table["upper"], np.quantile(cells.mean(axis=2), 0.9, axis=0))
    table = moms.marginal_means(fit, "B:A")
    assert table.loc[("1", "q"), "mean"] == pytest.approx(cells[:, 1, 1].mean())
    assert (np.abs(table["mean"] - least_squares(data).T.ravel()) < table["sd"]).all()


@pytest.mark.parametrize("formula", ["A * B + x", "x + factor(B) * C(A, Sum)", "A:C(B) + x"])
def test_any_coding_gives_the_least_squares_means(data, formula):
    options = {"g": 1e8, "inclusion": 1 - 1e-9, "random_seed": 1}  # The full model, unshrunk.
    fit = moms.linear.enumerate_models(f"y ~ {formula}", data, **options)
    truth = least_squares(data)
    for term, means in {
        "A": truth.mean(axis=1),
        "B": truth.mean(axis=0),
        "A:B": truth.ravel(),
    }.items():
        table = moms.marginal_means(fit, term)
        assert_within(table["mean"], means, table["sd"] / np.sqrt(4000))


@pytest.mark.parametrize("family", ["poisson", "ordinal", "categorical"])
def test_the_cells_of_a_regression_are_its_predictions(data, family):
    counts = data.assign(y=pd.qcut(data.y, 3, labels=False), g=np.arange(len(data)) % 5)
    model = moms.models.regression("y ~ A * B + x + (1 | g)", counts, family, inclusion=0.95)
    fit = with_prior_draws(model)
    grid = pd.DataFrame(itertools.product("pqr", [0, 1], [data.x.mean()]), columns=["A", "B", "x"])
    truth = moms.models.predict(fit, grid, random_effects=False)
    table = moms.marginal_means(fit, ["A", "B"])
    np.testing.assert_allclose(table["mean"], np.ravel(truth.get("mean", truth)))
    if family == "poisson":
        cells, by_a = (moms.marginal_means(fit, t, scale="link")["mean"] for t in ("A:B", "A"))
        np.testing.assert_allclose(by_a, cells.groupby("A").mean())
    elif family == "categorical":
        assert list(moms.marginal_means(fit, "B", scale="link").index[:2]) == [
            ("0", "1"),
            ("0", "2"),
        ]
        with pytest.raises(ValueError, match="several log odds"):
            moms.post_hoc(fit, "A")


def test_means_that_the_model_cannot_give_are_not_given_in_silence(data):
    fit = moms.linear.enumerate_models("y ~ B + I(B * x)", data)
    with pytest.raises(ValueError, match=r"'B' cannot change alone: 'I\(B \* x\)'"):
        moms.marginal_means(fit, "B")
    with pytest.warns(UserWarning, match="empty cells"):
        fit = moms.linear.enumerate_models("y ~ A * C(B)", data.query("A != 'r' or B == 0"))
    with pytest.warns(UserWarning, match="depend on which level"):
        moms.marginal_means(fit, "A")
    with pytest.raises(TypeError, match="`term` must name a factor"):
        moms.marginal_means(fit, 1)
