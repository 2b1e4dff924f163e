"""The closed-form gradient of multivariate densities, beside PyTensor's chain rule."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.compiler.function import Compiled
from pymc_moms.backend.gradient import _form, gradient_of
from tests.backend.compiler.comparing import evaluate, reference

ROWS = 37
_rng = np.random.default_rng(0)
TIMES, Y = _rng.uniform(0, 10, (ROWS, 1)), _rng.normal(size=(20, ROWS))


def kernel():
    return pm.HalfNormal("height") * pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))


def covariance():
    return kernel()(TIMES) + pm.HalfNormal("noise") * np.eye(ROWS)


def marginal():
    process = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(pm.Normal("mean")), cov_func=kernel())
    process.marginal_likelihood("y", TIMES, Y[0], sigma=pm.HalfNormal("noise"))


def student_rows():
    nu, mean = pm.Gamma("nu", 2, 0.1), pm.Normal("mean", shape=ROWS)
    pm.MvStudentT("y", nu=nu, mu=mean, scale=covariance(), observed=Y.reshape(2, 10, ROWS))


def latent_and_observed():
    shared = covariance()
    pm.MvNormal("y", pm.MvNormal("f", np.zeros(ROWS), shared), shared, observed=Y[:3])
    pm.Potential("other_use", -shared.sum() / ROWS)


def lower_triangle_only():
    entries = pm.Normal("entries", shape=(3, 3))
    pm.MvNormal("y", np.zeros(3), entries + 4 * np.eye(3), observed=Y[:, :3])


def nested():
    factor = pt.linalg.cholesky(shared := covariance())
    distance = (pt.linalg.solve_triangular(factor, Y[1], lower=True) ** 2).sum()
    pm.MvNormal("y", np.zeros(ROWS), shared * distance / ROWS, observed=Y[0])


@pytest.mark.parametrize(
    "build",
    [
        marginal,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (student_rows, latent_and_observed, lower_triangle_only, nested)
        ),
    ],
)
def test_the_closed_form_is_the_gradient(build):
    with pm.Model() as model:
        build()
    inputs, total = model.value_vars, rewrite_pregrad(model.logp())
    forms = [form for each in ancestors([total]) if (form := _form(each)) is not None]
    assert {form.residual is None for form in forms} == {True, False}
    rng, start = np.random.default_rng(1), model.initial_point()
    point = {v: start[v.name] + rng.normal(0, 0.3, start[v.name].shape) for v in inputs}
    expected = reference(inputs, pytensor.grad(total, inputs))(*point.values())
    compiled = Compiled(inputs, gradient_of(total, inputs))
    found = evaluate(compiled, point, [each.size for each in expected])
    assert compiled.fallback_reason is None
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs.ravel(), rtol=1e-8, atol=1e-8)
