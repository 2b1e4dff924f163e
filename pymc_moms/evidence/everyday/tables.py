"""Bayes factors for association in a contingency table (Gunel and Dickey, 1974).

Under the alternative, the cells' probabilities are Dirichlet with one concentration. Under
independence, each free margin has the Dirichlet prior that follows by conditioning that one.
"""

import numpy as np
from scipy.special import gammaln

from pymc_moms.evidence.everyday.margins import log_total_weight, log_weight


def log_bayes_factor(counts: np.ndarray, fixed: str | None, concentration: float) -> float:
    """The log Bayes factor against independence, given what the design `fixed`."""
    if fixed == "columns":
        return log_bayes_factor(counts.T, "rows", concentration)
    (height, width), total = counts.shape, counts.sum()
    rows, columns = counts.sum(axis=1), counts.sum(axis=0)
    if fixed == "both":
        # The table's probability given its margins: by its weight, or else hypergeometric.
        null = _log_arrangements(counts) - _log_arrangements(rows) - _log_arrangements(columns)
        alternative = log_weight(counts, concentration).sum()
        return alternative - log_total_weight(rows, columns, concentration) - null

    lost = 0 if fixed == "rows" else width - 1  # What conditioning takes from each row's prior.
    log_bf = _log_sequence(counts, concentration)
    log_bf -= _log_sequence(rows, width * concentration - lost)
    log_bf -= _log_sequence(columns, height * concentration - (height - 1))
    if fixed is None:
        # The total is Poisson, and its mean has a gamma prior whose shape is `df` less under
        # independence. The rate of both priors is the alternative's shape over the total.
        shape, df = counts.size * concentration, (height - 1) * (width - 1)
        log_bf += _log_rising(shape, total) - _log_rising(shape - df, total)
        log_bf -= df * np.log1p(total / shape)
    return float(log_bf)


def _log_rising(start: float, count: np.ndarray) -> np.ndarray:
    return gammaln(start + count) - gammaln(start)


def _log_sequence(counts: np.ndarray, concentration: float) -> float:
    """The log probability of one sequence with these counts, under a symmetric Dirichlet prior."""
    whole = _log_rising(counts.size * concentration, counts.sum())
    return _log_rising(concentration, counts).sum() - whole


def _log_arrangements(counts: np.ndarray) -> float:
    """The log of the multinomial coefficient."""
    return gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()
