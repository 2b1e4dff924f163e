"""The coordinates of NUTS: their mass matrix, Jacobian and gradient, against dense algebra."""

from dataclasses import replace

import numba
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.state.dynamics import SD, SHARE, USUAL_SCALE, lay_out, log_density
from tests.mcmc.chains import chain_of

X = np.random.default_rng(0).normal(size=(6, 4))
MODELS = st.lists(st.booleans(), min_size=4, max_size=4).map(np.array)
SEEDS = st.integers(0, 2**32)
DENSE, DIAGONAL = np.r_[4, 8, :4], np.r_[5:8]


@pytest.fixture(scope="module")
def fitted():
    """A point is 4 coefficients, a mean, 3 effects around it, and their log SD."""
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.StudentT.dist(4), shape=4)
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("sd"), shape=3)
        pm.Poisson("y", pm.math.exp(X @ beta + effects[np.arange(6) % 3]), observed=np.arange(6))
    chain = chain_of(model)
    return chain, warmup.start(chain, tune=False)


@numba.njit
def evaluate(target, dynamics, hierarchy, coordinates):
    gradient = np.zeros(lay_out(target, dynamics, hierarchy))
    return log_density(target, dynamics, coordinates, gradient), gradient, target.trial.copy()


def random_metric(learnt, rng, **parts):
    mix, shear = rng.normal(size=(6, 6)), np.zeros((6, 5))
    shear[:, 1:4], shear[2:, 0] = rng.normal(size=(6, 3)), rng.normal(size=4)
    scales = learnt.metric.scales.copy()
    scales[SD] = rng.uniform(0.3, 2, 9)
    precision = mix @ mix.T + np.eye(6)
    return learnt.metric._replace(
        dense=DENSE, diagonal=DIAGONAL, precision=precision, shear=shear, scales=scales, **parts
    )


def derivatives(chain, coordinates, step=1e-5):
    """Of the log density and of the point, by central differences."""
    parts = chain.target, chain.state.dynamics, chain.state.hierarchy
    slopes, columns = [], []
    for shift in step * np.eye(len(coordinates)):
        above, below = (evaluate(*parts, coordinates + side * shift) for side in (1, -1))
        slopes.append((above[0] - below[0]) / (2 * step))
        columns.append((above[2] - below[2]) / (2 * step))
    return np.array(slopes), np.transpose(columns)


@settings(max_examples=20)
@given(st.lists(MODELS, min_size=3, max_size=3), SEEDS)
def test_unit_coordinates_have_the_metrics_covariance_in_every_model(fitted, models, seed):
    (chain, learnt), rng = fitted, np.random.default_rng(seed)
    metric = random_metric(learnt, rng)
    replace(learnt, metric=metric).equip(chain)
    for included in models:  # In turn, since part of the last model's factor is kept.
        chain.go_to(rng.normal(size=9) * np.r_[included, np.ones(5)])
        moving = np.r_[True, True, included]
        directions = np.eye(9)[DENSE[moving]] + np.pad(metric.shear[moving], ((0, 0), (4, 0)))
        truth = directions.T @ np.linalg.solve(metric.precision[moving][:, moving], directions)
        truth[DIAGONAL, DIAGONAL] += metric.scales[SD, DIAGONAL] ** 2
        jacobian = derivatives(chain, np.zeros(moving.sum() + 3))[1]
        np.testing.assert_allclose(jacobian @ jacobian.T, truth, atol=1e-7)


@settings(max_examples=20)
@given(MODELS, SEEDS)
def test_the_density_has_the_jacobian_of_bounds_and_its_own_gradient(fitted, included, seed):
    """With bounded coefficients, and effects that are stretched around their mean."""
    (chain, learnt), rng = fitted, np.random.default_rng(seed)
    breaks = np.array([[-1.1, 1.2], [-1.1, np.inf], [1.2, np.inf], [np.inf, np.inf]])
    anchors = np.where(np.isin(range(9), DIAGONAL), 4, -1)
    metric = random_metric(learnt, rng, breaks=breaks, still=np.arange(9) == 8, anchors=anchors)
    metric.scales[SHARE, DIAGONAL], metric.scales[USUAL_SCALE, DIAGONAL] = 0.6, 1.5
    replace(learnt, metric=metric).equip(chain)
    start = rng.uniform(-1, 1, 9) * np.r_[included, np.ones(5)]
    moving, constants = np.r_[included, np.ones(4, bool), False], []
    for coordinates in rng.normal(0, 0.3, (2, moving.sum())):
        chain.go_to(start)
        slopes, jacobian = derivatives(chain, coordinates)
        parts = chain.target, chain.state.dynamics, chain.state.hierarchy
        found, gradient, point = evaluate(*parts, coordinates)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
        np.testing.assert_array_equal(point[~moving], start[~moving])
        constants.append(found - chain.go_to(point) - np.linalg.slogdet(jacobian[moving])[1])
    assert constants[0] == pytest.approx(constants[1], abs=1e-6)
