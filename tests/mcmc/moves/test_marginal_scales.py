"""The shared test of `test_moves`, for the moves on coupled effects and on a slab's unknown end."""

import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.state import tuning as kinds
from pymc_moms.mcmc.state.latent import CENTRES, POWER, POWERS
from tests.mcmc.moves import test_moves as shared

TIMES = np.arange(8)
X = np.random.default_rng(4).normal(1, 1, (8, 2))
Y = np.array([0.3, -0.5, 1.2, 2.0, 0.9, 2.5, 1.8, 3.1])
MOVES = {
    "marginal_scales": ("coupled", [sweeps.marginal_scales], {}, None),
    "sparse nuts": ("coupled", [sweeps.follow_scales, sweeps.nuts], {}, kinds.HAMILTONIAN),
    "jump with a shear that follows the scales": (
        "coupled",
        [sweeps.follow_scales, sweeps.informed_sweep],
        {},
        kinds.JUMP,
    ),
    "nuts between unknown ends": ("bounded", [sweeps.nuts], {}, kinds.HAMILTONIAN),
    "interweave unknown ends": ("bounded", [sweeps.interweave], {}, None),
}


def coupled_prior(rng, size):
    beta = (rng.random((size, 2)) < 0.6) * rng.normal(size=(size, 2))
    drift, start, z = (
        rng.normal(size=(size, 1)),
        rng.normal(size=(size, 1)),
        rng.normal(size=(size, 8)),
    )
    sd, step = np.abs(rng.normal(0, 0.5, (2, size, 1)))
    steps = drift + 0.3 * beta[:, :1] + sd * rng.standard_t(6, (size, 2))
    walk = np.hstack([start, steps]).cumsum(axis=1)
    # The prior times the likelihood's sigma ** -8 is again log-normal.
    sigma = rng.lognormal(1.2 - 8 * 0.3**2, 0.3, (size, 1))
    residuals = Y - beta @ X.T - walk[:, TIMES // 3] - step * 2 * z.cumsum(axis=1)
    values = np.hstack([beta, drift, walk, 2 * z, np.log(np.hstack([sd, step, sigma]))])
    return values, np.exp(-0.5 * ((residuals / sigma) ** 2).sum(axis=1))


def coupled_model():
    """A centred walk whose steps are not Normal and have an unknown mean, and a non-centred one."""
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), 0.6, shape=2)
        drift, sd, step = pm.Normal("drift"), pm.HalfNormal("sd", 0.5), pm.HalfNormal("step", 0.5)
        steps = pm.StudentT.dist(6, mu=drift + 0.3 * beta[0], sigma=sd)
        walk = pm.RandomWalk("walk", init_dist=pm.Normal.dist(), innovation_dist=steps, steps=2)
        mean = X @ beta + walk[TIMES // 3] + step * pm.Normal("z", 0, 2, shape=8).cumsum()
        pm.Normal("y", mean, pm.LogNormal("sigma", 1.2, 0.3), observed=Y)
    return model


def bounded_prior(rng, size):
    low, width, factor = rng.exponential(1, (3, size, 1))
    values = rng.random((size, 5)) * np.hstack([width, width, np.ones((size, 3))])
    values[:, :2] -= low
    values[:, 2] = low[:, 0] - rng.exponential(1, size)
    values *= rng.random((size, 5)) < 0.7
    residuals = 1.0 - values[:, :3].sum(axis=1, keepdims=True) - factor * values[:, 3:]
    scales = np.log(np.hstack([low, width, factor]))
    return np.hstack([values, scales]), np.exp(-0.5 * (residuals**2).sum(axis=1))


def bounded_model():
    """Slabs with two unknown ends, with one, and with known ends that an unknown multiplies."""
    with pm.Model() as model:
        low, width = pm.Exponential("low", 1), pm.Exponential("width", 1)
        both = moms.SpikeSlab("both", pm.Uniform.dist(-low, width - low), 0.7, shape=2)
        below = pm.Truncated.dist(pm.Laplace.dist(low, 1), upper=low)
        one = moms.SpikeSlab("one", below, 0.7)
        share = moms.SpikeSlab("share", pm.Uniform.dist(), 0.7, shape=2)
        pm.Normal("y", both.sum() + one + pm.Exponential("factor", 1) * share, observed=np.ones(2))
    return model


@pytest.fixture(scope="module")
def fitted():
    step, starts = shared.prepare(coupled_model(), coupled_prior)
    latent = step.learnt.warmup.latent
    assert len(latent.whitening.differences) == 7 and latent.latent.numbers[POWER] < -1
    return step, starts


@pytest.fixture
def coupled(fitted, request, monkeypatch):
    """With a latent Gaussian as warm-up fitted it, or wrong in its curvature, mean and shape."""
    step, starts = fitted
    if request.node.callspec.params["spoilt"]:
        shape = step.learnt.warmup.latent.latent.shape.copy()
        shape[POWERS], shape[CENTRES] = [-0.7, 0.8, 0.3], 0.2
        shared.spoil_latent(step, monkeypatch, shape=shape)
    return step, starts


@pytest.fixture(scope="module")
def bounded():
    step, starts = shared.prepare(bounded_model(), bounded_prior)
    metric = step.learnt.warmup.metric
    assert len(step._density.levels) == 3 and (metric.ends >= 0).sum() == 5
    assert metric.still[5:7].all()  # Or the ends would move during a trajectory.
    return step, starts


@pytest.mark.parametrize(
    ("name", "spoilt"), [*((name, False) for name in MOVES), ("marginal_scales", True)]
)
def test_move_preserves_the_posterior(name, spoilt, request, monkeypatch):
    posterior, *move = MOVES[name]
    monkeypatch.setitem(shared.MOVES, name, move)
    monkeypatch.setitem(shared.POSTERIORS, name, posterior)
    shared.test_move_preserves_the_posterior(name, request)
