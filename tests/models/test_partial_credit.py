import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import log_softmax

import pymc_moms as moms
from benchmarks import workloads
from pymc_moms.models import partial_credit
from pymc_moms.priors.graphs import interpret
from tests.checks import QUIET

LOADINGS = np.array(
    [[1.5, 0], [0, 1.5], [1.2, 0], [-1.2, 0], [0, 1.2], [0, -1.2], [1.0, 1.0], [0, 1.0]]
)


def simulated(people=250):
    rng = np.random.default_rng(0)
    logits = (rng.normal(size=(people, 2)) @ LOADINGS.T)[..., None] * np.arange(4) - [
        0,
        -0.5,
        -0.5,
        0,
    ]
    return pd.DataFrame(np.argmax(logits + rng.gumbel(size=logits.shape), axis=2)).add_prefix("q")


@pytest.mark.parametrize("select", [True, False])
def test_density_is_the_papers(select):
    """With a 1-based item, a skipped category, a missing answer and named anchors."""
    answers = pd.DataFrame({"p": [0, 1, 1, 0], "q": [1, 2, 4, np.nan], "r": [2, 0, 1, 1]})
    model, rng = (
        partial_credit(answers, 2, anchors=["r", "p"], select=select),
        np.random.default_rng(0),
    )
    loadings, theta, thresholds = (
        np.array([[0.3, 1.1], [-0.4, 0.6], [1.4, 0]]),
        rng.normal(size=(4, 2)),
        rng.normal(size=6),
    )
    free, anchors = np.array([0.3, -0.4, 0.6]), np.array([1.1, 1.4])
    expected = sum(stats.norm.logpdf(each).sum() for each in (theta, thresholds, free))
    expected += stats.invgamma.logpdf(anchors, 31 / 3, scale=140 / 9).sum() + select * 3 * np.log(
        0.5
    )
    for item, own, steps in zip(
        (answers - answers.min()).T.values, loadings, np.split(thresholds, [1, 4])
    ):
        chances = log_softmax(
            np.outer(theta @ own, np.arange(len(steps) + 1)) - np.r_[0, steps], axis=1
        )
        expected += sum(row[int(k)] for row, k in zip(chances, item) if not np.isnan(k))
    point = (
        {"loadings": loadings}
        if select
        else {"free_loadings": free, "anchor_loadings_log__": np.log(anchors)}
    )
    assert interpret(model.value_vars, model.logp(jacobian=False))(
        theta=theta, thresholds=thresholds, **point
    ) == pytest.approx(expected)


@pytest.mark.slow
def test_sparse_loadings_are_recovered_even_from_a_flipped_start():
    model = partial_credit(simulated(), 2)
    start = model.initial_point()
    start["theta"] = start["theta"] * [-1, 1]
    fit = pm.sample(300, tune=300, chains=1, initvals=start, random_seed=1, model=model, **QUIET)
    table = moms.summary(fit)
    np.testing.assert_array_equal(table["pip"] > 0.5, LOADINGS.ravel() != 0)
    assert (abs(table["mean"] - LOADINGS.ravel()) <= 4 * table["sd"]).all()
    predicted = pm.sample_posterior_predictive(fit, model=model, random_seed=1, progressbar=False)
    np.testing.assert_allclose(
        predicted.posterior_predictive["responses"].values.mean(axis=(0, 1, 2)),
        simulated().mean(),
        atol=0.1,
    )
    assert pm.compute_log_likelihood(fit, model=model, progressbar=False).log_likelihood[
        "responses"
    ].shape == (1, 300, 250, 8)


@pytest.mark.long
def test_bfi_converges():
    """The recovery of sparse loadings, above, is the short form."""
    fit = pm.sample(
        2000, chains=4, random_seed=1, model=partial_credit(workloads.bfi(), 3), **QUIET
    )
    assert moms.summary(fit)["r_hat"].max() < 1.02
    assert np.nanmax(az.rhat(fit, var_names="loadings")["loadings"]) < 1.02


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"q3": 1.5}, {}, "'q3' has the fractional answer"),
        ({"q4": 2}, {}, "'q4' was answered alike"),
        ({"q5": [99] + [0, 1] * 9 + [2]}, {}, "'q5'.*code for a missing answer"),
        ({}, {"anchors": ["q1", "q11"]}, "`anchors`.*'q11'"),
        ({}, {"anchors": ["q1"]}, "2 different items"),
    ],
)
def test_bad_responses(change, options, message):
    with pytest.raises(ValueError, match=message):
        partial_credit(simulated(20).assign(**change), 2, **options)
