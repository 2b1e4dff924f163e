"""The Bayes factor of every model of an ANOVA, and independent draws from the posterior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_moms.common.checks import warn
from pymc_moms.common.tasks import Workers, progress
from pymc_moms.linear.factorial import balanced, importance
from pymc_moms.linear.factorial.conditional import DesignSums
from pymc_moms.linear.factorial.proposal import fit_proposal
from pymc_moms.space.model_space import ModelSpace

MOST_MODELS = 2**16
TOLERANCE, PREFERRED_ERROR = 0.01, 2e-4
SPARE_SECONDS = 0.5
"""About how long all models together may take to get from TOLERANCE to PREFERRED_ERROR."""
SMALL_DESIGN = 3000
"""With evaluations of so few nanoseconds, and at most 16 models, ten times that is allowed."""


class Enumeration(NamedTuple):
    """Each model's terms, log Bayes factor and its error, and posterior probability."""

    models: np.ndarray
    log_bf: np.ndarray
    error: np.ndarray
    probability: np.ndarray


class ModelDraws(NamedTuple):
    """Posterior draws of the model, as a row of flags, and of its log g's."""

    models: np.ndarray
    log_g: np.ndarray


def list_models(space: ModelSpace) -> np.ndarray | None:
    """Every allowed model, as a row of flags; or None if there are more than MOST_MODELS."""
    models, largest = space.always[None], np.flatnonzero(np.isfinite(space.size_weight))[-1]
    for t in parents_first(space):
        grown = models[models[:, space.parents[t]].all(axis=1) & (models.sum(axis=1) < largest)]
        grown[:, t] = True
        if len(models := np.vstack([models, grown])) > MOST_MODELS:
            return None
    return models


def parents_first(space: ModelSpace) -> list[int]:
    """The free terms, each after those that it requires."""
    return sorted(np.flatnonzero(space.free).tolist(), key=lambda t: len(space.ancestors[t]))


def seconds_per_model(design: DesignSums) -> float:
    """A forecast of importance sampling's time. It uses no clock, so a seed fixes the result."""
    return 2e-3 + 1e-9 * (design.cost + 50 * design.g_count) * (700 + 6 * design.g_count)


def by_quadrature(
    quadrature: balanced.Quadrature,
    space: ModelSpace,
    models: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Enumeration, ModelDraws]:
    """Weigh the models of an orthogonal design, and draw from the posterior."""
    log_bf = quadrature.log_bayes_factors(models)
    # The intercept alone is the reference.
    integrated = np.asarray(models.any(axis=1) | (len(quadrature.tables) > 1))
    log_bf, error = log_bf * integrated + 0.0, balanced.ERROR * integrated
    found = Enumeration(models, log_bf, error, softmax(space.log_weight(models) + log_bf))
    chosen = models[rng.choice(len(models), draws, p=found.probability)]
    return found, ModelDraws(chosen, quadrature.draw_log_g(chosen, rng))


def by_importance(
    design: DesignSums,
    space: ModelSpace,
    models: np.ndarray,
    tolerance: float | None,
    draws: int,
    pool: Workers,
    progressbar: bool,
    rng: np.random.Generator,
) -> tuple[Enumeration, ModelDraws]:
    """Weigh the models of any design one by one, in parallel, and draw from the posterior."""
    start = fit_proposal(design, np.ones(models.shape[1], bool)).centre
    spare = 1e9 * SPARE_SECONDS / len(models) / (design.cost + 100 * design.g_count)
    is_small = design.cost < SMALL_DESIGN and len(models) <= 16
    aim = importance.Accuracy(TOLERANCE, PREFERRED_ERROR, spare * (10 if is_small else 1))
    aim = aim if tolerance is None else importance.Accuracy(tolerance, tolerance, 0)
    seconds = seconds_per_model(design)

    def for_each(title: str, function: Callable, tasks: list[tuple]) -> list:
        step, found = math.ceil(0.25 / seconds), []
        batches = [tasks[first : first + step] for first in range(0, len(tasks), step)]
        work = ((function, design, *each) for each in zip(batches, rng.spawn(len(batches))))
        with progress(title, len(tasks), progressbar and seconds * len(tasks) > 2) as advance:
            for results in pool.map(_run_batch, work):
                found += results
                advance(len(results))
        return found

    results = for_each("Integrating", importance.integrate, [(m, start, aim) for m in models])
    log_bf, error, centres = map(np.array, zip(*results))
    found = Enumeration(models, log_bf, error, softmax(space.log_weight(models) + log_bf))
    counts = rng.multinomial(draws, found.probability)
    tasks = [(models[m], centres[m], counts[m]) for m in np.flatnonzero(counts)]
    log_g = np.vstack(for_each("Drawing", importance.draw_log_g, tasks))
    if missed := int((error > aim.tolerance).sum()):
        warn(
            f"The error of {missed} of the log Bayes factors is above `tolerance` after the most "
            f"work allowed: the largest is {error.max():.2g}. The tables show each one's."
        )
    order = rng.permutation(draws)
    return found, ModelDraws(np.repeat(models, counts, axis=0)[order], log_g[order])


def _run_batch(
    function: Callable, design: DesignSums, tasks: list[tuple], rng: np.random.Generator
) -> list:
    return [function(design, *task, rng) for task in tasks]
