"""Integrals and sums of many univariate densities at once, of unknown location, scale and support.

A `LogDensity` takes points by row, with a column for each element of a variable. Each column gets a
grid of its own, which starts at the powers of 2 and is bisected where the error is largest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

LogDensity = Callable[[np.ndarray], np.ndarray]

FAR, NEAR = 2.0**64, 2.0**-48
"""The grid's largest and smallest distances from 0. Past them a density is taken as a power."""
_TARGET, _ROUNDS, _SPLITS = 1e-5, 70, 24
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_LOBATTO, _SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6


class Integral(NamedTuple):
    """By column, an integral's log, which is +∞ if it diverges, and a bound on that log's error."""

    log: np.ndarray
    error: np.ndarray


def _finite(values: np.ndarray) -> np.ndarray:
    """Log densities, without the NaN outside a support and the +∞ at a pole."""
    return np.where(np.isfinite(values), values, -np.inf)


def _at_nodes(density: LogDensity, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The log density by node, cell and column."""
    points = left + _NODES[:, None, None] * (right - left)
    return _finite(density(points.reshape(-1, left.shape[1]))).reshape(points.shape)


def _hides_peak(values: np.ndarray) -> np.ndarray:
    """Which cells touch a sharp local maximum: however low it looks, it may be a narrow mode."""
    line = values[:4].transpose(1, 0, 2).reshape(-1, values.shape[2])
    rise, fall = line[1:-1] - line[:-2], line[1:-1] - line[2:]
    peak = np.zeros(line.shape, bool)
    peak[1:-1] = (rise > 0) & (fall > 0) & (np.minimum(rise, fall) > 1)
    cells = peak.reshape(-1, 4, values.shape[2])
    return cells.any(axis=1) | np.roll(cells[:, 0], -1, axis=0)


def _refine(density: LogDensity, edges: np.ndarray) -> tuple[np.ndarray, Integral]:
    """Adaptive Gauss-Lobatto quadrature, checked by Simpson's rule. Returns the final edges too."""
    values = _at_nodes(density, edges[:-1], edges[1:])
    for done in range(1, _ROUNDS + 1):
        top = np.nan_to_num(values.max(axis=(0, 1)), neginf=0)
        heights, width = np.exp(values - top), np.diff(edges, axis=0)
        total = (np.tensordot(_LOBATTO, heights, 1) * width).sum(axis=0)
        errors = np.nan_to_num(abs(np.tensordot(_LOBATTO - _SIMPSON, heights, 1)) * width / total)
        splittable = width > 1e-13 * abs(edges[1:])
        urgency = np.where(splittable, errors + _hides_peak(values), 0)
        if urgency.sum(axis=0).max() < _TARGET or done == _ROUNDS:
            break
        splits = np.clip((urgency > _TARGET / 30).sum(axis=0).max(), 1, _SPLITS)
        worst = np.argsort(-urgency, axis=0)[:splits]
        left, right = (np.take_along_axis(edges, worst + k, axis=0) for k in (0, 1))
        middle = (left + right) / 2
        halves = _at_nodes(density, np.vstack([left, middle]), np.vstack([middle, right]))
        np.put_along_axis(values, worst[None], halves[:, : len(worst)], axis=1)
        starts = np.vstack([edges[:-1], middle])
        order = np.lexsort((np.vstack([_ends(edges, worst, middle), right]), starts), axis=0)
        values = np.concatenate([values, halves[:, len(worst) :]], axis=1)
        values = np.take_along_axis(values, order[None], axis=1)
        edges = np.vstack([np.take_along_axis(starts, order, axis=0), edges[-1:]])
    return edges, Integral(top + np.log(total), errors.sum(axis=0))


def _ends(edges: np.ndarray, split: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The cells' right ends, once some have been cut short at their middles."""
    ends = edges[1:].copy()
    np.put_along_axis(ends, split, middle, axis=0)
    return ends


def _tail(density: LogDensity, end: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Two extrapolations of the log mass past `end`, as a power of |x| or else an exponential."""
    inward = np.where(abs(end) < 1, 2.0, np.where(power, 0.5, 15 / 16))
    points = end * inward ** np.arange(3)[:, None]
    # A power of x is an exponential in log x.
    position = np.where(power, np.log(abs(points)), points)
    values = density(points) + np.where(power, position, 0)
    rate = np.diff(values, axis=0) / abs(np.diff(position, axis=0))
    tails = np.where(rate > 2e-5, values[0] - np.log(rate), np.inf)
    return np.where(values[0] > -np.inf, tails, -np.inf)


@np.errstate(all="ignore")
def integrate(
    density: LogDensity, hint: np.ndarray, reach: np.ndarray, tails: bool = True
) -> tuple[Integral, np.ndarray]:
    """Integrate each column over the real line. Returns the edges of the cells too.

    `hint` is a point that may lie in the support. `reach` has two rows, the lowest and highest
    points at which the density can be evaluated; past them it is extrapolated, if `tails`.
    """
    # A few columns can afford a fine grid, which is less apt to step over a narrow mode.
    powers = np.r_[-48:-8:4, -8 : 12 : min(len(hint) ** 2 / 64, 1), 12:65:4]
    grid = np.r_[-(2.0**powers), 2.0**powers]
    grid = grid[(grid > 2 * reach.min()) & (grid < 2 * reach.max())]
    edges = np.vstack([np.tile(grid[:, None], len(hint)), hint, reach])

    def outside_hole(points: np.ndarray) -> np.ndarray:
        return np.where(abs(points) < NEAR * (1 - 1e-9), -np.inf, density(points))

    edges = np.sort(np.clip(np.where(abs(edges) < NEAR, NEAR, edges), *reach), axis=0)
    edges, body = _refine(outside_hole, edges)
    ends = [np.full(len(hint), each) for each in (-NEAR, NEAR)] + (list(reach) if tails else [])
    rest = np.array([_tail(density, end, (abs(end) >= FAR) | (abs(end) < 1)) for end in ends])
    # A tail that is flat only where it is negligible is rounding error, as in log(p + 1e-300).
    rest = np.where(np.isposinf(rest) & _negligible(density, ends, body.log), -np.inf, rest)
    first, second = np.logaddexp(body.log, np.logaddexp.reduce(rest, axis=0))
    error = body.error * np.exp(body.log - first) + 10 * abs(first - second)
    return Integral(first, np.nan_to_num(error, nan=np.inf)), edges


def _negligible(density: LogDensity, ends: list[np.ndarray], total: np.ndarray) -> np.ndarray:
    points = np.array(ends)
    return (density(points) + np.log(abs(points)) < total - 200)[:, None]


@np.errstate(all="ignore")
def add_up(density: LogDensity, hint: np.ndarray) -> Integral:
    """Sum each column over the integers, by the trapezoid rule where they are left out."""
    far = np.unique(np.round(2.0 ** np.arange(6, 50.1, 0.125)))
    grid = np.r_[-far, np.arange(-63, 64), far]
    points = np.sort(np.vstack([np.tile(grid[:, None], len(hint)), hint]), axis=0)
    values = _finite(density(points))
    for done in range(1, _ROUNDS + 1):
        top = np.nan_to_num(values.max(axis=0), neginf=0)
        heights, gaps = np.exp(values - top), np.diff(points, axis=0)
        total = ((heights[1:] + heights[:-1]) / 2 * gaps).sum(axis=0)
        steep = np.minimum(1, np.nan_to_num(abs(np.diff(values, axis=0))))
        errors = abs(np.diff(heights, axis=0)) * np.maximum(gaps - 1, 0) * steep / (2 * total)
        diverges = heights[[0, -1]].max(axis=0) * far[-1] > 0.01 * total
        if not (errors.sum(axis=0)[~diverges] > _TARGET).any() or done == _ROUNDS:
            break
        worst = np.argsort(-errors, axis=0)[: 8 * _SPLITS]
        middle = np.take_along_axis(points[:-1] + gaps // 2, worst, axis=0)
        points, values = np.vstack([points, middle]), np.vstack([values, _finite(density(middle))])
        order = np.argsort(points, axis=0)
        points, values = (np.take_along_axis(each, order, axis=0) for each in (points, values))
    error = np.nan_to_num(errors.sum(axis=0), nan=np.inf)
    return Integral(np.where(diverges, np.inf, top + np.log(total)), error)


@np.errstate(all="ignore")
def integrate_in_order(
    density: LogDensity, each: Integral, edges: np.ndarray, length: int, ascending: bool
) -> Integral:
    """Integrate the product of each run of `length` columns, over the points that are in order.

    With F₀ = 1, Fₖ(x) is the integral of fₖ Fₖ₋₁ up to x. The grid joins the columns' `edges`. The
    error falls as the square of its spacing, which is halved for Richardson's extrapolation.
    Whatever the grid misses of `each` column's own integral counts as error.
    """
    runs = edges.shape[1] // length
    edges = np.sort(edges.reshape(-1, runs, length).transpose(0, 2, 1).reshape(-1, runs), axis=0)
    edges = edges[np.r_[True, np.diff(edges, axis=0).any(axis=1)]]
    found: list[np.ndarray] = []
    while True:
        left, right = (np.repeat(each, length, axis=1) for each in (edges[:-1], edges[1:]))
        cells = logsumexp(_at_nodes(density, left, right), axis=0, b=_LOBATTO[:, None, None])
        cells = cells + np.log(right - left)
        missed = each.error + abs(logsumexp(cells, axis=0) - each.log)
        cells = cells.reshape(-1, runs, length)
        found.append(_ordered_mass(cells if ascending else cells[..., ::-1]))
        if len(found) > 2:
            coarse, fine = np.array(found[-2:]) + np.diff(found[-3:], axis=0) / 3
            error = np.nan_to_num(abs(fine - coarse), nan=np.inf)
            if error.max() < 10 * _TARGET or cells.size > 1e6 or not np.isfinite(fine).all():
                return Integral(fine, error + missed.reshape(runs, length).max(axis=1))
        edges = np.sort(np.vstack([edges, (edges[1:] + edges[:-1]) / 2]), axis=0)


def _ordered_mass(cells: np.ndarray) -> np.ndarray:
    """The recursion, from log masses by cell, run and element."""
    below = np.zeros((len(cells) + 1, cells.shape[1]))
    for k in range(cells.shape[2]):
        mean = np.logaddexp(below[1:], below[:-1]) - np.log(2)
        below[0], below[1:] = -np.inf, np.logaddexp.accumulate(cells[..., k] + mean, axis=0)
    return below[-1]
