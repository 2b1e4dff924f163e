"""The Bayes factor of one ANOVA model in any design, by integrating over its g's.

Up to three g's are integrated by the trapezoid rule. It converges geometrically, so the change from
one grid to a finer one overstates the finer one's error. Otherwise it is importance sampling on
Sobol points, whose error is the spread between random shifts (randomized quasi-Monte Carlo).
"""

import functools
import math
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from pymc_moms.common.tasks import keep_going
from pymc_moms.linear.factorial.balanced import ERROR
from pymc_moms.linear.factorial.conditional import DesignSums, evaluate, log_bayes_factor, log_prior
from pymc_moms.linear.factorial.proposal import REACH, Proposal, fit_proposal

REPLICATES = 16
WIDE_ONE_IN = 16
"""For so many points from the proposal's grid, one comes from its wide part."""
MOST_POINTS = 2**22
BATCH = 2**10
BITS = 30
FIRST_STEP = {1: 0.2, 2: 0.45, 3: 0.9}
"""By the number of g's, in SDs of each log g at its centre."""
EVEN = 4.0
"""Beyond about so many SDs the nodes spread out."""


class Accuracy(NamedTuple):
    """The error to reach at any cost (`tolerance`), and within so many `points` (`preferred`)."""

    tolerance: float
    preferred: float
    points: float


@functools.lru_cache(maxsize=32)
def _sobol(dimensions: int, start: int, stop: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and a small design has no need of it.

    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    if start:
        engine.fast_forward(start)
    return (engine.random(stop - start) * 2**BITS).astype(np.int32)


def _uniforms(shifts: np.ndarray, start: int, stop: int) -> np.ndarray:
    """A stretch of the sequence under each digital shift, one replicate after another."""
    points = _sobol(shifts.shape[1], start, stop) ^ shifts[:, None]
    return (points.reshape(-1, shifts.shape[1]) + 0.5) / 2**BITS


def log_weights(
    design: DesignSums, proposal: Proposal, models: np.ndarray, log_g: np.ndarray
) -> np.ndarray:
    """Log importance weights. The mean weight is the Bayes factor against the intercept alone."""
    ratio = proposal.log_ratio(log_g, design.active(models), 1 / (WIDE_ONE_IN + 1))
    return ratio + log_bayes_factor(design.rows, *evaluate(design, models, log_g))


def random_points(proposal: Proposal, count: int, rng: np.random.Generator) -> np.ndarray:
    """Independent draws of the log g's from the proposal."""
    uniforms = rng.random((count, len(proposal.active) + 1))
    wide = rng.binomial(count, 1 / (WIDE_ONE_IN + 1))
    return rng.permutation(proposal.draw(uniforms[wide:], uniforms[:wide]))


def _axis(centre: float, sd: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for one log g, and their log weights with the prior."""
    # Below, the prior falls as exp(−1 / 2g). Above, the log density's slope is about −1 / sd².
    ends = np.array([min(centre, 0) - 3.5 - centre, min(4 * sd + 16 * sd**2, REACH)])
    low, high = np.arcsinh(ends / (EVEN * sd)) * EVEN / step
    t = np.arange(math.floor(low), math.ceil(high) + 1) * step / EVEN
    nodes = centre + EVEN * sd * np.sinh(t)
    return nodes, log_prior(nodes) + np.log(step * sd * np.cosh(t))


def _integrate_on_grid(
    design: DesignSums, model: np.ndarray, proposal: Proposal, goal: float, points: float
) -> tuple[float, float] | None:
    """The log Bayes factor and its error; or None if no grid of so many `points` meets `goal`."""
    if len(proposal.active) not in FIRST_STEP:
        return None
    grids = [
        [_axis(proposal.centre[k], proposal.sd[k], step) for k in proposal.active]
        for step in FIRST_STEP[len(proposal.active)] * 0.75 ** np.arange(5)
    ]
    grids = [axes for axes in grids if math.prod(len(nodes) for nodes, _ in axes) <= points]
    previous = math.inf
    for axes in grids if len(grids) > 1 else []:
        nodes, log_weights = zip(*axes)
        values = sum(np.ix_(*log_weights), np.zeros(1))
        log_g = np.zeros((*values.shape, design.g_count))
        for k, each in zip(proposal.active, np.ix_(*nodes)):
            log_g[..., k] = each
        found = evaluate(design, model, log_g.reshape(values.size, -1))
        values = values + log_bayes_factor(design.rows, *found).reshape(values.shape)
        mass = np.exp(values - values.max())
        at_edges = sum(mass.take([0, -1], axis).sum() for axis in range(mass.ndim)) / mass.sum()
        if not at_edges < ERROR:
            break
        log_bf = float(values.max() + math.log(mass.sum()))
        if (error := max(abs(log_bf - previous), ERROR)) <= goal:
            return log_bf, error
        previous = log_bf
    return None


def integrate(
    design: DesignSums,
    model: np.ndarray,
    start: np.ndarray,
    aim: Accuracy,
    rng: np.random.Generator,
) -> tuple[float, float, np.ndarray]:
    """The log Bayes factor against the intercept alone, its error, and the proposal's centre."""
    if not design.active(model).any():
        return 0.0, 0.0, start
    proposal = fit_proposal(design, model, start)
    # A grid is tried if it costs no more than sampling, which needs about 20 / tolerance points.
    points = max(aim.points, 20 / aim.tolerance)
    if found := _integrate_on_grid(design, model, proposal, aim.preferred, points):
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
    design: DesignSums, model: np.ndarray, centre: np.ndarray, draws: int, rng: np.random.Generator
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
