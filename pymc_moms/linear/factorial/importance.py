"""The Bayes factor of one ANOVA model in any design, by integrating over its g's.

The general method is importance sampling on Sobol points, whose error is the spread between random
digital shifts of them (randomized quasi-Monte Carlo).
"""

import functools
import math
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pymc_moms.common.tasks import keep_going
from pymc_moms.linear.factorial.blocks import Blocks
from pymc_moms.linear.factorial.conditional import evaluate, log_bayes_factor
from pymc_moms.linear.factorial.lattice import integrate_on_grid
from pymc_moms.linear.factorial.proposal import Proposal, fit_proposal

REPLICATES = 16
WIDE_ONE_IN = 16
"""For so many points from the proposal's grid, one comes from its wide part."""
MOST_POINTS = 2**22
BATCH = 2**10
BITS = 30


class Aim(NamedTuple):
    """The error to reach at any cost (`tolerance`), and within so many `points` (`preferred`)."""

    tolerance: float
    preferred: float
    points: float


@functools.lru_cache(maxsize=32)
def _sobol(dimensions: int, start: int, stop: int) -> np.ndarray:
    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    if start:
        engine.fast_forward(start)
    return (engine.random(stop - start) * 2**BITS).astype(np.int32)


def _uniforms(shifts: np.ndarray, start: int, stop: int) -> np.ndarray:
    """A stretch of the sequence under each digital shift, one replicate after another."""
    points = _sobol(shifts.shape[1], start, stop) ^ shifts[:, None]
    return (points.reshape(-1, shifts.shape[1]) + 0.5) / 2**BITS


def log_weights(
    design: Blocks, proposal: Proposal, models: np.ndarray, log_g: np.ndarray
) -> np.ndarray:
    """Log importance weights. The mean weight is the Bayes factor against the intercept alone."""
    ratio = proposal.log_ratio(log_g, design.active(models), 1 / (WIDE_ONE_IN + 1))
    return ratio + log_bayes_factor(design.rows, *evaluate(design, models, log_g))


def random_points(proposal: Proposal, count: int, rng: np.random.Generator) -> np.ndarray:
    """Independent draws of the log g's from the proposal."""
    uniforms = rng.random((count, len(proposal.active) + 1))
    wide = rng.binomial(count, 1 / (WIDE_ONE_IN + 1))
    return rng.permutation(proposal.draw(uniforms[wide:], uniforms[:wide]))


def integrate(
    design: Blocks, model: np.ndarray, start: np.ndarray, aim: Aim, rng: np.random.Generator
) -> tuple[float, float, np.ndarray]:
    """The log Bayes factor against the intercept alone, its error, and the proposal's centre."""
    if not design.active(model).any():
        return 0.0, 0.0, start
    proposal = fit_proposal(design, model, start)
    # A grid is tried if it costs no more than sampling, which needs about 20 / tolerance points.
    points = max(aim.points, 20 / aim.tolerance)
    if found := integrate_on_grid(design, model, proposal, aim.preferred, points):
        return *found, proposal.centre
    shifts = rng.integers(2**BITS, size=(2, REPLICATES, len(proposal.active) + 1), dtype=np.int32)
    sums, done, wanted = np.full(REPLICATES, -np.inf), 0, 2 * WIDE_ONE_IN
    while True:
        for first in range(done, wanted, BATCH):
            if not keep_going():
                raise CancelledError
            last = min(first + BATCH, wanted)
            narrow = _uniforms(shifts[0], first, last)
            wide = _uniforms(shifts[1], first // WIDE_ONE_IN, last // WIDE_ONE_IN)
            weights = log_weights(design, proposal, model, proposal.draw(narrow, wide))
            top = weights.max()
            for part in np.split(np.exp(weights - top), [len(narrow)]):
                by_replicate = part.reshape(REPLICATES, -1).sum(axis=1)
                with np.errstate(divide="ignore"):
                    sums = np.logaddexp(sums, top + np.log(by_replicate))
        done, total = wanted, np.logaddexp.reduce(sums)
        error = np.exp(sums - total).std(ddof=1) * math.sqrt(REPLICATES)
        goal = aim.preferred if 2 * done * REPLICATES <= aim.points else aim.tolerance
        if error <= goal or done * REPLICATES >= MOST_POINTS:
            count = REPLICATES * (done + done // WIDE_ONE_IN)
            return float(total - math.log(count)), float(error), proposal.centre
        wanted = 2 * done


def draw_log_g(
    design: Blocks, model: np.ndarray, centre: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Posterior draws of the log g's, by systematic resampling of importance-weighted points."""
    if not design.active(model).any():
        return np.zeros((draws, design.g_count))
    proposal = fit_proposal(design, model, centre)
    points, weights = np.zeros((0, design.g_count)), np.zeros(0)
    for _ in range(20):
        fresh = random_points(proposal, draws + 64, rng)
        points = np.vstack([points, fresh])
        weights = np.r_[weights, log_weights(design, proposal, model, fresh)]
        share = np.exp(weights - np.logaddexp.reduce(weights))
        if 1 / (share @ share) > 0.5 * draws + 20:
            break
    evenly = (rng.random() + np.arange(draws)) / draws
    return rng.permutation(points[np.searchsorted(share.cumsum()[:-1], evenly)])
