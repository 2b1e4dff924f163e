"""Sums over all the models of a linear fit that did not list them.

Every model's weight is known exactly, so a bridge between the posterior over models and a
normalized `Reference` gives their sum. It needs no model to have been visited twice.
"""

import math

import numpy as np

from pymc_moms.evidence.bridge_sampling import bridge_estimate
from pymc_moms.evidence.estimates import UNKNOWN, DrawIndex, Estimate, log_mean
from pymc_moms.evidence.estimator import Work
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.model_chain import PILOT, ModelChain
from pymc_moms.linear.rare.reference import Reference
from pymc_moms.linear.rare.weights import log_weights
from pymc_moms.linear.samplers.chains import WIDE_FROM, has_full_rank

LEAST_OVERLAP = 10
MOST_DRAWS, MOST_WIDE_DRAWS = 2**18, 2**14
"""No more draws are added to a chain that has so many."""
BATCH = 128
"""Models are weighed in batches, because the work grows as the square of the columns in use."""


def log_total_weight(
    problem: Problem, models: np.ndarray, tolerance: float, rng: np.random.Generator
) -> Estimate:
    """The log sum of prior weight times Bayes factor, from `models` by chain, draw and term."""
    half, terms = (models.shape[1] + 1) // 2, models.shape[2]
    # A reference flatters the draws that it was fitted to, so the bridge takes the others.
    fitted, bridged = models[:, :half].reshape(-1, terms), models[:, half:].reshape(-1, terms)
    most = MOST_WIDE_DRAWS if problem.count >= WIDE_FROM else MOST_DRAWS
    chain = ModelChain(problem, {}, models[-1, -1].copy(), Work(rng), models.mean(axis=(0, 1)))
    while True:
        found = UNKNOWN
        if len(bridged) >= PILOT:
            found = _bridge(problem, Reference(problem.space, fitted), bridged, rng)
        if found.error <= tolerance or chain.size >= most:
            return found
        first = chain.size
        growth = np.clip(1.2 * (found.error / tolerance) ** 2, 2, 8)
        chain.grow(min(first + max(int(growth * len(bridged)), 4 * PILOT), most))
        # More draws improve the reference as well as the bridge.
        new = chain.models(first)
        fitted = np.vstack([fitted, new[: len(new) // 3]])
        bridged = np.vstack([bridged, new[len(new) // 3 :]])


def _bridge(
    problem: Problem, reference: Reference, models: np.ndarray, rng: np.random.Generator
) -> Estimate:
    def log_ratios(batch: np.ndarray) -> np.ndarray:
        return log_weights(problem, batch) - reference.log_probability(batch)

    batches = np.array_split(models, math.ceil(len(models) / BATCH))
    forward = np.concatenate([log_ratios(reference.draw(len(each), rng)) for each in batches])
    backward = -np.concatenate([log_ratios(each) for each in batches])
    start, end = (DrawIndex(object(), np.arange(len(models))) for _ in range(2))
    found, overlap = bridge_estimate(forward, start, backward, end)
    return found if overlap >= LEAST_OVERLAP else UNKNOWN


def log_full_rank_share(problem: Problem, tolerance: float, rng: np.random.Generator) -> Estimate:
    """The log share of the model space's weight that models of full rank have.

    With more columns than rows, the space cannot list every dependent set that the prior excludes.
    """
    space = problem.space
    possible = space.log_odds > -np.inf
    if space.width[possible].sum() < problem.mixing.rows and has_full_rank(problem, possible):
        return Estimate(0.0)
    allowed: list[bool] = []
    while True:
        allowed += [
            has_full_rank(problem, space.draw(rng)) for _ in range(max(len(allowed), BATCH))
        ]
        found = log_mean(np.array(allowed, float), DrawIndex(object(), np.arange(len(allowed))))
        if found.error <= tolerance or len(allowed) >= MOST_WIDE_DRAWS:
            return found
