"""The models that are calibrated. Data are simulated in numpy, apart from the code under test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from scipy.special import expit

from pymc_moms import linear
from pymc_moms.compat.versions import seed_step
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.subspaces import Subspaces
from pymc_moms.results.tables.summary import summary
from pymc_moms.sampling.chains import Job, run_chain
from pymc_moms.sampling.sample import compile_model
from pymc_moms.sampling.step import MoMS

ROWS, COLUMNS, LEVELS = 40, 6, 8
TUNE, DRAWS = 150, 300
SLAB_SD = 0.7
GROUPS, REQUIRES = ["a", "b", "b", "a:b", "a:b", "c"], {"a:b": ["a", "b"]}


class Outcome(NamedTuple):
    """One replication: each coefficient's true value, its draws, and its inclusion probability."""

    truth: np.ndarray
    draws: np.ndarray
    pip: np.ndarray


Replicate = Callable[[np.random.Generator], Outcome]


def _predictors() -> np.ndarray:
    """Correlated with each other and, not being centred, with the intercept."""
    rng = np.random.default_rng(0)
    return 0.7 * rng.normal(size=(ROWS, COLUMNS)) + 0.6 * rng.normal(size=(ROWS, 1)) + 0.3


def linear_sampler(method: str, error: float) -> Replicate:
    """Under the JZS prior. σ's prior is improper but invariant, so β / σ is what is calibrated."""
    X, scale = _predictors(), 0.354
    centred = X - X.mean(axis=0)

    def replicate(rng: np.random.Generator) -> Outcome:
        included, beta = rng.random(COLUMNS) < 0.5, np.zeros(COLUMNS)
        g = ROWS * scale**2 / rng.chisquare(1)
        if included.any():
            chosen = centred[:, included]
            beta[included] = rng.multivariate_normal(
                beta[included], g * np.linalg.inv(chosen.T @ chosen)
            )
        options = {"draws": 2000, "chains": 1, "cores": 1, "random_seed": rng, "progressbar": False}
        y = X @ beta + rng.normal(size=ROWS)
        fit = linear.sample(X, y, method=method, scale=scale, inclusion=expit(error), **options)  # type: ignore[arg-type]
        draws = fit.posterior["beta"].values[0] / fit.posterior["sigma"].values[0, :, None]
        return Outcome(beta, draws, summary(fit)["pip"].to_numpy())

    return replicate


def _draw_beta(kind: str, rng: np.random.Generator) -> np.ndarray:
    included = rng.random(COLUMNS) < 0.5
    while kind == "grouped":
        a, b, both, c = rng.random(4) < 0.5
        included = np.array([a, b, b, both, both, c])
        if not both or (a and b):
            break
    return included * rng.normal(0, SLAB_SD, COLUMNS)


def _declare(kind: str, error: float) -> Any:
    if kind == "subspaces":
        half = pm.HalfNormal.dist(SLAB_SD)
        regions = {"negative": -pm.HalfNormal.dist(SLAB_SD), "zero": 0, "positive": half}
        return Subspaces("beta", regions, [1, 2 * np.exp(-error), 1], shape=COLUMNS)
    space = {"groups": GROUPS, "requires": REQUIRES} if kind == "grouped" else {}
    return SpikeSlab("beta", pm.Normal.dist(0, SLAB_SD), expit(error), shape=COLUMNS, **space)  # type: ignore[arg-type]


def _simulation(
    kind: str, error: float, centred: bool = False
) -> tuple[pm.Model, Callable[[np.random.Generator], np.ndarray]]:
    """A model, and a function that gives it new data and returns the true coefficients."""
    X, level, binary = _predictors(), np.arange(ROWS) % LEVELS, kind in ("logistic", "mixed")
    with pm.Model() as model:
        beta, y = _declare(kind, error), pm.Data("y", np.zeros(ROWS, int if binary else float))
        predictor = pm.Normal("intercept") + X @ beta
        if kind == "mixed":
            sd = pm.HalfNormal("sd")
            effects = pm.Normal("u", 0, sd if centred else 1, shape=LEVELS)
            predictor += (effects if centred else sd * effects)[level]
        if binary:
            pm.Bernoulli("observed", logit_p=predictor, observed=y)
        else:
            pm.Normal("observed", predictor, pm.LogNormal("sigma", 0.3, 0.3), observed=y)

    def simulate(rng: np.random.Generator) -> np.ndarray:
        truth = _draw_beta(kind, rng)
        mean = (
            rng.normal()
            + X @ truth
            + (kind == "mixed") * abs(rng.normal()) * rng.normal(size=LEVELS)[level]
        )
        simulated = (
            rng.binomial(1, expit(mean)) if binary else rng.normal(mean, rng.lognormal(0.3, 0.3))
        )
        y.set_value(simulated.astype(y.dtype))
        return truth

    return model, simulate


def pymc_step(kind: str, proposal: str, error: float) -> Replicate:
    """MoMS beside NUTS. The model is compiled once, and each replication gives it new data."""
    model, simulate = _simulation(kind, error)
    with model:
        others = [rv for rv in model.free_RVs if rv is not model["beta"]]
        step = CompoundStep([MoMS([model["beta"]], proposal=proposal), pm.NUTS(others)])
        start = model.initial_point()

    def replicate(rng: np.random.Generator) -> Outcome:
        truth = simulate(rng)
        seed_step(step, rng, TUNE, DRAWS)
        point, draws = start, []
        with np.errstate(all="ignore"):
            for draw in range(TUNE + DRAWS):
                if draw == TUNE:
                    step.stop_tuning()
                point = step.step(point)[0]
                draws.append(point["beta"])
        kept = np.array(draws[TUNE:])
        return Outcome(truth, kept, (kept != 0).mean(axis=0))

    return replicate


def whole_chain(kind: str, error: float) -> Replicate:
    """A chain of `moms.sample`, likewise compiled once. Its random effects are centred."""
    model, simulate = _simulation(kind, error, centred=True)
    start = model.initial_point()
    density = compile_model(model, start)
    assert not isinstance(density, str), density

    def replicate(rng: np.random.Generator) -> Outcome:
        truth = simulate(rng)
        kept = run_chain(Job(density, start, TUNE + 50, DRAWS, 0.8, rng), ()).points[:, :COLUMNS]
        return Outcome(truth, kept, (kept != 0).mean(axis=0))

    return replicate
