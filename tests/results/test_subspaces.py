"""Whole models that differ in a subspace."""

import itertools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_moms as moms
from pymc_moms.fit.groups import make_fit
from tests.checks import assert_within, round_trip

x, noise = np.random.default_rng(0).normal(size=(2, 50))
WEIGHTS = {"zero": 0.5, "positive": 0.3, "far": 0.2}


@pytest.fixture(scope="module")
def counted():
    """Independent draws, in which b is in with chance 0.75, and `sign` has two elements."""
    with pm.Model() as model:
        moms.Subspaces("sign", {"zero": 0, "one": 1}, [0.2, 0.8], shape=2)
        moms.SpikeSlab("b", pm.Normal.dist(), 0.4)
    rng, dims = np.random.default_rng(0), ("chain", "draw", "element")
    sign = 1 * (rng.random((4, 5000, 2)) < [0.4, 0.7])
    draws = {"sign": (dims, 1.0 * sign), "sign_subspace": (dims, sign)}
    draws["b"] = (dims[:2], 1.0 * (rng.random((4, 5000)) < 0.75))
    records = {each.name: (each.name + "_code", each.get_value()) for each in model.data_vars}
    return make_fit({"posterior": xr.Dataset(draws), "constant_data": xr.Dataset(records)})


def test_top_models_name_the_subspace_of_each_element(counted):
    table = moms.top_models(counted)
    best = table.loc[1]
    assert len(table) == 8 and table["prior"].sum() == pytest.approx(1)
    assert (best["terms"], best["size"]) == ("b + sign[0, zero] + sign[1, one]", 1)
    assert best["prior"] == pytest.approx(0.4 * 0.2 * 0.8)
    assert_within(best["probability"], 0.75 * 0.6 * 0.7, best["mcse"])
    assert moms.top_models(counted, var_names="b")["terms"].tolist() == ["b", "(none)"]
    assert moms.top_models(counted, var_names="sign")["size"].tolist() == [0] * 4
    rows = [each.get_text() for each in moms.plot_top_models(counted).get_yticklabels()]
    assert "sign[1, one]" in rows and "b" in rows


@pytest.mark.parametrize(
    ("model", "against", "expected"),
    [
        (["b"], [], 3 / (0.4 / 0.6)),
        (["sign[0, one]"], ["sign[0, zero]"], (0.4 / 0.6) / 4),
        (["b", "sign[1, one]"], ["sign[1, zero]"], 3 / (0.4 / 0.6) * (0.7 / 0.3) / 4),
    ],
)
def test_an_element_that_is_not_named_is_averaged_over(counted, model, against, expected):
    found = moms.bayes_factor(counted, model, against)
    assert_within(found["log_bf"], np.log(expected), found["log_bf_mcse"])


@pytest.mark.parametrize("model", [["sign[0, one]"], ["sign[0, one]", "sign[0, zero]"]])
def test_both_sides_name_one_subspace(counted, model):
    with pytest.raises(ValueError, match="Name one in each"):
        moms.bayes_factor(counted, model)


def log_evidence(y, inside, subspace):
    """The slope is integrated out exactly, and the level on a grid."""
    grid = np.arange(-4, 4, 0.001) + 0.0005
    density = {
        "positive": np.where((grid > 0) & (grid < 1), 1.0, 0),
        "far": np.where(abs(grid) > 1, stats.norm.pdf(grid) / (2 * stats.norm.sf(1)), 0),
    }
    level, mass = (np.zeros(1), 1.0) if subspace == "zero" else (grid, 0.001 * density[subspace])
    covariance = np.eye(50) + inside * np.outer(x, x)
    heights = stats.multivariate_normal.logpdf(y - level[:, None], cov=covariance)
    return logsumexp(heights, b=mass)


@pytest.mark.slow
def test_sampled_models_agree_with_quadrature():
    with pm.Model():
        sign = moms.Subspaces("sign", {"zero": 0, "positive": pm.Uniform.dist()})
        pm.Normal("y", sign + moms.SpikeSlab("b", pm.Normal.dist()) * x, 1, observed=noise)
        table = moms.top_models(moms.sample(random_seed=1, progressbar=False)).set_index("terms")
    models = list(itertools.product((0, 1), ("zero", "positive")))
    rows = table.loc[["b + " * b + f"sign[{each}]" for b, each in models]]
    exact = softmax([log_evidence(noise, *each) for each in models])
    assert_within(rows["probability"], exact, rows["mcse"])


@pytest.mark.slow
def test_a_bound_is_cured_by_computing_bayes_factors():
    y, pair = 0.7 + 0.8 * x + noise, (["b", "sign[positive]"], ["sign[zero]"])
    with pm.Model():
        sign = moms.Subspaces("sign", {"zero": 0, "positive": pm.Uniform.dist()})
        pm.Normal("y", sign + moms.SpikeSlab("b", pm.Normal.dist()) * x, 1, observed=y)
        fit = moms.sample(random_seed=1, progressbar=False, bayes_factors=False)
        assert "see compute_bayes_factors" in moms.bayes_factor(fit, *pair)["note"]
        fit = moms.compute_bayes_factors(fit, random_seed=1, progressbar=False)
    found = moms.bayes_factor(fit, *pair)
    exact = log_evidence(y, 1, "positive") - log_evidence(y, 0, "zero")
    assert_within(found["log_bf"], exact, found["log_bf_mcse"])


@pytest.mark.slow
def test_models_that_were_never_visited_agree_with_quadrature(tmp_path):
    y = 0.7 + 0.8 * x + noise
    with pm.Model():
        tails = [pm.TruncatedNormal.dist(upper=-1), pm.TruncatedNormal.dist(lower=1)]
        regions = {
            "zero": 0,
            "positive": pm.Uniform.dist(),
            "far": pm.Mixture.dist([0.5] * 2, tails),
        }
        sign = moms.Subspaces("sign", regions, WEIGHTS)
        pm.Normal("y", sign + moms.SpikeSlab("b", pm.Normal.dist()) * x, 1, observed=y)
        fit = moms.sample(random_seed=1, progressbar=False)

    reopened = round_trip(fit, tmp_path)
    found = moms.bayes_factor(reopened, "sign[zero]", "sign[positive]", var_names="sign")
    sums = [logsumexp([log_evidence(y, b, each) for b in (0, 1)]) for each in WEIGHTS]
    assert_within(found["log_bf"], sums[0] - sums[1], found["log_bf_mcse"])

    for pair in itertools.combinations(itertools.product((0, 1), WEIGHTS), 2):
        found = moms.bayes_factor(fit, *(["b"] * b + [f"sign[{each}]"] for b, each in pair))
        exact = log_evidence(y, *pair[0]) - log_evidence(y, *pair[1])
        assert found["log_bf_mcse"] < 0.2
        assert_within(found["log_bf"], exact, found["log_bf_mcse"])
