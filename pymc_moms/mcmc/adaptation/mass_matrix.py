"""Fitting the mass matrix of NUTS (`state.dynamics.Metric`), and choosing what to interweave.

A *funnel* is a hierarchical level whose scale varies so widely that no one step size suits its
effects. Its *neck* is where the scale is small.
"""

from collections.abc import Sequence

import numpy as np

from pymc_moms.mcmc.adaptation.curvature import Curvature
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.dynamics import SD, SHARE, USUAL_SCALE, WIDTH, Metric

WIDE = 0.3
"""A scale whose logarithm has a larger posterior SD makes a funnel."""
NECK = 0.5
"""A neck matters if, two SDs of the log scale into it, it adds this share to a precision."""
PINNED = 0.97
"""Non-centred effects with such a share of their precision from the data lie on a thin curve,
even if the scale is half as wide."""
SLOW = 0.4
"""The autocorrelation above which a hyperparameter is worth interweaving."""
END_ROUNDS = 6
"""A slab's end has a density that falls away from a wall, which one slice explores poorly."""


def _metric(
    chain: Chain, found: Curvature, precision: np.ndarray, spread: np.ndarray, breaks: np.ndarray
) -> Metric:
    """A metric with these blocks, which holds still only what moves the ends of slabs."""
    size = len(chain.target.point)
    scales = np.zeros((4, size))
    scales[SD], scales[WIDTH] = np.where(found.sd > 0, found.sd, 1.0), 1.0
    scales[WIDTH, : chain.values] = spread
    still, anchors = np.zeros(size, bool), np.full(size, -1)
    blocks = found.dense, found.diagonal, np.ascontiguousarray(precision)
    breaks, ends = breaks.copy(), np.full((chain.values, 2), -1)
    for level, layer in zip(chain.density.levels, chain.levels.layers):
        for side in np.flatnonzero(level.ends) if len(layer.bounds) else ():
            values = chain.levels.hierarchy.effects[layer.entries]
            breaks[values, side], ends[values, side] = np.inf, np.r_[layer.entries]
            still[layer.bounds] = True
    return Metric(*blocks, found.shear, scales, breaks, still, anchors, ends)


def diagonal_metric(chain: Chain, sd: np.ndarray, breaks: np.ndarray) -> Metric:
    """A diagonal metric from the conditional SDs by position, for the first few draws."""
    values = chain.values
    others = np.concatenate([np.zeros(0, int), *chain.locations, *chain.scales])
    shear = np.zeros((values, len(sd) - values))
    found = Curvature(np.arange(values), others, sd, shear, np.diag(sd[:values] ** -2.0))
    return _metric(chain, found, found.matrix, sd[:values], breaks)


def slab_precision(chain: Chain, snapshots: Sequence[np.ndarray], knots: np.ndarray) -> np.ndarray:
    """Each slab's curvature; or its squared slope, where it is a straight line."""
    found = []
    for snapshot in snapshots if chain.scales or chain.held else snapshots[:1]:
        chain.put(snapshot)
        log_slabs = np.array([chain.slabs_at(each, snapshot) for each in knots])
        left, right = np.diff(log_slabs, axis=0) / np.diff(knots, axis=0)
        curvature, slope = abs(2 * (left - right) / (knots[2] - knots[0])), 0.5 * (left + right)
        found.append(np.where(curvature > 0.01 * slope**2, curvature, slope**2))
    return np.nan_to_num(found, posinf=0.0).mean(axis=0)


