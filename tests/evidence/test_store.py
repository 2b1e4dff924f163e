"""The estimator that a fit carries: what happens to it when the fit is saved, copied or cut."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_moms as moms
from pymc_moms.compat.versions import PYMC_6
from pymc_moms.evidence.store import attached_estimator
from pymc_moms.fit.groups import get_group, set_group
from tests.checks import assert_within, round_trip
from tests.evidence.test_bayes_factors import QUICK, orthogonal

Z = np.array([8.0, 7.0])
LOG_BF = 0.5 * Z**2 * 100 / 101 - 0.5 * np.log(101)


def sample(z=Z, **options):
    X, y = orthogonal(z)
    with pm.Model():
        pm.Normal("y", X @ moms.SpikeSlab("beta", pm.Normal.dist(), shape=2), observed=y)
        return moms.sample(**QUICK | options)


@pytest.fixture(scope="module")
def original():
    return sample()


@pytest.fixture
def fit(original):
    return copy.deepcopy(original)


def assert_answers(fit, term):
    found = moms.bayes_factor(fit, f"beta[{term}]")
    assert found["log_bf_mcse"] < 0.1
    assert_within(found["log_bf"], LOG_BF[term], found["log_bf_mcse"])


def assert_declines(fit, term):
    found = moms.bayes_factor(fit, f"beta[{term}]")
    assert np.isnan(found["log_bf_mcse"]) and "compute_bayes_factors" in found["note"]


@pytest.mark.parametrize("way", ["netcdf", "pickle"])
def test_a_saved_fit_keeps_its_answers_and_not_its_estimator(fit, way, tmp_path):
    assert_answers(fit, 0)
    saved = round_trip(fit, tmp_path) if way == "netcdf" else pickle.loads(pickle.dumps(fit))
    assert attached_estimator(saved) is None and not get_group(saved, "bayes_factors").attrs
    assert_answers(saved, 0)
    assert_declines(saved, 1)
    assert_answers(fit, 1)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda fit: fit.copy()])
def test_a_copy_answers_without_changing_the_original(fit, duplicate):
    assert_answers(duplicate(fit), 0)
    assert "comparisons" not in get_group(fit, "bayes_factors")


def joined(fit):
    """Not by `az.concat`, which refuses a fit that has any group without draws."""

    def twice(group):
        return xr.concat([group, group], "draw") if "draw" in group.dims else group

    return fit.map_over_datasets(twice) if PYMC_6 else fit.map(twice)


@pytest.mark.parametrize(
    "change",
    [lambda fit: fit.sel(chain=[1]), lambda fit: fit.isel(draw=slice(100, None, 2)), joined],
    ids=["sel", "isel", "concat"],
)
def test_a_fit_with_other_draws_answers_rightly_or_not_at_all(fit, change):
    changed = change(fit)
    (assert_declines if attached_estimator(changed) is None else assert_answers)(changed, 1)


def test_an_estimator_does_not_serve_another_model(fit):
    other = sample([9.0, 12.0], bayes_factors=False)
    set_group(other, "bayes_factors", get_group(fit, "bayes_factors"))
    assert_declines(other, 1)


@pytest.mark.parametrize("kind", ["pymc", "linear", "anova"])
def test_the_estimator_dies_with_the_fit(kind, diabetes):
    options = {"draws": 100, "random_seed": 1, "progressbar": False}
    if kind == "pymc":
        fit = sample()
    elif kind == "linear":
        fit = moms.linear.sample(*diabetes, **options)
        moms.bayes_factor(fit, "AGE")
        moms.inclusion_bayes_factor(fit, ["BMI", "S5"])
    else:
        data = diabetes[0].assign(y=diabetes[1])
        fit = moms.linear.anova("y ~ SEX + BMI", data, factors=["SEX"], method="sample", **options)
    estimator = weakref.ref(attached_estimator(fit))
    del fit
    gc.collect()
    assert estimator() is None
