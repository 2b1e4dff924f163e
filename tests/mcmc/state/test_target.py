"""A proposal for a few coefficients is decided by the ratio of PyMC's own log density."""

import copy

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.mcmc.state.target import REST, SLABS, evaluate_slabs, try_proposal
from tests.backend.analysis.test_affine import COUNTS, PREDICTORS
from tests.mcmc.chains import chain_of, pymc_log_density

LIKELIHOODS = {
    "normal": lambda eta, other: pm.Normal("y", eta, pt.exp(other[1]), observed=COUNTS),
    "logistic": lambda eta, other: pm.Bernoulli("y", logit_p=eta + other[2], observed=COUNTS > 0),
    "poisson": lambda eta, other: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
    "ordinal": lambda eta, other: pm.OrderedLogistic(
        "y", eta, pt.sort(other[:2]), observed=COUNTS, compute_p=False
    ),
    "two uses": lambda eta, other: pm.StudentT(
        "y", 4, eta, sigma=pt.exp(eta[::-1]), observed=COUNTS
    ),
}


@numba.njit
def propose(target, coefficients, log_ratio, rng):
    evaluate_slabs(target, coefficients)
    return try_proposal(target, coefficients, log_ratio, False, rng)


def check_proposals(predictor, likelihood):
    """At even prior odds the prior over models cancels, so PyMC's ratio is the whole ratio."""
    with pm.Model() as model:
        b, other = moms.SpikeSlab("b", pm.Normal.dist(), shape=24), pm.Normal("other", shape=8)
        LIKELIHOODS[likelihood](PREDICTORS[predictor](b, other), other)
    chain, truth, rng = chain_of(model, False), pymc_log_density(model), np.random.default_rng(1)
    assert chain.density.rest.obstacle is None
    point = {"b": rng.normal(0, 0.2, 24) * (rng.random(24) < 0.5), "other": rng.normal(0, 0.5, 8)}
    target, here = chain.target, truth(point)
    offset = chain.load(point) - here
    for _ in range(20):
        changed, wanted = rng.choice(24, rng.choice([1, 2]), replace=False), rng.random() < 0.5
        proposed = copy.deepcopy(point)
        values = rng.normal(0, 0.2, len(changed)) * (rng.random() < 0.5)
        proposed["b"][changed] = target.proposal[changed] = values
        there = truth(proposed)
        # This Hastings factor puts the acceptance ratio just beside the next uniform number.
        borderline = np.log(copy.deepcopy(rng).random()) - (there - here)
        assert propose(target, changed, borderline + (1e-8 if wanted else -1e-8), rng) == wanted
        point, here = (proposed, there) if wanted else (point, here)
        np.testing.assert_array_equal([target.point, target.trial], [point["b"]] * 2)
        assert target.evaluated[[REST, SLABS]].sum() == pytest.approx(here + offset)


@pytest.mark.parametrize(
    ("predictor", "likelihood"),
    [
        ("dense", "logistic"),
        ("sparse", "poisson"),
        ("matrix", "normal"),
        ("moving knot", "ordinal"),
    ],
)
def test_proposals_follow_pymcs_density(predictor, likelihood):
    check_proposals(predictor, likelihood)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(["dense", "indexed", "scaled", "moving knot", "product"]),
    st.sampled_from(list(LIKELIHOODS)),
)
def test_random_graphs(predictor, likelihood):
    check_proposals(predictor, likelihood)
