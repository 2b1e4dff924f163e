"""Credible sets, and selection at a rate of false discoveries."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from benchmarks.fine_mapping import positions, simulate
from pymc_moms.fit.groups import get_group, make_fit
from tests.checks import assert_within
from tests.fits import fit_of

SMALL = {"rows": 60, "blocks": 3, "width": 4, "inclusion": 0.2, "g": 60.0, "neighbours": 0.9}


def enumerated(seed):
    X, y, truth = simulate(np.random.default_rng(seed), **SMALL)
    return moms.linear.enumerate_models(X, y, g=60, inclusion=0.2, progressbar=False), X, truth


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0.8, 0.95]))
def test_sets_against_all_subsets(seed, prob):
    fit, X, _ = enumerated(seed)
    models, correlation = get_group(fit, "models"), np.abs(np.corrcoef(X.T))
    included, weights = models["included"].values != 0, models["probability"].values

    def measures(terms):
        return weights @ included[:, terms].any(axis=1), correlation[np.ix_(terms, terms)].min()

    free = set(range(12))
    for terms, probability, purity in moms.credible_sets(fit, prob).itertuples(index=False):
        terms = positions(terms)
        assert (probability, purity) == pytest.approx(measures(terms))
        assert probability >= prob and purity >= 0.5 and free >= set(terms)
        free -= set(terms)
        # No smaller set would do in its place.
        for smaller in itertools.combinations(free | set(terms), len(terms) - 1):
            assert not smaller or (np.array(measures(list(smaller))) < (prob, 0.5)).any()
    for size in range(1, 5):
        for missed in itertools.combinations(free, size):
            assert (np.array(measures(list(missed))) < (prob, 0.5)).any()


def assert_calibrated(cases, prob, rate):
    hits, stated, false, expected = [], [], [], []
    for fit, truth in cases:
        sets, chosen = moms.credible_sets(fit, prob), moms.select_by_fdr(fit, rate)
        hits += [truth[positions(each)].any() for each in sets["terms"]]
        stated += list(sets["probability"])
        if chosen:
            false.append(1 - truth[positions(chosen)].mean())
            expected.append(1 - moms.summary(fit)["pip"][chosen].mean())
    assert min(stated) >= prob and max(expected) <= rate + 1e-9 and len(false) > 50
    for found, claimed in [(hits, stated), (false, expected)]:
        excess = np.subtract(found, claimed)
        assert_within(excess.mean(), 0, excess.std() / np.sqrt(len(excess)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [80, pytest.param(3000, marks=pytest.mark.long)])
def test_calibration_of_enumerations(count):
    assert_calibrated((enumerated(seed)[::2] for seed in range(count)), 0.7, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "length"),
    [(120, {"draws": 200, "tune": 50}), pytest.param(400, {}, marks=pytest.mark.long)],
)
@pytest.mark.filterwarnings("ignore:Too few changes|The chains disagree")
def test_calibration_of_samples(count, length):
    rng = np.random.default_rng(1)
    options = {"g": 100, "inclusion": 0.03, "chains": 2, "random_seed": rng}
    options |= {"bayes_factors": False, "progressbar": False} | length
    tables = (simulate(rng) for _ in range(count))
    cases = ((moms.linear.sample(X, y, **options), truth) for X, y, truth in tables)
    assert_calibrated(cases, 0.95, 0.05)


def stand_ins():
    """Draws in which exactly one of t0 and t1 is in, and predictors in which they correlate."""
    rng = np.random.default_rng(0)
    first, noise = rng.random((2, 500)) < 0.6, rng.random((2, 500, 2)) < 0.3
    X = rng.normal(size=(50, 4))
    X[:, 1] = 5 - X[:, 0] + 0.3 * X[:, 1]
    return np.dstack([first, ~first, noise]), pd.DataFrame(X, columns=["t0", "t1", "t2", "t3"])


def test_the_predictors_of_a_pymc_model():
    draws, X = stand_ins()
    fit = fit_of(draws)
    with pytest.raises(ValueError, match="Pass them as `X`"):
        moms.credible_sets(fit)
    groups = {name: get_group(fit, name) for name in ("posterior", "constant_data")}
    groups["constant_data"]["X"] = xr.DataArray(X.values, dims=("row", "term"))
    for sets in (
        moms.credible_sets(fit, X=X.values),
        moms.credible_sets(fit, X=X.iloc[:, ::-1].assign(y=1.0)),
        moms.credible_sets(make_fit(groups)),
    ):
        assert sets.values.tolist() == [
            [["t0", "t1"], pytest.approx(1), pytest.approx(-X.corr().iloc[0, 1])]
        ]
    empty = moms.credible_sets(fit, X=X, min_purity=0.999)
    assert empty.empty and list(empty) == ["terms", "probability", "purity"]
    for options, message in [
        ({"X": X.values[:, :3]}, "3 columns"),
        ({"X": X.iloc[:, :3]}, "lacks"),
        ({"X": X, "prob": 95}, "`prob`"),
        ({"X": X, "min_purity": 2}, "`min_purity`"),
    ]:
        with pytest.raises(ValueError, match=message):
            moms.credible_sets(fit, **options)


def test_a_g_prior_keeps_its_predictors():
    X = stand_ins()[1]
    with pm.Model() as model:
        moms.GPrior("beta", X, 1.0, 50)
    columns = model["beta_design"].get_value()
    np.testing.assert_allclose(columns @ columns.T, 49 * X.cov())


def test_groups_and_terms_that_are_always_in():
    draws, X = stand_ins()
    draws[..., 2], draws[..., 3] = draws[..., 0], True
    fit = fit_of(draws, groups={"pair": ["t0", "t2"]}, always="t3")
    centred = (X - X.mean()).values
    [angle] = scipy.linalg.subspace_angles(centred[:, [0, 2]], centred[:, [1]])
    [(terms, _, purity)] = moms.credible_sets(fit, X=X).values
    assert terms == ["pair", "t1"] and purity == pytest.approx(np.cos(angle))
    assert moms.select_by_fdr(fit, 0.3) == []


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0.01, 0.6))
def test_no_larger_set_keeps_the_rate(seed, rate):
    fit = enumerated(seed)[0]
    out, chosen = 1 - moms.summary(fit)["pip"], moms.select_by_fdr(fit, rate)
    assert not chosen or (out[chosen].mean() <= rate and (np.diff(out[chosen]) > -1e-12).all())
    assert all(np.mean(each) > rate for each in itertools.combinations(out, len(chosen) + 1))
