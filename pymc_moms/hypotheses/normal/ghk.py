"""An unbiased estimate of a region's probability, or density, under a normal distribution.

This is the GHK simulator (Geweke, Hajivassiliou and Keane). It takes the contrasts one at a time:
each adds its exact probability given those before it, and is then drawn within its bounds. So one
contrast alone is exact, however far in the tail. A contrast that the earlier ones determine bounds
the last of them. Densities are of the contrasts in units of σ.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv, log_ndtr, ndtr, ndtri_exp

from pymc_moms.hypotheses.normal.mixture import Conditional
from pymc_moms.hypotheses.regions import ANY, NEGATIVE, POSITIVE, ZERO, Region, sign_bits

VIOLATION = 1e9
"""Taken from the log weight for each constraint that cannot hold, so that chains can climb."""
DETERMINED = 1e-11
"""A contrast with no more than this share of its variance left is determined."""


def _truncated(lower: np.ndarray, upper: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """The standard normal's log mass between bounds, and its quantile there at Φ(`noise`)."""
    mirrored = lower > -upper
    low, high = np.where(mirrored, -upper, lower), np.where(mirrored, -lower, upper)
    below, through = log_ndtr(low), log_ndtr(high)
    log_mass = through + np.log(-np.expm1(below - through))
    draw = np.clip(ndtri_exp(np.logaddexp(below, log_ndtr(noise) + log_mass)), low, high)
    return log_mass, np.where(mirrored, -draw, draw)


def _simulate(
    mean: np.ndarray, covariance: np.ndarray, region: Region, noise: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The log weights, and the squared length of the standard normal draws.

    Without `noise`, each draw is the point nearest to 0 within its bounds.
    """
    used = np.flatnonzero(region.signs != ANY)
    signs, dense = region.signs[used], np.isin(used, region.dense)
    side = np.sign((signs & POSITIVE) / POSITIVE - (signs & NEGATIVE))
    mean, covariance = mean[:, used], covariance[:, used[:, None], used]
    at, whole = np.arange(len(mean)), np.einsum("nii->ni", covariance).copy()
    broken = np.where(whole > 0, signs == ZERO, sign_bits(mean) & signs == 0).sum(axis=1)
    pending = (whole > 0) & (dense | (side != 0))
    log_weight, length = np.zeros((2, len(mean)))
    for step in range(len(used)):
        if not (active := pending.any(axis=1)).any():
            break
        sd = np.sqrt(np.where(pending, np.einsum("nii->ni", covariance), 1.0))
        # The densities come first, and then the constraint that is least likely to hold.
        pivot = np.where(pending, np.where(dense, -np.inf, side * mean / sd), np.inf).argmin(axis=1)
        slope = covariance[at, pivot] / sd[at, pivot, None] * active[:, None]
        covariance = covariance - slope[:, :, None] * slope[:, None]
        done = pending & (np.einsum("nii->ni", covariance) <= DETERMINED * whole)
        root, is_point = -mean / slope, active & dense[pivot]
        lower = np.where(done & (side * slope > 0), root, -np.inf).max(axis=1)
        upper = np.where(done & (side * slope < 0), root, np.inf).min(axis=1)
        if noise is None:
            log_mass, draw = np.zeros(len(mean)), np.clip(0.0, lower, upper)
        else:
            log_mass, draw = _truncated(lower, upper, noise[:, step])
        draw = np.where(is_point, root[at, pivot], draw)
        log_density = -0.5 * (draw**2 + math.log(2 * math.pi)) - np.log(sd[at, pivot])
        inside = (lower < draw) & (draw < upper) & ((done & dense).sum(axis=1) == 1)
        possible = np.where(is_point, inside, lower < upper)
        log_weight += np.where(possible, np.where(is_point, log_density, log_mass), 0.0)
        draw = np.where(possible, draw, 0.0)
        broken, length = broken + ~possible, length + draw**2
        mean, pending = mean + slope * draw[:, None], pending & ~done
    return log_weight - VIOLATION * broken, length


def _log_weight(given: Conditional, region: Region, noise: np.ndarray) -> np.ndarray:
    squares, df = given.squares, given.df

    def simulate(variance: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        mean = given.mean / np.sqrt(variance)[:, None] + given.per_sigma
        return _simulate(mean, given.covariance, region, noise)

    if df is None:
        return simulate(squares, noise)[0]
    # Within the region the fit is worse, by about this share. So σ² is drawn larger, and weighted.
    worse = simulate(squares / df, None)[1] / df
    chi_squared = 2 * gammaincinv(0.5 * df, ndtr(np.clip(noise[:, -1], -8, 8)))
    log_ratio = 0.5 * (chi_squared * worse / (1 + worse) - df * np.log1p(worse))
    return log_ratio + simulate(squares * (1 + worse) / chi_squared, noise)[0]


def log_weights(given: Conditional, regions: Sequence[Region], noise: np.ndarray) -> np.ndarray:
    """For each state, the log of an estimate of the regions' summed probability or density.

    `noise` is standard normal, with one more column than any region has constraints.
    """
    with np.errstate(all="ignore"):
        found = np.logaddexp.reduce([_log_weight(given, each, noise) for each in regions])
    return np.where(np.isfinite(found), found, -VIOLATION * noise.shape[1])
