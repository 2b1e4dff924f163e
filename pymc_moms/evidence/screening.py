"""The odds of many weak terms at once, by adding each in turn to draws that lack it.

The mean Hastings ratio of an informed addition is the posterior odds. It needs no chain of its
own, but it cannot see a way in that takes another term out, so terms with a rival are left alone.
"""

import numpy as np
from scipy.special import expit, logit

from pymc_moms.evidence.constrained_chain import Station
from pymc_moms.evidence.estimates import UNKNOWN, Estimate, log_mean, new_places
from pymc_moms.evidence.geometry import Solver
from pymc_moms.mcmc.adaptation.proposals import off_points

RIVALRY = 0.25
"""The share of a term's information that the strong terms may explain."""
LEAST_WORTH = 0.1
"""The effective share of the draws, below which the ratios' tail may be unseen."""


def screenable(root: Station, terms: list[int]) -> list[int]:
    landscape, precision = root.work.landscape, root.kit.geometry.precision
    if not landscape.has_gradient:
        return []
    states = np.array(root.states)[:, : landscape.terms]
    share, usual = states.mean(axis=0), states[np.linspace(0, len(states) - 1, 20).astype(int)] > 0
    strong = [landscape.positions[t] for t in np.flatnonzero(share > 0.9) if t not in root.event]
    explained = np.zeros(landscape.values)
    if strong:
        columns = np.concatenate(strong)
        slopes = np.linalg.solve(precision[np.ix_(columns, columns)], precision[columns])
        explained = (slopes * precision[columns]).sum(axis=0) / np.diag(precision)
    return [
        t
        for t in terms
        if len(landscape.positions[t]) == 1
        and not landscape.descendants[t]
        and explained[landscape.positions[t][0]] < RIVALRY
        and np.isfinite(landscape.log_prior(usual | (np.arange(len(share)) == t))).mean() > 0.5
    ]


def log_ratios(root: Station, terms: list[int], point: np.ndarray) -> np.ndarray:
    """For adding each term to one draw; NaN for a term that it has."""
    landscape, geometry, rng = root.work.landscape, root.kit.geometry, root.work.rng
    values, precision = landscape.values, geometry.precision
    columns = np.array([landscape.positions[t][0] for t in terms])
    lacking = point[columns] == 0
    columns, found = columns[lacking], np.full(len(terms), np.nan)
    active = off_points(landscape.chain, point[:values]) & np.isinf(geometry.breaks).all(axis=1)
    slopes = Solver(precision, active[None]).shared(precision[:, columns], 1)[0, active].T
    others = geometry.carry[columns] - slopes @ geometry.carry[active]
    others[:, geometry.effects] *= np.exp(geometry.log_stretch(point[None, values:]))
    left = precision[columns, columns] - (slopes * precision[np.ix_(columns, active)]).sum(axis=1)

    gradient = landscape.with_gradient(point[None])[1][0]
    score = gradient[columns] - slopes @ gradient[:values][active] + others @ gradient[values:]
    drawn, log_proposal = _propose(score / left, left**-0.5, geometry.breaks[columns], rng)
    moved = np.tile(point, (len(columns) + 1, 1))
    moved[np.arange(len(columns)), columns] = drawn
    moved[:-1, np.flatnonzero(active)] -= drawn[:, None] * slopes
    moved[:-1, values : landscape.size] += drawn[:, None] * others
    heights = landscape.log_density(moved)
    found[lacking] = heights[:-1] - heights[-1] - log_proposal
    return found


def _propose(
    mean: np.ndarray, sd: np.ndarray, breaks: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From a logistic distribution inside the slab, whose tails forgive a poor guess."""
    lower, upper = np.where(breaks[:, 0] < np.inf, breaks[:, 0], -np.inf), breaks[:, 1]
    outside = np.maximum(np.maximum(lower - mean, mean - upper), 0.0)
    mean, scale = np.clip(mean, lower, upper), 0.6 * sd / (1 + 0.3 * outside / sd)
    low, high = expit((lower - mean) / scale), expit((upper - mean) / scale)
    quantile = low + (high - low) * rng.random(len(mean))
    log_density = np.log(quantile * (1 - quantile) / (scale * (high - low)))
    return mean + scale * logit(quantile), log_density


def log_odds(ratios: np.ndarray) -> Estimate:
    """From one term's log ratios, in the order of the draws."""
    ratios = ratios[~np.isnan(ratios)]
    if not (ratios > -np.inf).any():
        return UNKNOWN
    weights = np.exp(ratios - ratios.max())
    if weights.sum() ** 2 < max(LEAST_WORTH * len(weights), 10) * (weights @ weights):
        return UNKNOWN
    return Estimate(float(ratios.max())) + log_mean(weights, new_places(len(weights)))
