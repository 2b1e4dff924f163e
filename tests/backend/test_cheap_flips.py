"""The short cut through the affine predictor gives what the full density gives."""

import numba
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.backend.analysis.affine import find_scales, trace
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.target import price_slabs, settle_proposal, try_proposal

RNG = np.random.default_rng(0)
X = RNG.normal(size=(48, 24))
SPARSE = scipy.sparse.random(48, 24, 0.1, format="csr", random_state=0)
COUNTS = RNG.integers(0, 3, 48)

PREDICTORS = {
    "dense": lambda b, other: X @ b,
    "sparse": lambda b, other: pytensor.sparse.structured_dot(
        pytensor.sparse.as_sparse_variable(SPARSE), b[:, None]
    )[:, 0],
    "matrix": lambda b, other: (other.reshape((4, 2)) @ b.reshape((12, 2)).T).ravel(),
    "indexed": lambda b, other: b[np.arange(48) % 24] * X[:, 0] + other[np.arange(48) % 8],
    "scaled": lambda b, other: pt.exp(other[0]) * (X[:, :12] @ b[:12]) + X[:, 12:] @ b[12:],
    "moving knot": lambda b, other: pt.maximum(X - other[0], 0) @ b,
    "squared": lambda b, other: X @ (b * b),
    "product": lambda b, other: (X @ b) * (X[::-1] @ b),
    "thresholded": lambda b, other: X @ pt.switch(b > 0.1, b, 0),
}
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
def propose(target, one, keep):
    price_slabs(target, one)
    log_ratio = try_proposal(target, one)
    settle_proposal(target, one, keep)
    return log_ratio


def compare(predictor, likelihood):
    """Returns the share of the predictor's entries that a flip touches, on average."""
    with pm.Model() as model:
        b, other = moms.SpikeSlab("b", pm.Normal.dist(), shape=24), pm.Normal("other", shape=8)
        LIKELIHOODS[likelihood](PREDICTORS[predictor](b, other), other)
    density, rng = moms.MoMS(proposal="random-walk", model=model)._density, np.random.default_rng(1)
    cheap, full = (Chain(density, model.initial_point()) for _ in range(2))
    assert density.rest.obstacle is None
    for _ in range(3):
        point = {
            "b": rng.normal(0, 0.2, 24) * (rng.random(24) < 0.5),
            "other": rng.normal(0, 0.5, 8),
        }
        cheap.load(point), full.load(point)
        targets = cheap.with_predictor(), full.target
        assert len(targets[0].predictor.function) > 0
        for _ in range(30):
            changed, keep = (
                rng.choice(24, rng.choice([1, 1, 1, 2]), replace=False),
                rng.random() < 0.5,
            )
            for target in targets:
                target.proposal[changed] = 0.0 if keep and changed[0] % 2 else 0.01 * changed
            assert propose(targets[0], changed, keep) == pytest.approx(
                propose(targets[1], changed, keep), abs=1e-8
            )
    return len(targets[0].predictor.rows) / 24 / len(targets[0].predictor.values)


@pytest.mark.parametrize(
    ("predictor", "likelihood", "share"),
    [
        ("dense", "logistic", 1),
        ("sparse", "poisson", 0.1),
        ("matrix", "normal", 1 / 12),
        ("moving knot", "ordinal", None),
    ],
)
def test_a_flip_touches_only_its_rows(predictor, likelihood, share):
    touched = compare(predictor, likelihood)
    assert share is None or touched == pytest.approx(share, rel=0.02)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(["dense", "indexed", "scaled", "moving knot", "product"]),
    st.sampled_from(list(LIKELIHOODS)),
)
def test_random_graphs(predictor, likelihood):
    compare(predictor, likelihood)


@pytest.mark.parametrize("name", PREDICTORS)
def test_what_only_looks_affine_is_not_taken_for_it(name):
    b = pt.vector(shape=(24,))
    predictor = PREDICTORS[name](b, pt.vector(shape=(8,)))
    assert (predictor in trace([predictor], [b]).affine) == (
        name not in ("squared", "product", "thresholded")
    )


def test_scales_are_held_and_locations_carried():
    with pm.Model() as model:
        b, sd, cuts = (
            pm.Normal("b", shape=24),
            pm.HalfNormal("sd"),
            pm.Normal("cuts", [0, 1], transform=pm.distributions.transforms.ordered),
        )
        effects = sd * pm.Normal("raw", shape=48) + pm.Normal(
            "centred", pm.Normal("mean"), pt.exp(pm.Normal("log_sd")), shape=48
        )
        pm.OrderedLogistic(
            "y",
            X @ b + effects + pm.Uniform("bounded", -9, 9),
            cuts,
            observed=COUNTS,
            compute_p=False,
        )
    scales = find_scales(model.logp(sum=False), model.value_vars[:1], model.value_vars[1:])
    assert {each.name for each in scales} == {"sd_log__", "log_sd"}
