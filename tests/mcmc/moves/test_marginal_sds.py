"""The shared test of `test_moves`, for the moves of a model with selectable SDs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_moms as moms
from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.state import tuning as kinds
from pymc_moms.mcmc.state.whitened import restore_points, whiten_points
from tests.mcmc.moves import test_moves as shared

pytestmark = pytest.mark.slow
GROUP = np.arange(6) % 2
X = np.random.default_rng(4).normal(1, 1, (6, 2))
Y = np.array([2.3, -1.5, 1.2, -2.0, 3.9, 0.5])
HELD = [sweeps.follow_scales, sweeps.hold_sds, sweeps.informed_sweep, sweeps.release_sds]
MOVES = {
    "marginal_sds": ([sweeps.marginal_sds], {}, kinds.JUMP),
    "jump with the SDs held": (HELD, {}, kinds.JUMP),
}


def switched_prior(rng, size):
    beta = (rng.random((size, 2)) < 0.6) * rng.normal(size=(size, 2))
    included = rng.random((2 * size, 2)) < [0.6, 0.4]
    sds = included[included[:, 0] | ~included[:, 1]][:size] * rng.exponential(2, (size, 2))
    share, z = rng.beta(2, 2, (size, 1)), rng.normal(size=(size, 2, 2))
    z[..., 1] = (2 * share - 1) * z[..., 0] + np.sqrt(4 * share * (1 - share)) * z[..., 1]
    # The prior times the likelihood's sigma ** -6 is again log-normal.
    sigma, effects = rng.lognormal(1.0 - 6 * 0.3**2, 0.3, (size, 1)), (sds[:, None] * z)[:, GROUP]
    residuals = Y - beta @ X.T - effects[..., 0] - effects[..., 1] * X[:, 0]
    values = np.hstack([beta, sds, z.reshape(size, 4), np.log(share / (1 - share)), np.log(sigma)])
    return values, np.exp(-0.5 * ((residuals / sigma) ** 2).sum(axis=1))


def switched_model():
    """Selectable slopes, and selectable SDs of a correlated intercept and slope."""
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), 0.6, shape=2)
        sds = moms.SpikeSlab("sds", pm.Exponential.dist(0.5), [0.6, 0.4], requires={1: 0})
        correlation = np.eye(2) + (2 * pm.Beta("share", 2, 2) - 1) * pt.as_tensor(1 - np.eye(2))
        effects = (pm.MvNormal("z", np.zeros(2), correlation, shape=(2, 2)) * sds)[GROUP]
        mean = X @ beta + effects[:, 0] + effects[:, 1] * X[:, 0]
        pm.Normal("y", mean, pm.LogNormal("sigma", 1.0, 0.3), observed=Y)
    return model


@pytest.fixture(scope="module")
def fitted():
    step, starts = shared.prepare(switched_model(), switched_prior)
    assert len(step.learnt.warmup.latent.latent.sds) == 2
    return step, starts


@pytest.fixture
def switched(fitted, request, monkeypatch):
    """With a latent Gaussian as warm-up fitted it, or wrong in its curvature and mean."""
    step, starts = fitted
    if request.node.callspec.params["spoilt"]:
        shared.spoil_latent(step, monkeypatch)
    return step, starts


@pytest.mark.parametrize(("name", "spoilt"), [("marginal_sds", True), (list(MOVES)[1], False)])
def test_move_preserves_the_posterior(name, spoilt, request, monkeypatch):
    monkeypatch.setitem(shared.MOVES, name, MOVES[name])
    monkeypatch.setitem(shared.POSTERIORS, name, "switched")
    shared.test_move_preserves_the_posterior(name, request)


def test_gaussian_effects_are_whitened_exactly_at_any_sds(fitted):
    step, starts = fitted
    step.learnt.warmup.equip(step._chain)
    state, points = step._chain.state, starts.copy()
    parts = state.target, state.latent, state.dynamics, state.hierarchy
    log_jacobians = whiten_points(parts, points, points[:0])
    white = points[:, 4:8]
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(4), atol=0.07)
    np.testing.assert_allclose(restore_points(parts, points), log_jacobians)
    np.testing.assert_allclose(points, starts, atol=1e-9)
