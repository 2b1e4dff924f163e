"""The compiled loop over draws. It calls the sweeps by address, so one loop serves every model."""

import math

import numpy as np

from pymc_moms.mcmc.state.target import REST, SLABS
from pymc_moms.mcmc.state.tuning import (
    ACCEPTANCE,
    ADAPTED,
    KINDS,
    LOG_AVERAGE,
    LOG_CENTRE,
    SHORTFALL,
    STEP_SIZE,
    TARGET_ACCEPT,
)
from pymc_moms.mcmc.sweeps import State
from pymc_moms.numerics.jit import call_routine, entry, kernel

# A row of statistics is `Report.trajectory`, these three, and `Report.counts`.
HEIGHT, USED_STEP_SIZE, MODEL_SIZE, COUNTS = range(5, 9)
STATISTICS = COUNTS + 2 * KINDS


@kernel
def _adapt_step_size(stepping: np.ndarray, acceptance: float) -> None:
    """The dual averaging of Hoffman and Gelman (2014), with their constants."""
    stepping[ADAPTED] += 1
    count = stepping[ADAPTED]
    stepping[SHORTFALL] += (stepping[TARGET_ACCEPT] - acceptance - stepping[SHORTFALL]) / (
        count + 10
    )
    log_step = min(stepping[LOG_CENTRE] - math.sqrt(count) / 0.05 * stepping[SHORTFALL], 3.0)
    stepping[LOG_AVERAGE] += count**-0.75 * (log_step - stepping[LOG_AVERAGE])
    stepping[STEP_SIZE] = math.exp(log_step)


@entry
def run(
    sweeps: np.ndarray,
    state: State,
    rng: np.random.Generator,
    adapt: bool,
    points: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Make a draw for each row of `points`, by calling the sweeps at these addresses in turn."""
    target, report, stepping = state.target, state.report, state.tuning.stepping
    for draw in range(len(points)):
        for kind in range(len(report.counts)):
            report.counts[kind, 0] = report.counts[kind, 1] = 0
        report.trajectory[ACCEPTANCE] = math.nan
        for sweep in range(len(sweeps)):
            call_routine(sweeps[sweep], state, rng)

        for i in range(len(target.point)):
            points[draw, i] = target.point[i]
        for i in range(len(report.trajectory)):
            statistics[draw, i] = report.trajectory[i]
        for i in range(2 * len(report.counts)):
            statistics[draw, COUNTS + i] = report.counts[i // 2, i % 2]
        statistics[draw, HEIGHT] = target.known[REST] + target.known[SLABS]
        statistics[draw, USED_STEP_SIZE], statistics[draw, MODEL_SIZE] = stepping[STEP_SIZE], 0
        for space in range(len(state.selection.tally)):
            statistics[draw, MODEL_SIZE] += state.selection.tally[space, 0]
        if adapt and not math.isnan(report.trajectory[ACCEPTANCE]):
            _adapt_step_size(stepping, report.trajectory[ACCEPTANCE])
