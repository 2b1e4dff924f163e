"""The likelihood and the prior of each effect that a test integrates over.

Each works with an unbounded variable x that is 0 under the point null, and about which its prior
is symmetric.
"""

import abc
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, hyp2f1, log_expit, logit

_CHI_NODES = np.arange(-28, 9.5, 0.5)
"""The nodes of a trapezoid rule in the log of a chi variable, in SDs from the integrand's mode."""


@dataclass(frozen=True)
class Effect(abc.ABC):
    """An effect's prior, which has this `scale`, and the statistics of the data."""

    scale: float

    @abc.abstractmethod
    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """The log likelihood, less that of the point null."""

    @abc.abstractmethod
    def log_prior(self, x: np.ndarray) -> np.ndarray:
        """The log prior density of x, up to a constant."""

    @abc.abstractmethod
    def peak(self) -> tuple[float, float]:
        """Roughly, the centre and the width of the likelihood."""

    def to_effect(self, x: np.ndarray) -> np.ndarray:
        return x

    def from_effect(self, effect: np.ndarray) -> np.ndarray:
        return effect

    def diverges_at(self) -> float | None:
        """The infinite x toward which the prior times the likelihood has infinite mass, if any."""
        return None


@dataclass(frozen=True)
class StandardizedMean(Effect):
    """The effect δ of a t test, with a Cauchy prior (Rouder et al., 2009). `n` is effective."""

    t: float
    n: float
    df: float

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """The log ratio of the noncentral to the central t density.

        With the noncentrality λ and a = λt / √(df + t²), the ratio is exp(−λ²/2) E exp(aU), where
        U is chi with k = df + 1. That integrand is positive, whereas the usual series alternates in
        the wrong tail. In log U its mode is √k exp(h), with h = asinh(a / 2√k).
        """
        k, length, shift = self.df + 1, np.hypot(np.sqrt(self.df), self.t), x * np.sqrt(self.n)
        a = shift * (self.t / length)
        h = np.arcsinh(a / (2 * np.sqrt(k)))
        at_mode = k * h + 0.5 * a * np.sqrt(k) * np.exp(-h) - 0.5 * self.df * (shift / length) ** 2
        return at_mode + _log_chi_width(k, np.sqrt(k) * np.exp(h)) - _log_chi_width(k, np.sqrt(k))

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        return -2 * np.log(np.hypot(self.scale, x))

    def peak(self) -> tuple[float, float]:
        root = np.sqrt(self.n)
        return self.t / root, np.hypot(1, self.t / np.sqrt(2 * self.df)) / root


def _log_chi_width(k: float, mode: np.ndarray) -> np.ndarray:
    """The log of the integral over log u of uᵏ exp(au − u²/2), relative to its value at `mode`."""
    sd = 1 / np.hypot(np.sqrt(k), mode)
    offset = sd[..., None] * _CHI_NODES
    growth = np.expm1(offset)
    logs = k * (offset - growth) - 0.5 * (mode[..., None] * growth) ** 2
    return np.log(sd * np.exp(np.maximum(logs, -100)).sum(axis=-1))


@dataclass(frozen=True)
class Correlation(Effect):
    """Pearson's ρ = tanh x, with a Beta(1/scale, 1/scale) prior on (−1, 1) (Ly et al., 2016)."""

    r: float
    n: float

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        """From the exact density of r, in Hotelling's (1953) form.

        That is (1 − ρ²)^((n − 1)/2) (1 − ρr)^(3/2 − n) ₂F₁(½, ½; n − ½; (1 + ρr)/2), times what is
        free of ρ. With 1 − ρr = (cosh x − r sinh x) / cosh x, nothing cancels near ±1.
        """
        with np.errstate(divide="ignore"):
            gap = np.logaddexp(np.log1p(-self.r) + x, np.log1p(self.r) - x) - np.log(2)
        c = self.n - 0.5
        rest = _hypergeometric(c, 0.5 + 0.5 * self.r * np.tanh(x)) / _hypergeometric(c, 0.5)
        return (1.5 - self.n) * gap - 0.5 * _log_cosh(x) + np.log(rest)

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        return -2 / self.scale * _log_cosh(x)

    def peak(self) -> tuple[float, float]:
        return (np.arctanh(self.r), self.n**-0.5) if abs(self.r) < 1 else (0.0, 1 / self.n)

    def to_effect(self, x: np.ndarray) -> np.ndarray:
        return np.tanh(x)

    def from_effect(self, effect: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.arctanh(effect)

    def diverges_at(self) -> float | None:
        # If r = ±1, the likelihood grows as exp((n − 2)|x|), and the prior falls by 2|x| / scale.
        outgrows = self.n - 2 >= 2 / self.scale * (1 - 1e-9)
        return self.r * np.inf if abs(self.r) == 1 and outgrows else None


def _log_cosh(x: np.ndarray) -> np.ndarray:
    near = np.minimum(np.abs(x), 20)
    return np.log1p(2 * np.sinh(near / 2) ** 2) + (np.abs(x) - near)


def _hypergeometric(c: float, z: np.ndarray | float) -> np.ndarray:
    """₂F₁(½, ½; c; z) for z in [0, 1]. SciPy's overflows near 1 for a large c."""
    if c < 30:
        return hyp2f1(0.5, 0.5, c, z)
    j = np.arange(30)
    return np.polyval(np.r_[1, np.cumprod((j + 0.5) ** 2 / ((c + j) * (j + 1)))][::-1], z)


@dataclass(frozen=True)
class Proportion(Effect):
    """A chance of success whose log odds exceed those of `p` by x, which has a logistic prior."""

    k: float
    n: float
    p: float

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        null = logit(self.p)
        successes = self.k * (log_expit(null + x) - log_expit(null))
        return successes + (self.n - self.k) * (log_expit(-null - x) - log_expit(-null))

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        return -2 * _log_cosh(0.5 * x / self.scale)

    def peak(self) -> tuple[float, float]:
        successes, failures = self.k + 0.5, self.n - self.k + 0.5
        return np.log(successes / failures) - logit(self.p), np.sqrt(1 / successes + 1 / failures)

    def to_effect(self, x: np.ndarray) -> np.ndarray:
        return expit(logit(self.p) + x)

    def from_effect(self, effect: np.ndarray) -> np.ndarray:
        return logit(effect) - logit(self.p)


EFFECTS = {"t": StandardizedMean, "correlation": Correlation, "proportion": Proportion}
"""By the name of the test in a record."""
