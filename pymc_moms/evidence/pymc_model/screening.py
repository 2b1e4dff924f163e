"""The odds of many weak terms at once, by adding each in turn to draws that lack it.

The mean Hastings ratio of an informed addition is the posterior odds. This importance sampling
needs no new chain. It misses a way in that takes another term out, so it skips terms with a rival.
"""

import numpy as np
from scipy.special import expit, logit

from pymc_moms.common.tasks import progress, workers
from pymc_moms.evidence.estimates import DrawIndex, log_mean_weight
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST, ConstrainedChain
from pymc_moms.evidence.pymc_model.transport import PrecisionSolver
from pymc_moms.mcmc.adaptation.proposals import off_points

MOST_EXPLAINED = 0.25
"""A term has a rival if the strong terms explain more than this share of its information."""
LEAST_ESS = 0.1
"""The effective share of the draws, below which the tail of the ratios may be unseen."""


def screen(
    chain: ConstrainedChain,
    choices: np.ndarray,
    budget: float,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms that can be screened, their log odds, and the errors, for about `budget` draws."""
    if not (terms := _screenable(chain, choices)):
        return choices[:0], np.zeros(0), np.zeros(0)
    draws = int(min(np.clip(budget / (EVALUATION_COST * len(terms)), 48, 200), len(chain.points)))
    rows = np.linspace(0, len(chain.points) - 1, draws).astype(int)
    batches = np.array_split(rows, max(draws // 4, 1))

    def evaluate(batch: np.ndarray, own_rng: np.random.Generator) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [_log_ratios(chain, terms, point, own_rng) for point in chain.take(batch)]

    with workers(None, cores) as pool, progress("Screening", len(batches), progressbar) as advance:
        by_batch = list(pool.map(evaluate, zip(batches, rng.spawn(len(batches))), advance))
    results = []
    for log_ratios in np.concatenate(by_batch).T:
        log_ratios = log_ratios[~np.isnan(log_ratios)]
        index = DrawIndex("screening", np.arange(len(log_ratios)))
        estimate = log_mean_weight(log_ratios, index, max(LEAST_ESS * len(log_ratios), 10))
        results.append((estimate.value, estimate.error))
    log_odds, errors = np.transpose(results)
    return np.array(terms), log_odds, errors


def _screenable(chain: ConstrainedChain, choices: np.ndarray) -> list[int]:
    """The terms of one column that have no descendant or rival, and usually have room to enter."""
    posterior, precision = chain.posterior, chain.adaptation.geometry.precision
    if not posterior.has_gradient:
        return []
    states = np.array(chain.states)[:, : posterior.terms]
    share, usual = states.mean(axis=0), states[np.linspace(0, len(states) - 1, 20).astype(int)] > 0
    strong = [t for t in np.flatnonzero(share > 0.9) if t not in chain.constraint]
    explained = np.zeros(posterior.values)
    if strong:
        columns = np.concatenate([posterior.positions[t] for t in strong])
        slopes = np.linalg.solve(precision[np.ix_(columns, columns)], precision[columns])
        explained = (slopes * precision[columns]).sum(axis=0) / np.diag(precision)
    return [
        t
        for t in choices[choices < posterior.terms].tolist()
        if len(posterior.positions[t]) == 1
        and not posterior.descendants[t]
        and explained[posterior.positions[t][0]] < MOST_EXPLAINED
        and np.isfinite(posterior.log_prior(usual | (np.arange(len(share)) == t))).mean() > 0.5
    ]


def _log_ratios(
    chain: ConstrainedChain, terms: list[int], point: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The log Hastings ratio of adding each term to one draw; NaN for a term that it has."""
    posterior, geometry = chain.posterior, chain.adaptation.geometry
    values, precision = posterior.values, geometry.precision
    columns = np.array([posterior.positions[t][0] for t in terms])
    lacking = point[columns] == 0
    columns, log_ratios = columns[lacking], np.full(len(terms), np.nan)
    # How the included values and the other unknowns follow each new value, and its precision then.
    active = off_points(posterior.chain, point[:values]) & np.isinf(geometry.breaks).all(axis=1)
    slopes = PrecisionSolver(precision, active[None]).shared(precision[:, columns], 1)[0, active].T
    others = geometry.shear[columns] - slopes @ geometry.shear[active]
    others[:, geometry.effects] *= np.exp(geometry.log_stretch(point[None, values:]))
    own = precision[columns, columns] - (slopes * precision[np.ix_(columns, active)]).sum(axis=1)

    gradient = posterior.with_gradient(point[None])[1][0]
    score = gradient[columns] - slopes @ gradient[:values][active] + others @ gradient[values:]
    drawn, log_proposal = _propose(score / own, own**-0.5, geometry.breaks[columns], rng)
    moved = np.tile(point, (len(columns) + 1, 1))  # The last row stays as it is.
    moved[np.arange(len(columns)), columns] = drawn
    moved[:-1, np.flatnonzero(active)] -= drawn[:, None] * slopes
    moved[:-1, values : posterior.size] += drawn[:, None] * others
    log_density = posterior.log_density(moved)
    log_ratios[lacking] = log_density[:-1] - log_density[-1] - log_proposal
    return log_ratios


def _propose(
    mean: np.ndarray, sd: np.ndarray, breaks: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws and their log density, from a logistic in the slab: its tails forgive a poor guess."""
    lower, upper = np.where(breaks[:, 0] < np.inf, breaks[:, 0], -np.inf), breaks[:, 1]
    outside = np.maximum(np.maximum(lower - mean, mean - upper), 0.0)
    mean, scale = np.clip(mean, lower, upper), 0.6 * sd / (1 + 0.3 * outside / sd)
    low, high = expit((lower - mean) / scale), expit((upper - mean) / scale)
    quantile = low + (high - low) * rng.random(len(mean))
    log_density = np.log(quantile * (1 - quantile) / (scale * (high - low)))
    return mean + scale * logit(quantile), log_density
