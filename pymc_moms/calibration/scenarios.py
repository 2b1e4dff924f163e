"""The scenarios of simulation-based calibration: a model, a sampler, and data from the prior.

Data are simulated in numpy, apart from the code under test. Everywhere, `error` is the planted
error in the prior log odds of inclusion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.step_methods.compound import CompoundStep
from scipy.special import expit

from pymc_moms import linear
from pymc_moms.compat.versions import seed_step
from pymc_moms.models.formula_regression import regression
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.subspaces import Subspaces
from pymc_moms.results.tables.summary import summary
from pymc_moms.sampling.chains import ChainTask, run_chain
from pymc_moms.sampling.sample import compile_model
from pymc_moms.sampling.step import MoMS

ROWS, COLUMNS, LEVELS = 40, 6, 8
TUNE, DRAWS = 150, 300
SLAB_SD = 0.7
GROUPS, REQUIRES = ["a", "b", "b", "a:b", "a:b", "c"], {"a:b": ["a", "b"]}
FAMILY_TERMS, CATEGORIES, FAMILY_SCALE = 3, 3, 0.5
KNOTS, TRIALS = 8, 4
# The default priors of `regression` are centred on the response, which these cannot be.
_PRIORS = {"intercept": (1.0, 0.5), "alpha": (0.5, 0.5), "shape": (0.0, 0.5)}


class Outcome(NamedTuple):
    """One replication: each coefficient's true value, its draws, and its inclusion probability."""

    truth: np.ndarray
    draws: np.ndarray
    pip: np.ndarray


Replicate = Callable[[np.random.Generator], Outcome]
Simulate = Callable[[np.random.Generator], np.ndarray]
"""A function that gives a compiled model new data, and returns the true coefficients."""


def _predictors(columns: int = COLUMNS) -> np.ndarray:
    """Predictors that are correlated with each other and, not being centred, with the intercept."""
    rng = np.random.default_rng(0)
    return 0.7 * rng.normal(size=(ROWS, columns)) + 0.6 * rng.normal(size=(ROWS, 1)) + 0.3


def _draw_g_prior(
    centred: np.ndarray, included: np.ndarray, g: float, rng: np.random.Generator
) -> np.ndarray:
    slopes, chosen = np.zeros(len(included)), centred[:, included]
    if included.any():
        covariance = g * np.linalg.inv(chosen.T @ chosen)
        slopes[included] = rng.multivariate_normal(slopes[included], covariance)
    return slopes


def linear_sampler(method: str, error: float) -> Replicate:
    """`linear.sample` with JZS. σ's prior is improper but invariant, so β / σ is calibrated."""
    X, scale = _predictors(), 0.354

    def replicate(rng: np.random.Generator) -> Outcome:
        included, g = rng.random(COLUMNS) < 0.5, ROWS * scale**2 / rng.chisquare(1)
        beta = _draw_g_prior(X - X.mean(axis=0), included, g, rng)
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


def _simulation(kind: str, error: float, centred: bool = False) -> tuple[pm.Model, Simulate]:
    """A PyMC regression of this kind, and its simulator. `centred` is for the random effects."""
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
        mean = rng.normal() + X @ truth
        mean += (kind == "mixed") * abs(rng.normal()) * rng.normal(size=LEVELS)[level]
        if binary:
            simulated = rng.binomial(1, expit(mean))
        else:
            simulated = rng.normal(mean, rng.lognormal(0.3, 0.3))
        y.set_value(simulated.astype(y.dtype))
        return truth

    return model, simulate


def pymc_step(kind: str, proposal: str, error: float) -> Replicate:
    """The step method `MoMS` beside PyMC's NUTS, compiled once for all replications."""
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


def _compiled_chain(model: pm.Model, simulate: Simulate, tune: int) -> Replicate:
    """One chain of `moms.sample`, compiled once for all replications."""
    start = model.initial_point()
    density = compile_model(model, start)
    assert not isinstance(density, str), density

    def replicate(rng: np.random.Generator) -> Outcome:
        truth = simulate(rng)
        draws = run_chain(ChainTask(density, start, tune, DRAWS, 0.8, rng), ()).points[
            :, : len(truth)
        ]
        return Outcome(truth, draws, (draws != 0).mean(axis=0))

    return replicate


def whole_chain(kind: str, error: float) -> Replicate:
    """`moms.sample` on a PyMC model, whose random effects are centred."""
    return _compiled_chain(*_simulation(kind, error, centred=True), TUNE + 50)