def _definite(matrix: np.ndarray) -> np.ndarray:
    """A positive definite matrix near this symmetric one, which is kept if it already is."""
    scale = np.sqrt(np.diag(matrix))
    unit = matrix / np.outer(scale, scale)
    try:
        np.linalg.cholesky(unit - 1e-11 * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        # One absurd entry must not make every direction stiff.
        values, vectors = np.linalg.eigh(np.clip(unit, -1.0, 1.0))
        floor = np.clip(-0.5 * values[0], 1e-10, 0.5)
        unit = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    return unit * np.outer(scale, scale)


def dense_metric(
    chain: Chain,
    found: Curvature,
    snapshots: Sequence[np.ndarray],
    knots: np.ndarray,
    spread: np.ndarray,
    variance: np.ndarray,
    breaks: np.ndarray,
) -> Metric:
    """A metric from the measured curvature plus the slabs', limited by the draws' `variance`.

    The variance is by position, and infinite where it is not yet known.
    """
    values, matrix = chain.values, found.matrix.copy()
    # No direction may be far wider than the draws have been, however flat it looked. But draws
    # that spread over less than a conditional SD only show that the chain was stuck.
    extra = 0.15 / np.where(variance > 0.01 * found.sd**2, variance, np.inf)
    slabs = slab_precision(chain, snapshots, knots)
    slabs[chain.count :] = 0.0  # Their knots may lie in different regions.
    nearest = np.abs(breaks - knots[1, :, None]).min(axis=1)
    nearest[chain.count :] = 0.0
    extra[:values] = np.maximum(extra[:values], slabs + 0.5 * np.exp(-nearest / spread) / spread**2)
    diagonal = np.abs(np.diag(matrix)) + extra[found.dense]
    sd = np.where(found.sd > 0, found.sd, 1.0)[found.dense]
    np.fill_diagonal(matrix, np.where(diagonal * sd**2 > 1e-14, diagonal, sd**-2.0))
    return _metric(chain, found, _definite(matrix), spread, breaks)


def locations_and_scales(chain: Chain, snapshots: Sequence[np.ndarray]) -> np.ndarray:
    """The effects' prior locations and scales, by snapshot, location or scale, and entry."""
    found = np.ones((len(snapshots), *chain.levels.hierarchy.location_scale[:2].shape))
    for row, snapshot in zip(found, snapshots if chain.levels.function else []):
        chain.put(snapshot)
        if chain.levels.function is not None and chain.levels.function():
            row[:] = chain.levels.hierarchy.location_scale[:2]
    return found


def find_funnels(chain: Chain, snapshots: Sequence[np.ndarray]) -> tuple[list[float], np.ndarray]:
    """The SD of each level's log scale, and how far each snapshot lies from wide ones' medians."""
    logs = np.log(np.abs(locations_and_scales(chain, snapshots)[:, 1]))
    widths, distance = [], np.zeros(len(snapshots))
    for layer in chain.levels.layers:
        own = logs[:, layer.entries]
        widths.append(float(np.nan_to_num(own.std(axis=0).max(), nan=np.inf)))
        if widths[-1] > WIDE and layer.holdable:
            away = np.nan_to_num(np.abs(own - np.median(own, axis=0)))
            distance = np.maximum(distance, away.mean(axis=1))
    return widths, distance


def hold_funnels(
    chain: Chain, metric: Metric, widths: Sequence[float], snapshots: Sequence[np.ndarray]
) -> None:
    """Have NUTS hold the scale of each funnel still, and fit the effects' steps to its value."""
    hierarchy, found = chain.levels.hierarchy, locations_and_scales(chain, snapshots)
    precision = metric.scales[SD] ** -2.0
    precision[metric.dense] = np.diag(metric.precision)
    for layer, width in zip(chain.levels.layers, widths):
        effects = hierarchy.effects[layer.entries]
        prior = np.mean(found[:, 1, layer.entries] ** -2.0, axis=0)
        share = np.minimum(prior / precision[effects], 1.0)
        if not layer.centred:  # Then it is the data's part that follows the scale.
            share = np.maximum(1 - 1 / precision[effects], 0.0)
        funnel = width > WIDE * (1.0 if layer.centred or share.max() < PINNED else 0.5)
        if not (funnel and layer.holdable and share.max() > NECK * np.exp(-4 * width)):
            continue
        metric.still[layer.scales] = True
        metric.scales[SHARE, effects] = np.nan_to_num(share)
        metric.scales[USUAL_SCALE, effects] = prior**-0.5
        # An effect whose location is simply another unknown stays close to that one in the neck.
        others = enumerate(snapshots[-1][chain.values : len(chain.target.point)], chain.values)
        at = {value: position for position, value in others if value}
        anchors = np.array([at.get(each, -1) for each in found[-1, 0, layer.entries]])
        metric.anchors[effects] = np.where(effects >= chain.values, anchors, -1)
    metric.anchors[metric.anchors[metric.anchors >= 0]] = -1


def plan_interweaving(
    chain: Chain, metric: Metric, widths: Sequence[float], points: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """The new `Tuning.interweaving`: the funnels' scales, and what mixed slowly in these draws."""
    parameters = chain.levels.hierarchy.parameters
    draws = points[:, parameters]
    deviation = draws - draws.mean(axis=0)
    squares = (deviation**2).sum(axis=0)
    slow = ((deviation[1:] * deviation[:-1]).sum(axis=0) >= SLOW * squares) & (len(draws) > 50)
    needed = slow | metric.still[parameters] | (before[0] > 0)
    for layer, width in zip(chain.levels.layers, widths):
        needed |= (width > WIDE) & np.isin(parameters, layer.scales)
    rounds = needed * 1.0
    for level, layer in zip(chain.density.levels, chain.levels.layers):
        if layer.selectable and (any(level.ends) or not level.centred):
            rounds[np.isin(parameters, np.r_[layer.scales, layer.bounds])] = END_ROUNDS
    slices = 4 * np.sqrt(squares / len(draws))
    selectable = parameters < chain.values
    slices[selectable] = 4 * metric.scales[WIDTH, parameters[selectable]]
    return np.array([rounds, np.where(slices > 0, slices, before[1])], float)
