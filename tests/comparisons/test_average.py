"""Model-averaged draws, from fits whose values say where they came from."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.comparisons.mixing import mix
from pymc_moms.fit.groups import get_group
from tests.checks import assert_mean, round_trip
from tests.fits import fit_with

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def numbered(start, chains=2, draws=100):
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.DataArray(start + np.arange(chains * draws).reshape(chains, draws), coords)


def along(dim, values, labels=None):
    return xr.DataArray(list(values), {dim: labels or range(len(values))}, dim)


def fit(weight=1.0, groups=None, **posterior):
    groups = {
        name: xr.Dataset(each) for name, each in ({"posterior": posterior} | (groups or {})).items()
    }
    return fit_with(np.log(weight), groups=groups)


def pair(ours, theirs):
    """Two fits whose `b` is constant over the draws."""
    zero = 0 * numbered(0)
    return {"one": fit(a=zero, b=zero + ours), "two": fit(a=zero, b=zero + theirs)}


def of_model(averaged, name, variable):
    return averaged.posterior[variable].values[averaged.sample_stats["model"].values == name]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.floats(0, 800), st.integers(1, 300)), min_size=1, max_size=8),
    st.integers(1, 5),
)
def test_each_model_gets_its_share_with_no_repeats(models, chains):
    deficit, available = map(np.array, zip(*models))
    probability = np.exp(deficit.min() - deficit) / np.exp(deficit.min() - deficit).sum()
    model, draw = mix(probability, list(available), chains, np.random.default_rng(chains))
    assert model.size > available.min() - chains
    for k, share in enumerate(probability):
        assert abs((model == k).sum() - share * model.size) <= 1
        assert (np.diff([-1, *draw[model == k], available[k]]) > 0).all()


def test_shares_groups_and_sources(tmp_path):
    ours, theirs, rows = numbered(0.0, 4, 250), numbered(5000.0, 2, 400), along("row", [0, 0])
    observed = {"observed_data": {"y": along("row", [1.0, 2.0])}}

    def predictive(draws):
        return observed | {
            "posterior_predictive": {"y": draws + rows},
            "predictions": {"y": -draws},
        }

    fits = {
        "one": fit(3, predictive(ours), a=ours, own=ours),
        "two": fit(1, predictive(theirs), a=theirs),
    }
    averaged = round_trip(moms.average(fits, random_seed=1), tmp_path)
    a, stats = averaged.posterior["a"].values, averaged.sample_stats
    assert type(moms.average(fits)) is type(fits["one"]) and list(averaged.posterior.data_vars) == [
        "a"
    ]
    assert a.shape == (4, 250) and (a < 5000).sum() == 750 and len(np.unique(a)) == 1000
    from_one = stats["model"].values == "one"
    start, draws = np.where(from_one, 0, 5000), np.where(from_one, 250, 400)
    assert (a == start + stats["source_chain"] * draws + stats["source_draw"]).all()
    assert (averaged.posterior_predictive["y"].values == a[..., None]).all()
    assert (averaged.predictions["y"].values == -a).all()
    assert averaged.observed_data["y"].values.tolist() == [1, 2]
    assert get_group(averaged, "marginal_likelihood") is None
    assert np.array_equal(moms.average(fits, random_seed=1).posterior["a"], a)
    assert (moms.average(fits, [1, 3]).posterior["a"] < 5000).sum() == 500


def test_arviz_finds_independent_draws_well_mixed():
    rng = np.random.default_rng(0)
    fits = {k: fit(a=numbered(0, 4, 500) * 0 + rng.normal(3 * k, 1, (4, 500))) for k in range(3)}
    row = az.summary(moms.average(fits, random_seed=0)).astype(float).loc["a"]
    assert row["r_hat"] <= 1.01 and row["ess_bulk"] > 1000


def test_predictions_from_some_draws_stay_with_them():
    a = numbered(0)
    some = {"posterior_predictive": {"y": a.isel(draw=slice(3, None, 5))}}
    fits = {"one": fit(1, some, a=a), "two": fit(1, {"posterior_predictive": {"y": -a}}, a=-a)}
    averaged = moms.average(fits)
    assert np.array_equal(averaged.posterior["a"], averaged.posterior_predictive["y"])
    assert sorted(of_model(averaged, "one", "a")) == list(range(3, 200, 5))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({}, "`posterior_predictive` is left out.* 'two'"),
        ({"posterior_predictive": {"y": along("sample", [1, 2])}}, "is left out.* 'two'"),
        (
            {"posterior_predictive": {"z": numbered(0)}},
            "left out of `posterior_predictive`, as only",
        ),
        (
            {
                "posterior_predictive": {"y": numbered(0)},
                "observed_data": {"y": along("row", [2, 1])},
            },
            "other orders",
        ),
    ],
)
def test_predictions_are_not_dropped_in_silence(groups, message):
    a = numbered(0)
    ours = {"posterior_predictive": {"y": a}, "observed_data": {"y": along("row", [1, 2])}}
    with pytest.warns(UserWarning, match=message):
        averaged = moms.average({"one": fit(1, ours, a=a), "two": fit(1, groups, a=a)})
    assert get_group(averaged, "posterior_predictive") is None


def test_predictions_for_other_inputs_get_a_warning():
    a = numbered(0)
    groups = [{"predictions": {"y": a}, "predictions_constant_data": {"x": x}} for x in (1, 2)]
    with pytest.warns(UserWarning, match="different values of 'x'"):
        moms.average({k: fit(1, each, a=a) for k, each in enumerate(groups)})


@pytest.mark.parametrize(
    "theirs",
    [
        along("k", [3, 1, 2], list("zxy")) + along("j", [0, 10]),
        along("j", [10, 0], [1, 0]) + along("k", [1, 2, 3], list("xyz")),
        along("b_dim_0", [1, 2, 3]) + along("b_dim_1", [0, 10]),
    ],
)
def test_elements_match_by_label_or_else_by_position(theirs):
    ours = along("k", [1, 2, 3], list("xyz")) + along("j", [0, 10])
    for fits in (pair(ours, theirs), pair(theirs, ours)):
        assert (moms.average(fits).posterior["b"] == ours).sum() == 200 * 6


def test_other_labels_are_refused_unless_filled():
    fits = pair(along("k", [1, 2], list("xy")), along("k", [3, 4], list("zx")))
    with pytest.raises(ValueError, match="labels of 'b' differ between 'one' and 'two'.*'y'"):
        moms.average(fits)
    assert list(moms.average(fits, var_names="a").posterior.data_vars) == ["a"]
    averaged = moms.average(fits, fill={"b": 0.5})
    assert list(averaged.posterior["k"]) == list("xyz")
    assert (of_model(averaged, "one", "b") == [1, 2, 0.5]).all()
    assert (of_model(averaged, "two", "b") == [4, 0.5, 3]).all()


@pytest.mark.parametrize("theirs", [1, along("k", [1, 2, 3])])
def test_another_shape_is_left_out_or_refused(theirs):
    fits = pair(along("k", [1, 2]), theirs)
    with pytest.warns(UserWarning, match=r"'b' has the shape \(2,\) in 'one'"):
        assert list(moms.average(fits).posterior.data_vars) == ["a"]
    for options in ({"var_names": "b"}, {"fill": {"b": 0}}):
        with pytest.raises(ValueError, match="'b' has the shape"):
            moms.average(fits, **options)


def test_an_effect_is_filled_in_the_null_model():
    one = 1 + 0 * numbered(0)
    fits = {"null": fit(3, sigma=one), "effect": fit(1, mu=2.0 * one, sigma=one)}
    table = moms.estimates(moms.average(fits, fill={"mu": 0}))
    assert table.loc["mu", ["mean", "lower", "upper"]].tolist() == [0.5, 0, 2]
    assert moms.average(fits, fill={"mu": np.nan}).posterior["mu"].mean() == 2
    for options, message in (
        ({"var_names": "mu"}, "'mu' is not in 'null'.*fill="),
        ({"var_names": "sigm"}, "Did you mean 'sigma'"),
        ({"var_names": []}, "empty"),
        ({"fill": {"nu": 0}}, "`fill` has 'nu'"),
        ({"fill": 0}, "`fill` must be a dict"),
    ):
        with pytest.raises(ValueError, match=message):
            moms.average(fits, **options)
    with pytest.raises(ValueError, match="share no variable"):
        moms.average({"one": fit(a=one), "two": fit(b=one)})


def test_a_predictor_that_a_regression_lacks_has_the_slope_0(diabetes):
    X, y = diabetes
    fits = {
        name: moms.linear.enumerate_models(X[[name]], y, random_seed=1) for name in ("S3", "S6")
    }
    averaged = moms.average(fits, prior=1 / moms.compare(fits)["bf"], random_seed=1).posterior
    assert_mean(
        averaged["beta"], [moms.estimates(each)["mean"].item() / 2 for each in fits.values()]
    )
    assert (averaged["beta_included"] == (averaged["beta"] != 0)).all()


def test_an_average_is_no_one_models_fit(exact):
    averaged = moms.average({"all": exact.copy()})
    assert all(get_group(averaged, name) is None for name in ("constant_data", "enumeration"))
    with pytest.raises(ValueError, match="nothing to select.*az.summary.*compare"):
        moms.summary(averaged)
