"""A check of `log_ml_mcse`: default fits of one model with many seeds, against the exact answer."""

import itertools
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import gammaln, logsumexp

from pymc_moms.calibration.error_bars import MODELS
from pymc_moms.common.process import filtering_warnings
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.sampling.marginal_likelihood import marginal_likelihood
from pymc_moms.sampling.sample import sample

Case = tuple[pm.Model, float]
"""A model, and its exact log marginal likelihood."""


def _log_integral(log_density: Callable[[float], float]) -> float:
    """The log integral over a positive number, by the trapezoidal rule in its logarithm."""
    grid, step = np.linspace(-18, 7, 501, retstep=True)
    return float(logsumexp([log_density(np.exp(each)) + each for each in grid]) + np.log(step))


def _hierarchical() -> Case:
    """Rubin's (1981) eight schools, centred: a funnel. Given the SD, the data are normal."""
    y, se = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 5), pm.HalfCauchy("sd", 5), shape=8)
        pm.Normal("y", effects, se, observed=y)

    def log_density(sd: float) -> float:
        data = stats.multivariate_normal(cov=np.diag(se**2 + sd**2) + 5**2)
        return data.logpdf(y) + stats.halfcauchy.logpdf(sd, scale=5)

    return model, _log_integral(log_density)


def _skewed() -> Case:
    """Six pairs of gamma waiting times, with one shape. Given that, the rates are conjugate."""
    y = np.random.default_rng(3).gamma(0.7, size=(2, 6))
    with pm.Model() as model:
        pm.Gamma("y", pm.Exponential("shape", 1), pm.Exponential("rate", 1, shape=6), observed=y)

    def log_density(shape: float) -> float:
        rates = gammaln(2 * shape + 1) - (2 * shape + 1) * np.log1p(y.sum(axis=0))
        return rates.sum() + ((shape - 1) * np.log(y) - gammaln(shape)).sum() - shape

    return model, _log_integral(log_density)


def _selection() -> Case:
    """Correlated predictors with normal slabs. Given the model and σ, the data are normal."""
    rng = np.random.default_rng(4)
    X = 0.8 * rng.normal(size=(30, 4)) + 0.6 * rng.normal(size=(30, 1)) + 0.3
    y = X @ [1.0, -0.5, 0.3, 0.0] + rng.normal(size=30)
    with pm.Model() as model:
        mean = pm.Normal("intercept") + X @ SpikeSlab("beta", pm.Normal.dist(), 0.5, shape=4)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)

    spectra = [np.linalg.eigh(1 + X[:, each] @ X[:, each].T) for each in MODELS]
    variances = np.array([values.clip(0) for values, _ in spectra])
    rotated = np.array([y @ vectors for _, vectors in spectra])

    def log_density(sigma: float) -> float:
        by_model = stats.norm.logpdf(rotated, scale=np.sqrt(variances + sigma**2)).sum(axis=1)
        return logsumexp(by_model) - np.log(len(MODELS)) + stats.halfnorm.logpdf(sigma)

    return model, _log_integral(log_density)


def _mixture() -> Case:
    """Three normals whose labels switch. The truth is a sum over every allocation of the data."""
    y, spread = np.array([-4.9, -4.1, -3.6, -0.8, -0.1, 0.4, 1.1, 3.2, 4.0, 4.7]), 4.0
    with pm.Model() as model:
        weights, means = pm.Dirichlet("weights", np.ones(3)), pm.Normal("means", 0, spread, shape=3)
        pm.NormalMixture("y", weights, means, sigma=1.0, observed=y)

    allocations = np.array(list(itertools.product(range(3), repeat=len(y))))
    members = allocations[:, None, :] == np.arange(3)[:, None]
    counts = members.sum(axis=2)
    precision = counts + spread**-2
    by_class = (members @ y) ** 2 / precision - np.log(precision * spread**2)
    log_prior = gammaln(counts + 1).sum(axis=1) + gammaln(3) - gammaln(len(y) + 3)
    return model, logsumexp(log_prior + by_class.sum(axis=1) / 2) + stats.norm.logpdf(y).sum()


CASES: dict[str, Callable[[], Case]] = {
    "marginal-likelihood/hierarchical": _hierarchical,
    "marginal-likelihood/skewed": _skewed,
    "marginal-likelihood/selection": _selection,
    "marginal-likelihood/mixture": _mixture,
}


def replicator(name: str, error: float) -> Callable[[np.random.Generator], dict[str, np.ndarray]]:
    """A function that makes a default fit, and returns the estimate's real ``error`` and ``mcse``.

    The planted `error` is added to the estimate, as a wrong constant in the density would be.
    """
    model, truth = CASES[name]()

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        # The funnel makes some draws diverge, and the error bar must hold all the same.
        with filtering_warnings("ignore", ".*ended in a divergence"):
            fit = sample(
                cores=1, model=model, random_seed=rng, progressbar=False, bayes_factors=False
            )
            log_ml, mcse = marginal_likelihood(fit, random_seed=rng, progressbar=False)
        return {"error": np.array([log_ml + error - truth]), "mcse": np.array([mcse])}

    return replicate
