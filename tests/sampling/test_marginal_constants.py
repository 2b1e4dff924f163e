"""Marginal likelihoods under each of PyMC's transforms and constrained priors, by closed forms.

Each model joins independent blocks, and its answer is the sum of theirs. A block without data adds
0 if its prior is normalized. The smallest constant that could be lost is several times the error.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats
from scipy.special import i0

import pymc_moms as moms
from pymc_moms.compat.versions import PYMC_6
from tests.checks import assert_within

PATH = np.eye(4, k=1) + np.eye(4, k=-1)
Y = np.array([0.3, -1.1, 1.4, 0.2])


def assert_marginal(model, truth, **declarations):
    fit = moms.sample(
        500, tune=400, chains=2, cores=1, model=model, random_seed=1, progressbar=False
    )
    found = moms.marginal_likelihood(fit, random_seed=1, progressbar=False, **declarations)
    assert found["log_ml_mcse"] < 0.05
    assert_within(found["log_ml"], truth, found["log_ml_mcse"])


def counts(name, **options):
    """A Poisson count whose rate is Gamma(3, 2)."""
    pm.Poisson(f"{name}_y", pm.Gamma(name, 3, 2, **options), observed=2)
    return stats.nbinom.logpmf(2, 3, 2 / 3)


def gaussian(latent, covariance):
    """Data that are a Gaussian vector plus standard normal noise."""
    size = len(covariance)
    pm.Normal(f"{latent.name}_y", latent, observed=Y[:size])
    return stats.multivariate_normal.logpdf(Y[:size], cov=covariance + np.eye(size))


@pytest.mark.slow
def test_elementwise_transforms():
    with pm.Model() as model:
        truth = counts("log") + counts("softplus", default_transform=transforms.log_exp_m1)
        pm.Binomial("logodds_y", 9, pm.Beta("logodds", 2, 3), observed=7)
        truth += stats.betabinom.logpmf(7, 9, 2, 3)
        pm.Normal("interval_y", pm.Uniform("interval", -1, 2), observed=0.5)
        truth += np.log(np.diff(stats.norm.cdf([-1.5, 1.5]))[0] / 3)
        pm.VonMises("circular_y", pm.VonMises("circular", 3.0, 4), 5, observed=-3.0)
        truth += np.log(i0(abs(4 * np.exp(3j) + 5 * np.exp(-3j))) / (2 * np.pi * i0(4) * i0(5)))
        # A normal that a transform cuts in half makes the data skew-normal.
        pm.Normal("half_y", pm.Normal("half", transform=transforms.log, initval=1), observed=0.5)
        truth += stats.skewnorm.logpdf(0.5, 1, scale=2**0.5)
        pm.Flat("bounded", transform=transforms.Interval(1, 5), initval=2)
        pm.CustomDist("own", logp=lambda v: -3 * pt.log1p(v), transform=transforms.log, initval=1)
        pm.Truncated("truncated", pm.Exponential.dist(1), 0.5, 2)
    assert_marginal(model, truth)


@pytest.mark.slow
def test_vector_transforms():
    with pm.Model() as model:
        alpha, seen = np.array([1.0, 2.0, 3.0]), [4, 0, 2]
        pm.Multinomial("simplex_y", 6, pm.Dirichlet("simplex", alpha), observed=seen)
        truth = stats.dirichlet_multinomial.logpmf(seen, alpha, 6)
        truth += gaussian(pm.ZeroSumNormal("zerosum", 2, shape=3), 4 * (np.eye(3) - 1 / 3))
        # The gap of an ordered pair of normals is half-normal, with the scale √2.
        pair = pm.Normal("ordered", shape=2, transform=transforms.ordered, initval=[-1, 1])
        pm.Normal("ordered_y", pair[1] - pair[0], observed=1.0)
        truth += stats.skewnorm.logpdf(1.0, 2**0.5, scale=3**0.5)
        pm.Dirichlet("summed", np.full(3, 9), default_transform=transforms.SumTo1())
    assert_marginal(model, truth)


@pytest.mark.long
def test_chained_and_rarer_transforms():
    with pm.Model() as model:
        truth = counts("rate")
        falling = transforms.Ordered(positive=True, ascending=False)
        pm.Normal("falling", [1, 2], transform=falling, initval=[2, 1])
        pm.Beta("chained", 3, 3, shape=3, transform=transforms.ordered, initval=[0.2, 0.5, 0.8])
        pm.Dirichlet("sorted", np.full(3, 4), transform=transforms.ordered, initval=[0.2, 0.5, 0.3])
        pm.ZeroSumNormal("table", n_zerosum_axes=2, shape=(2, 3))
        pm.StickBreakingWeights("sticks", 2.0, 2)
    assert_marginal(model, truth)


@pytest.mark.long
def test_correlations_and_autoregressions():
    laplacian = np.diag(PATH.sum(axis=0)) - PATH
    with pm.Model() as model:
        icar = pm.ICAR("icar", PATH, sigma=2.0, zero_sum_stdev=0.1)
        truth = gaussian(icar, np.linalg.inv(laplacian / 4 + 1 / 0.4**2))
        car = pm.CAR("car", np.zeros(4), PATH, 0.5, 2.0)
        truth += gaussian(car, np.linalg.inv(2 * (laplacian + 0.5 * PATH)))
        pm.LKJCholeskyCov("covariance", n=3, eta=3.0, sd_dist=pm.Gamma.dist(9, 9))
        if PYMC_6:  # In PyMC 5 these need minutes of a C compiler, or cannot be sampled.
            pm.LKJCorr("correlation", n=3, eta=4.0)
            pm.Wishart("wishart", 6, np.eye(2) + 0.5)
    assert_marginal(model, truth)


@pytest.mark.slow
def test_potentials_and_an_improper_prior():
    with pm.Model() as model:
        pm.Potential("data", pm.logp(pm.Normal.dist(pm.Flat("mean"), 2), Y[:2]).sum())
        truth = stats.norm.logpdf(Y[0] - Y[1], scale=8**0.5)
        # Together with the penalty, these have the precision [[4, -3], [-3, 3]].
        first, second = pm.Normal("first"), pm.Flat("second")
        pm.Potential("penalty", -1.5 * (first - second) ** 2)
        truth += gaussian(second, np.array([[4 / 3]]))
    roles = {"data": "likelihood", "penalty": "prior"}
    assert_marginal(model, truth, potentials=roles, improper="mean")
