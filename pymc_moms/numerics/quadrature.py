"""Adaptive quadrature of a density of one variable, in logs, so that no tail is too far out.

Each panel has a Clenshaw-Curtis rule. Its nodes include the panel's ends, where a tail has all
its mass, and every other node makes a coarser rule, which gives the error.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

TOLERANCE = 1e-8
"""The error allowed to a panel's coarser rule, relative to the whole integral."""
MOST_ROUNDS = 100
_REACH = np.r_[-(8.0 ** np.arange(15)), 0.0, 8.0 ** np.arange(15)]
"""The first edges around a feature of the density, in units of its width."""


def _integrals(nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From a function's values at the nodes to its interpolant's integrals from 0 to `ends`."""
    coefficients = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))
    return chebyshev.chebval(2 * ends - 1, chebyshev.chebint(coefficients, lbnd=-1, scl=0.5))


_NODES = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 17))
_STEPS = np.linspace(0, 1, 257)
_RUNNING = _integrals(_NODES, _STEPS)
_WEIGHTS, _COARSE_WEIGHTS = _RUNNING[:, -1], _integrals(_NODES[::2], _STEPS)[:, -1]


class Integral(NamedTuple):
    """A density's log mass, and the density divided by that mass at the nodes of its panels."""

    log_mass: float
    lower: np.ndarray
    width: np.ndarray
    density: np.ndarray

    def moments(self, transform: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
        """The mean and SD of a function of the variable."""
        values = transform(self.lower[:, None] + self.width[:, None] * _NODES)
        weights = self.width[:, None] * self.density * _WEIGHTS
        mean = np.sum(weights * values)
        return float(mean), float(np.sqrt(np.sum(weights * (values - mean) ** 2)))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The values below which lie these shares of the mass."""
        within = self.width[:, None] * self.density @ _RUNNING
        below = within + (np.cumsum(within[:, -1]) - within[:, -1])[:, None]
        points = self.lower[:, None] + self.width[:, None] * _STEPS
        return np.interp(shares, np.maximum.accumulate(below.ravel()), points.ravel())


def integrate(
    log_density: Callable[[np.ndarray], np.ndarray],
    region: Sequence[tuple[float, float]],
    features: Sequence[tuple[float, float]],
) -> Integral:
    """Integrate over a region, which is a list of disjoint intervals with any ends.

    `features` are the centre and rough width of each place where the density may bend or peak.
    An infinite interval is cut 4e12 widths beyond them.
    """
    edges = np.concatenate([centre + width * _REACH for centre, width in features])
    # Between features that are orders of magnitude apart, the panels grow geometrically too.
    centres, widths = np.abs(features).T
    between = 8.0 ** np.arange(*np.log([widths.min() * _REACH[-1], 1 + centres.max()]) / np.log(8))
    edges = np.r_[edges, between, -between]
    pieces = [np.unique(np.clip(edges, *ends)) for ends in region]
    new_lower = np.concatenate([each[:-1] for each in pieces])
    new_width = np.concatenate([np.diff(each) for each in pieces])
    lower, width, logs = np.empty(0), np.empty(0), np.empty((0, len(_NODES)))
    for _ in range(MOST_ROUNDS):
        lower, width = np.r_[lower, new_lower], np.r_[width, new_width]
        logs = np.vstack([logs, log_density(new_lower[:, None] + new_width[:, None] * _NODES)])
        peak = logs.max()
        density = np.exp(logs - peak)
        mass = width * (density @ _WEIGHTS)
        error = np.abs(mass - width * (density[:, ::2] @ _COARSE_WEIGHTS))
        # No rule can do better than the rounding of a huge log density, or of the nodes.
        rough = error > max(TOLERANCE, 1e-14 * abs(peak)) * mass.sum()
        rough &= width > 1e-14 * np.abs(lower)
        if not rough.any():
            kept = np.flatnonzero(mass > 1e-30 * mass.sum())
            kept, total = kept[np.argsort(lower[kept])], mass.sum()
            return Integral(peak + np.log(total), lower[kept], width[kept], density[kept] / total)
        new_lower = (lower[rough, None] + width[rough, None] * np.arange(4) / 4).ravel()
        new_width = np.repeat(width[rough] / 4, 4)
        lower, width, logs = lower[~rough], width[~rough], logs[~rough]
    raise FloatingPointError("The numerical integration did not converge.")
