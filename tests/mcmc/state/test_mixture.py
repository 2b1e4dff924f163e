"""The mixture between modes draws from the density that it reports."""

import numba
import numpy as np
from scipy import stats
from scipy.special import logit

from pymc_moms.mcmc.state import mixture as modes
from tests.checks import assert_within

# The first position is 0 or positive, and the second lies between -1 and 3.
MIXTURE = modes.Mixture(
    positions=np.arange(2),
    atoms=np.array([[0.0], [np.nan]]),
    bounds=np.array([[[0, -1], [0, 3]], [[0, -1], [np.inf, 3]]]),
    first=np.array([0, 1, 3]),
    log_mass=np.zeros(3),
    weight=np.array([0.2, 0.5, 0.3]),
    centre=np.array([[0, 0.5], [-1, 0.3], [0.7, -1]]),
    factor=np.array([[[1, 0], [0, 0.4]], [[0.5, 0], [0.3, 0.6]], [[0.2, 0], [-0.4, 0.9]]]),
    step_factor=np.ones(3),
)


@numba.njit
def draw(jumps, count, rng):
    points, log_densities = np.zeros((count, 2)), np.zeros(count)
    for row, point in enumerate(points):
        jumps.work[1, 0], jumps.work[1, 1] = modes.draw_z(rng), modes.draw_z(rng)
        model = modes.place(jumps, modes.pick(jumps.mixture.weight, rng), point)
        log_densities[row] = modes.log_mixture(jumps, model, point)
    return points, log_densities


def test_draws_and_densities_agree_with_scipy():
    jumps = modes.Jumps(MIXTURE, np.zeros(0, int), np.zeros(3), np.zeros((2, 2)), np.zeros(2))
    points, found = draw(jumps, 20_000, np.random.default_rng(0))
    t, off, share = stats.t(modes.DEGREES), points[:, 0] != 0, (points[:, 1] + 1) / 4
    first = np.where(off, points[:, 0], 1.0)
    line, slope = np.c_[np.log(first), logit(share)], first * 4 * share * (1 - share)

    truth = np.where(off, 0, 0.2 * t.pdf((line[:, 1] - 0.5) / 0.4) / 0.4)
    for weight, centre, factor in zip(MIXTURE.weight[1:], MIXTURE.centre[1:], MIXTURE.factor[1:]):
        z = np.linalg.solve(factor, (line - centre).T)
        truth += off * weight * t.pdf(z).prod(axis=0) / np.linalg.det(factor)
    np.testing.assert_allclose(found, np.log(truth / slope), atol=1e-8)

    # Only if the draws have that density does importance sampling find these areas.
    inside = (points[:, 0] < 1) & (np.abs(points[:, 1] - 1) < 0.5)
    weights = np.c_[inside & ~off, inside & (points[:, 0] > 0.2)] * np.exp(-found)[:, None]
    assert_within(weights.mean(axis=0), [1, 0.8], stats.sem(weights))