def _simulate_family(
    family: str, X: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The true coefficients, the response, and which times ended in an event."""
    included, g = rng.random(FAMILY_TERMS) < 0.5, ROWS * FAMILY_SCALE**2
    if family == "categorical":
        slopes = np.array([_draw_g_prior(X, included, g, rng) for _ in range(CATEGORIES)]).T
        utility = (rng.normal(0, 2.5, CATEGORIES) + X @ slopes) / np.sqrt(2)
        chosen = np.argmax(utility + rng.gumbel(size=utility.shape), axis=1)
        return (slopes[:, 1:] - slopes[:, :1]).ravel() / np.sqrt(2), chosen, None
    slopes, level = _draw_g_prior(X, included, g, rng), rng.normal(*_PRIORS["intercept"])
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


def _replaceable_response(model: pm.Model) -> Any:
    """Make a regression's response a shared variable, which each replication can set."""
    y = pytensor.shared(model.rvs_to_values[model["y"]].eval(), shape=(ROWS,))
    model.rvs_to_values[model["y"]] = y
    return y


def regression_family(family: str, error: float) -> Replicate:
    """`moms.sample` on a family of `models.regression`, under its default slab."""
    X = _predictors(FAMILY_TERMS)
    data = pd.DataFrame(X).add_prefix("x")
    data["y"] = np.arange(ROWS) % (2 if family == "probit" else CATEGORIES) + (family == "weibull")
    priors = {} if family == "categorical" else {"intercept": pm.Normal.dist(*_PRIORS["intercept"])}
    if extra := {"zero-inflated-negative-binomial": "alpha", "weibull": "shape"}.get(family):
        priors[extra] = pm.LogNormal.dist(*_PRIORS[extra])
    kind, link = ("bernoulli", family) if family == "probit" else (family, None)
    model = regression(
        "y ~ .", data, kind, link=link, inclusion=expit(error), scale=FAMILY_SCALE, priors=priors
    )
    y = _replaceable_response(model)

    def simulate(rng: np.random.Generator) -> np.ndarray:
        truth, simulated, event = _simulate_family(family, X - X.mean(axis=0), rng)
        y.set_value(simulated.astype(y.dtype))
        if event is not None:
            model["event"].set_value(event.astype(float))
        return truth

    return _compiled_chain(model, simulate, TUNE)


def curve_columns(x: np.ndarray, count: int) -> np.ndarray:
    """A square root of the covariance of s(x) with so many knots, from the kernel |x − x'|³."""
    x = (x - np.mean(x)) / np.std(x)
    knots = np.quantile(np.unique(x), np.linspace(0, 1, count))
    natural, line = np.linalg.svd(np.vander(knots, 2))[0][:, 2:], np.vander(x, 2)
    penalty = np.linalg.cholesky(natural.T @ np.abs(knots[:, None] - knots) ** 3 @ natural)
    columns = np.abs(x[:, None] - knots) ** 3 @ natural @ np.linalg.inv(penalty).T
    columns -= line @ np.linalg.lstsq(line, columns, rcond=None)[0]
    return columns / np.sqrt(np.sum(columns**2) / len(x))


def _simulate_groups(data: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The SDs and the effects of ``(x0 | g) + (1 | g:h)``."""
    x, g, h = (data[name].to_numpy() for name in ("x0", "g", "h"))
    included = np.r_[np.arange(2) < rng.integers(3), rng.integers(2)]
    sds, correlation = included * np.abs(rng.normal(size=3)), 2 * rng.beta(2, 2) - 1
    u = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], LEVELS) * sds[:2]
    nested = sds[2] * rng.normal(size=(LEVELS, 2))[g, h]
    return sds, u[g, 0] + u[g, 1] * (x - x.mean()) / x.std() + nested


def _simulate_curves(data: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The SDs and the effects of ``s(x0) + s(x1) + (1 | g)``, without the straight lines."""
    bases = [curve_columns(data[name].to_numpy(), KNOTS) for name in ("x0", "x1")]
    bases.append(np.eye(LEVELS)[data["g"]])
    sds = (rng.random(3) < 0.5) * np.abs(rng.normal(size=3))
    return sds, sds @ np.array([each @ rng.normal(size=each.shape[1]) for each in bases])


def selectable_sds(kind: str, error: float) -> Replicate:
    """`moms.sample` on Gaussian nested and correlated effects, or on binomial curves."""
    X, rows, curved = _predictors(2), np.arange(ROWS), kind == "curves"
    data = pd.DataFrame(X).add_prefix("x").assign(g=rows % LEVELS, h=rows // LEVELS % 2, y=rows % 3)
    priors = {"intercept": pm.Normal.dist(), "sd": pm.HalfNormal.dist()}
    if curved:
        formula, family = f"y ~ s(x0, k={KNOTS}) + s(x1, k={KNOTS}) + (1 | g)", "binomial"
        priors["curve_sd"] = pm.HalfNormal.dist()
    else:
        formula, family = "y ~ x0 + x1 + (x0 | g) + (1 | g:h)", "gaussian"
        priors["sigma"] = pm.LogNormal.dist(-0.5, 0.5)
    options = {"inclusion": expit(error), "slab": pm.Normal.dist(0, SLAB_SD), "priors": priors}
    options["trials"] = TRIALS if curved else None
    model = regression(formula, data, family, select_groups=True, **options)
    y = _replaceable_response(model)

    def simulate(rng: np.random.Generator) -> np.ndarray:
        slopes = (rng.random(2) < 0.5) * rng.normal(0, SLAB_SD, 2)
        sds, mean = (_simulate_curves if curved else _simulate_groups)(data, rng)
        mean = mean + rng.normal() + (X - X.mean(axis=0)) @ slopes
        noisy = rng.normal(mean, rng.lognormal(-0.5, 0.5))
        y.set_value((rng.binomial(TRIALS, expit(mean)) if curved else noisy).astype(y.dtype))
        return np.r_[slopes, sds]

    return _compiled_chain(model, simulate, TUNE + 50)
