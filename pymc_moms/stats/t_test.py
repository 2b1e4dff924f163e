"""The t test with a Cauchy prior on the standardized effect (Rouder et al., 2009)."""

import numpy as np
from scipy.special import logsumexp

MEDIUM = np.sqrt(2) / 2


def log_bayes_factor(t: float, n: float, df: float, scale: float = MEDIUM) -> float:
    """The log Bayes factor of a two-sided t test against the point null.

    `n` is the effective sample size: n₁n₂ / (n₁ + n₂) for two samples. The Cauchy prior is a
    Normal one whose variance g is InverseGamma(1/2, `scale`² / 2). The integrand is smooth in
    log g and its peak is never narrow, so the trapezoid rule is exact to rounding.
    """
    step, log_rate = 0.125, 2 * np.log(scale) - np.log(2)
    log_ratio = 2 * np.log(abs(t)) - np.log(df) if t else -np.inf  # Of t² to df.
    last = max(log_rate, max(log_ratio + np.log(df), 0) - np.log(n)) + 40
    log_g = log_rate - 6 + step * np.arange((last - log_rate + 6) / step)
    log_spread = np.logaddexp(0, np.log(n) + log_g)
    fit = np.logaddexp(0, log_ratio) - np.logaddexp(0, log_ratio - log_spread)
    prior = 0.5 * (log_rate - log_g - np.log(np.pi)) - np.exp(log_rate - log_g)
    return float(logsumexp(prior - 0.5 * log_spread + 0.5 * (df + 1) * fit) + np.log(step))
