"""The step size of NUTS, by the dual averaging of Hoffman and Gelman (2014) and its constants."""

import math

import numpy as np

from pymc_moms.mcmc.state.tuning import STEP_SIZE
from pymc_moms.numerics.jit import kernel

# The entries of `Tuning.stepping` after the step size: the paper's log ε̄, μ, H̄, m and δ.
LOG_AVERAGE, LOG_CENTRE, SHORTFALL, ADAPTED, TARGET_ACCEPT = range(1, 6)


@kernel
def adapt_step_size(stepping: np.ndarray, acceptance: float) -> None:
    """Update the step size from one trajectory's mean acceptance probability."""
    stepping[ADAPTED] += 1
    count, shortfall = stepping[ADAPTED], stepping[TARGET_ACCEPT] - acceptance
    stepping[SHORTFALL] += (shortfall - stepping[SHORTFALL]) / (count + 10)
    log_step = min(stepping[LOG_CENTRE] - math.sqrt(count) / 0.05 * stepping[SHORTFALL], 3.0)
    stepping[LOG_AVERAGE] += count**-0.75 * (log_step - stepping[LOG_AVERAGE])
    stepping[STEP_SIZE] = math.exp(log_step)


def restart(stepping: np.ndarray) -> None:
    """Forget the average, after the metric has changed."""
    stepping[STEP_SIZE] = 0.5
    stepping[[LOG_AVERAGE, LOG_CENTRE, SHORTFALL, ADAPTED]] = 0.0


def finish(stepping: np.ndarray) -> None:
    """Fix the step size at its average, for the kept draws."""
    if stepping[ADAPTED]:
        stepping[STEP_SIZE] = math.exp(stepping[LOG_AVERAGE])
