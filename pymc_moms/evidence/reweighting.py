"""The change in a marginal likelihood under another prior, from the draws that a fit has.

``Z' / Z`` is the posterior mean of the ratio of the priors. That mean, and its error, can be far
off without looking so, if the ratio is large where draws are rare. So the weights are checked.
"""

import math

import numpy as np

from pymc_moms.evidence.estimates import UNKNOWN, DrawIndex, Estimate, log_mean_weight

FEWEST_EFFECTIVE = 100
SMALLEST_SHARE = 0.03
"""Reliable weights amount to at least so many draws, and to this share of all draws."""
HEAVIEST_WIDER, HEAVIEST_NARROWER = 0.45, 0.7
"""Limits on the shape of the weights' Pareto tail. Below 1/2 their variance is finite. A narrower
prior's weights level off, so they get the practical limit of Vehtari et al. (2024)."""


def least_effective(draws: int) -> float:
    """The effective sample size that the weights of so many draws need, to be reliable."""
    return max(FEWEST_EFFECTIVE, SMALLEST_SHARE * draws)


def tail_shape(log_weights: np.ndarray) -> float:
    """Hill's (1975) estimate of the weights' Pareto shape.

    Unlike a generalized Pareto fit, it is small whenever the largest weights are alike.
    """
    # Draws at a point mass keep a weight of 1, and would hide the tail of the others.
    changed = np.sort(log_weights[np.isfinite(log_weights) & (log_weights != 0)])
    count = math.ceil(min(3 * math.sqrt(len(changed)), len(changed) / 5))
    return float(changed[-count:].mean() - changed[-count - 1]) if len(changed) > count else 0.0


def log_mean_ratio(log_ratios: np.ndarray, wider: bool) -> Estimate:
    """``log(Z' / Z)``, from the log ratio of the priors at each draw, with chains end to end."""
    heaviest = HEAVIEST_WIDER if wider else HEAVIEST_NARROWER
    if not (log_ratios < np.inf).all() or tail_shape(log_ratios) > heaviest:
        return UNKNOWN
    least = least_effective(len(log_ratios))
    return log_mean_weight(log_ratios, DrawIndex(object(), np.arange(len(log_ratios))), least)
