"""The bridge sampling estimator of a ratio of normalizing constants, and its standard error.

This is the optimal bridge of Meng and Wong (1996), which is Bennett's (1976) acceptance ratio
method. It knows nothing of models: any two unnormalized densities will do, with draws from each.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_moms.evidence.estimates import UNKNOWN, DrawIndex, Estimate, Run, log_mean

LogRatios = Callable[[int, int], np.ndarray]
"""Gives the log ratios of `bridge_estimate` for a run's draws from one position up to another."""


def bridge_estimate(
    forward: np.ndarray, start: DrawIndex, backward: np.ndarray, end: DrawIndex, unseen: float = 1.0
) -> tuple[Estimate, float]:
    """Estimate log(Z₁ / Z₀), where Z₀ and Z₁ are the integrals of two densities q₀ and q₁.

    `forward` is log q₁ − log q₀ at the draws from q₀ (the `start`), and `backward` is
    log q₀ − log q₁ at those from q₁ (the `end`). If a draw is moved before the other density is
    evaluated, each is the log Hastings ratio of that move. Also returns the *overlap*, the
    Fisher information Σ p(1 − p): it is n / 2 for equal densities with n draws each.

    For any c, Z₁ / Z₀ = exp(c) E₀[expit(forward − c)] / E₁[expit(backward + c)]. With independent
    draws the variance is least where the two sums are equal, so c solves that. Its own error has no
    first-order effect, and the standard error is that of the difference of the two log means,
    to which `unseen` is passed on.
    """
    # A ratio of NaN or +inf comes from a point outside the support, which gets no weight.
    forward, backward = (np.where(each < np.inf, each, -np.inf) for each in (forward, backward))
    if not (forward > -np.inf).any() or not (backward > -np.inf).any():
        return UNKNOWN, 0.0

    def imbalance(c: float) -> float:
        return expit(forward - c).sum() - expit(backward + c).sum()

    finite = np.r_[forward[forward > -np.inf], -backward[backward > -np.inf]]
    c = brentq(imbalance, finite.min() - 40, finite.max() + 40, xtol=1e-6, maxiter=2000)
    there, back = expit(forward - c), expit(backward + c)
    log_ratio = Estimate(c) + log_mean(there, start, unseen) - log_mean(back, end, unseen)
    return log_ratio, float(there @ (1 - there) + back @ (1 - back))


class Bridge:
    """`bridge_estimate` between two runs that may grow. Each draw is evaluated only once."""

    def __init__(
        self, start: Run, forward: LogRatios, end: Run, backward: LogRatios, unseen: float = 1.0
    ) -> None:
        self._unseen = unseen
        self._start, self._end, self._functions = start, end, (forward, backward)
        self._log_ratios = [np.zeros(0), np.zeros(0)]
        self._latest: tuple[Estimate, float] | None = None

    def log_ratio(self) -> Estimate:
        """The log of the end's normalizing constant over the start's, from the draws so far."""
        return self._update()[0]

    def overlap(self) -> float:
        """The overlap that `bridge_estimate` finds in the draws so far."""
        return self._update()[1]

    def _update(self) -> tuple[Estimate, float]:
        for side, run in enumerate((self._start, self._end)):
            if (known := len(self._log_ratios[side])) < run.size:
                self._latest, new = None, self._functions[side](known, run.size)
                self._log_ratios[side] = np.r_[self._log_ratios[side], new]
        if self._latest is None:
            forward, backward = self._log_ratios
            self._latest = bridge_estimate(
                forward, self._start.index, backward, self._end.index, self._unseen
            )
        return self._latest
