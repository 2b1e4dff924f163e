"""Effective sample size and R-hat, for many series at once. Axes are chain, draw and series."""

import numpy as np
import scipy.fft


def _halves(series: np.ndarray) -> np.ndarray:
    """Each chain split into two chains."""
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, series.shape[1] - half :]])


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within half chains, and the estimate that also counts their disagreement."""
    within, draws = halves.var(axis=1, ddof=1).mean(axis=0), halves.shape[1]
    return within, within * (draws - 1) / draws + halves.mean(axis=1).var(axis=0, ddof=1)


def r_hat(series: np.ndarray) -> np.ndarray:
    """Split R-hat (Gelman et al., 2013). Large but finite for a series constant within chains."""
    halves = _halves(series)
    within, pooled = _variances(halves)
    within = np.maximum(within, pooled / halves.shape[1])
    return np.sqrt(np.divide(pooled, within, out=np.ones_like(pooled), where=within > 0))


def disagreement(series: np.ndarray) -> np.ndarray:
    """The range of the half chains' means."""
    return np.ptp(_halves(series).mean(axis=1), axis=0)


def ess(series: np.ndarray) -> np.ndarray:
    """The effective sample size, by Geyer's initial monotone sequence (Vehtari et al., 2021).

    This is ArviZ's ``ess(method="mean")``, which takes one series at a time. NaN if constant.
    """
    halves = _halves(series)
    chains, draws = halves.shape[:2]
    within, pooled = _variances(halves)
    deviations = (halves - halves.mean(axis=1, keepdims=True)).transpose(2, 0, 1)
    length = scipy.fft.next_fast_len(2 * draws, real=True)
    spectrum = scipy.fft.rfft(np.ascontiguousarray(deviations), length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, length)[:, :draws] / draws
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1.0
    even, odd = correlation[:, 0 : draws - 1 : 2], correlation[:, 1:draws:2]
    positive = np.logical_and.accumulate(even + odd > 0, axis=1)
    time = 2 * (np.minimum.accumulate(even + odd, axis=1) * positive).sum(axis=1) - 1
    stop = np.minimum(positive.sum(axis=1), even.shape[1] - 1)
    time += np.maximum(even[np.arange(len(even)), stop], 0) * ~positive[:, -1]
    time = np.maximum(time, 1 / np.log10(max(chains * draws, 10)))
    return chains * draws / time * np.where(pooled > 0, 1, np.nan)


def two_state_ess(included: np.ndarray) -> np.ndarray:
    """The effective sample size of indicators, each taken for a two-state Markov chain.

    This is Appendix E of van den Bergh, Clyde, Raftery and Marsman. NaN if constant.
    """
    before, after = included[:, :-1].astype(bool), included[:, 1:].astype(bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        entering = (~before & after).sum(axis=(0, 1)) / (~before).sum(axis=(0, 1))
        leaving = (before & ~after).sum(axis=(0, 1)) / before.sum(axis=(0, 1))
        draws = included.shape[0] * included.shape[1]
        return draws * (entering + leaving) / (2 - entering - leaving)
