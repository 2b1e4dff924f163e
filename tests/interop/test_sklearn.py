import doctest

import numpy as np
import pytest

import pymc_moms as moms

pytest.importorskip("sklearn")

from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from pymc_moms.sklearn import SpikeSlabRegressor
from tests.linear.test_enumeration import simulate

QUICK = {"draws": 100, "tune": 20, "chains": 1, "random_state": 0}


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    check_estimator(SpikeSlabRegressor(**QUICK))


def test_agrees_with_enumeration(diabetes, exact):
    X, y = diabetes
    regressor, truth = SpikeSlabRegressor(random_state=1).fit(X, y), moms.summary(exact)
    np.testing.assert_allclose(regressor.inclusion_probabilities_, truth["pip"], atol=0.03)
    assert (np.abs(regressor.coef_ - truth["mean"]) < 0.1 * truth["sd"]).all()
    new = X.head(5) * 1.5  # Far enough out for the coefficients' uncertainty to count.
    mean, sd = regressor.predict(new, return_std=True)
    expected = moms.linear.predict(exact, new)
    np.testing.assert_allclose(mean, expected["mean"], atol=4)
    np.testing.assert_allclose(sd, expected["sd"], rtol=0.02)
    assert (sd > 1.05 * regressor.predict(X.head(5), return_std=True)[1]).all()


def test_a_pipeline_in_a_search(diabetes):
    pipeline = make_pipeline(SpikeSlabRegressor(**QUICK), LinearRegression())
    grid = {"spikeslabregressor__max_size": [1, None], "spikeslabregressor__threshold": [0.3]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*diabetes)
    assert search.best_params_["spikeslabregressor__max_size"] is None
    assert {"BMI", "S5"} <= set(search.best_estimator_[0].get_feature_names_out())


def test_the_prior_keeps_its_place_beside_a_constant_feature():
    X, y = simulate(60, 5)
    X = np.column_stack([np.full(60, 0.1), X])
    prior = {"inclusion": [0.5, 0.5, 0.5, 0, 0.5, 0.5], "groups": list("aabcde"), "always": [5]}
    with pytest.warns(UserWarning, match="left out: 'x0'"):
        regressor = SpikeSlabRegressor(**prior, **QUICK).fit(X, y)
    assert regressor.inclusion_probabilities_[[0, 3, 5]].tolist() == [0, 0, 1]
    assert regressor.coef_[1] > 0.3
    with pytest.raises(ValueError, match="`inclusion` has shape"):
        SpikeSlabRegressor([0.5, 0.5]).fit(X[:, 1:], y)


def test_targets_without_noise():
    X = simulate(30, 4)[0]
    with pytest.warns(UserWarning, match="perfect fit"):
        regressor = SpikeSlabRegressor(**QUICK).fit(X, 1 + 2 * X[:, 1])
    np.testing.assert_allclose([regressor.intercept_, *regressor.coef_], [1, 0, 2, 0, 0], atol=1e-4)
    mean, sd = SpikeSlabRegressor().fit(X, np.full(30, 3.0)).predict(X, return_std=True)
    assert (mean == 3).all() and (sd == 0).all()


def test_the_docstrings_example():
    example = doctest.DocTestParser().get_doctest(
        SpikeSlabRegressor.__doc__, {"moms": moms}, "SpikeSlabRegressor", None, 0
    )
    assert doctest.DocTestRunner().run(example) == (0, 3)
