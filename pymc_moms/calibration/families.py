"""The families of `models.regression` under their default slab, in the compiled chain."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from scipy.special import expit

from pymc_moms.calibration.scenarios import DRAWS, ROWS, TUNE, Outcome, Replicate
from pymc_moms.models.formula_regression import regression
from pymc_moms.sampling.chains import Job, run_chain
from pymc_moms.sampling.sample import compile_model

FAMILIES = (
    "categorical",
    "zero-inflated-poisson",
    "zero-inflated-negative-binomial",
    "weibull",
    "probit",
)
TERMS, CATEGORIES, SCALE = 3, 3, 0.5
# The defaults are centred on the response, which a prior to simulate from cannot be.
_PRIORS = {"intercept": (1.0, 0.5), "alpha": (0.5, 0.5), "shape": (0.0, 0.5)}


def _build(family: str, X: np.ndarray, error: float) -> pm.Model:
    data = pd.DataFrame(X).add_prefix("x")
    data["y"] = np.arange(ROWS) % (2 if family == "probit" else CATEGORIES) + (family == "weibull")
    priors = {} if family == "categorical" else {"intercept": pm.Normal.dist(*_PRIORS["intercept"])}
    if extra := {"zero-inflated-negative-binomial": "alpha", "weibull": "shape"}.get(family):
        priors[extra] = pm.LogNormal.dist(*_PRIORS[extra])
    kind, link = ("bernoulli", family) if family == "probit" else (family, None)
    return regression(
        "y ~ .", data, kind, link=link, inclusion=expit(error), scale=SCALE, priors=priors
    )


def _draw_slopes(X: np.ndarray, included: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    slopes = np.zeros(TERMS)
    if included.any():
        covariance = ROWS * SCALE**2 * np.linalg.inv(X[:, included].T @ X[:, included])
        slopes[included] = rng.multivariate_normal(slopes[included], covariance)
    return slopes


def _simulate(
    family: str, X: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The true coefficients, the response, and which times ended in an event."""
    included = rng.random(TERMS) < 0.5
    if family == "categorical":
        slopes = np.array([_draw_slopes(X, included, rng) for _ in range(CATEGORIES)]).T
        utility = (rng.normal(0, 2.5, CATEGORIES) + X @ slopes) / np.sqrt(2)
        chosen = np.argmax(utility + rng.gumbel(size=utility.shape), axis=1)
        return (slopes[:, 1:] - slopes[:, :1]).ravel() / np.sqrt(2), chosen, None
    slopes, level = _draw_slopes(X, included, rng), rng.normal(*_PRIORS["intercept"])
    if family == "probit":
        return slopes, level + X @ slopes + rng.normal(size=ROWS) > 0, None
    if family == "weibull":
        shape, end = rng.lognormal(*_PRIORS["shape"]), rng.exponential(6, ROWS)
        time = np.exp(level + X @ slopes / shape) * rng.weibull(shape, ROWS)
        return slopes / shape, np.minimum(time, end), time < end
    mean = np.exp(level + X @ slopes)
    if family == "zero-inflated-negative-binomial":
        alpha = rng.lognormal(*_PRIORS["alpha"])
        mean = rng.gamma(alpha, mean / alpha)
    return slopes, rng.poisson(mean) * (rng.random(ROWS) < rng.random()), None


def regression_family(family: str, error: float) -> Replicate:
    """The model is compiled once, and each replication gives it new data."""
    rng = np.random.default_rng(0)
    X = 0.7 * rng.normal(size=(ROWS, TERMS)) + 0.6 * rng.normal(size=(ROWS, 1)) + 0.3
    model = _build(family, X, error)
    y = pytensor.shared(model.rvs_to_values[model["y"]].eval(), shape=(ROWS,))
    model.rvs_to_values[model["y"]], start = y, model.initial_point()
    density = compile_model(model, start)
    assert not isinstance(density, str)

    def replicate(rng: np.random.Generator) -> Outcome:
        truth, simulated, event = _simulate(family, X - X.mean(axis=0), rng)
        y.set_value(simulated.astype(y.dtype))
        if event is not None:
            model["event"].set_value(event.astype(float))
        draws = run_chain(Job(density, start, TUNE, DRAWS, 0.8, rng), ()).points[:, : len(truth)]
        return Outcome(truth, draws, (draws != 0).mean(axis=0))

    return replicate
