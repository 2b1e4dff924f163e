"""The reference distribution of a marginal likelihood, on densities written in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_moms.evidence.marginal.location_scale import LocationScale
from pymc_moms.evidence.marginal.maps import Affine, Neighbours, Skew, Softplus
from pymc_moms.evidence.marginal.reference import Group, Reference, fit_reference, main_mode

SIZE = 6


def every_map(rng):
    """One map of each kind, fitted to a skewed funnel."""
    x = rng.normal(size=(300, SIZE))
    x[:, 2:] = x[:, 1:2] + np.exp(0.5 * x[:, :1]) * x[:, 2:].cumsum(axis=1) / 2
    score = -x @ np.linalg.inv(np.cov(x.T))
    funnel = LocationScale(x, score, np.arange(2, SIZE), np.array([0]), np.array([1]))
    assert funnel._is_funnel
    return [
        Softplus(np.array([1, 3]), np.array([-1.0, 2.0]), np.array([3.0, -2.0])),
        Affine.candidates(x, score, np.array([0, 2, 5]))[1],
        Neighbours(x, score),
        funnel,
        Skew(np.exp(x / 9) - 1, score),
    ]


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_maps_invert_and_have_the_jacobian_and_score_of_finite_differences(seed):
    rng = np.random.default_rng(seed)
    reference, z, step = Reference(every_map(rng), SIZE), rng.normal(size=(1, SIZE)) / 2, 1e-5
    path, log_density = reference.from_normal(z)
    back, log_density_back = reference.to_normal(path[-1])
    np.testing.assert_allclose(back, z, atol=1e-8)
    np.testing.assert_allclose(log_density_back, log_density)

    up, down = (reference.from_normal(z + side * step * np.eye(SIZE)) for side in (1, -1))
    log_det = np.linalg.slogdet((up[0][-1] - down[0][-1]) / (2 * step))[1]
    np.testing.assert_allclose(log_density, stats.norm.logpdf(z).sum() - log_det, atol=1e-6)
    # The reference's own score, taken to normal coordinates, is that of a standard normal.
    moved = (path[-1] + side * step * np.eye(SIZE) for side in (1, -1))
    score = np.subtract(*(reference.to_normal(each)[1] for each in moved)) / (2 * step)
    np.testing.assert_allclose(reference.score(path, score[None]), -z, atol=1e-4)


def log_weights(draw, log_density, score, groups, count, ends=None):
    """The log of a normalized density over the reference fitted to it, at new draws."""
    x, new = draw(count), draw(500)
    ends = np.full((2, x.shape[1]), np.nan) if ends is None else ends
    reference = fit_reference(x, score(x), lambda rows: log_density(x[rows]), groups, ends)
    return log_density(new) - reference.to_normal(new)[1]


def one_group(size):
    return [Group(np.arange(size), False, False)]


def test_one_far_draw_among_the_held_out_does_not_veto_a_map():
    rng = np.random.default_rng(1)
    normal = stats.multivariate_normal(np.zeros(10), 0.99 + 0.01 * np.eye(10), seed=rng)
    x, new = normal.rvs(400), normal.rvs(100)
    log_density, score = normal.logpdf(x), -x @ np.linalg.inv(normal.cov)
    x[-1, 0] += 30  # As if from a funnel's neck, where the density is high and the maps are poor.
    reference = fit_reference(
        x, score, log_density.__getitem__, one_group(10), np.full((2, 10), np.nan)
    )
    assert np.std(normal.logpdf(new) - reference.to_normal(new)[1]) < 0.01


def test_a_normal_is_fitted_exactly_from_few_draws():
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(40, 60)) * np.geomspace(1e-2, 1e2, 40)[:, None]
    normal = stats.multivariate_normal(rng.normal(size=40), factor @ factor.T, seed=rng)
    precision = np.linalg.inv(normal.cov)
    score = lambda x: (normal.mean - x) @ precision  # noqa: E731
    assert np.abs(log_weights(normal.rvs, normal.logpdf, score, one_group(40), 100)).max() < 1e-5


def test_a_funnel_of_many_effects_is_followed_into_its_neck():
    rng, effects = np.random.default_rng(1), 200

    def draw(count):
        z = rng.normal(size=(count, effects + 1))
        return np.column_stack([z[:, 0], np.exp(z[:, :1]) * z[:, 1:]])

    def log_density(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1])).sum(1)

    def score(x):
        slope = x[:, 1:] * np.exp(-2 * x[:, :1])
        return np.column_stack([(slope * x[:, 1:] - 1).sum(axis=1) - x[:, 0], -slope])

    groups = [Group(np.array([0]), True, False), Group(np.arange(1, effects + 1), False, True)]
    # A normal reference leaves log weights of about 200.
    assert np.median(np.abs(log_weights(draw, log_density, score, groups, 1000))) < 0.5


def test_a_walk_too_long_for_a_dense_matrix_is_fitted_by_its_neighbours():
    rng, size = np.random.default_rng(1), 600

    def steps(x):
        return np.diff(x, prepend=0)

    found = log_weights(
        lambda count: rng.normal(size=(count, size)).cumsum(axis=1),
        lambda x: stats.norm.logpdf(steps(x)).sum(axis=1),
        lambda x: np.diff(steps(x), append=0),
        one_group(size),
        800,
    )
    assert found.std() < 3  # Its 1,200 coefficients, from 600 draws, leave about √2.


@pytest.mark.parametrize("sign", [1, -1])
def test_densities_that_stop_at_an_end(sign):
    rng, ends = np.random.default_rng(1), np.full((2, 50), np.nan)
    ends[int(sign < 0)] = 0.0
    found = log_weights(
        lambda count: sign * np.abs(rng.normal(size=(count, 50))),
        lambda x: stats.halfnorm.logpdf(sign * x).sum(axis=1),
        lambda x: -x,
        one_group(50),
        1000,
        ends,
    )
    assert found.mean() < 2  # The Kullback-Leibler divergence, which is 9.3 for a normal.


def test_the_main_mode_is_the_one_with_most_draws():
    rng = np.random.default_rng(1)
    z, lesser = rng.normal(size=(1000, 3)), rng.random((1000, 1)) < 0.3
    rows = main_mode(np.where(lesser, 30 + 0.1 * z, z), np.where(lesser, -10 * z, -z))
    assert not lesser[rows].any() and len(rows) > 0.98 * (~lesser).sum()
    assert len(main_mode(z, -z)) == len(z)
