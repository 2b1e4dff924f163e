"""Which expressions are affine in the coefficients, and which variables act as scales."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse

from pymc_moms.backend.analysis.affine import find_scales, trace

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


@pytest.mark.parametrize("name", PREDICTORS)
def test_what_only_looks_affine_is_not_taken_for_it(name):
    b = pt.vector(shape=(24,))
    predictor = PREDICTORS[name](b, pt.vector(shape=(8,)))
    assert (predictor in trace([predictor], [b]).affine) == (
        name not in ("squared", "product", "thresholded")
    )


def test_scales_are_told_from_locations():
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
