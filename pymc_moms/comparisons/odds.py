"""The Bayes factor between two sets of models, from the best source that a fit has."""

import json
from typing import Any

import numpy as np

from pymc_moms.evidence.events import Estimator, Event
from pymc_moms.fit import bayes_factors
from pymc_moms.results import doubts, inclusion
from pymc_moms.results.posterior import Posterior

GOOD_COUNT = 0.05
"""Visits that give log odds with this error need no more work."""


def holds(posterior: Posterior, event: Event) -> np.ndarray:
    return (posterior.included[:, list(event)] == list(event.values())).all(axis=1)


def describe(log_bf: float, error: float, note: str = "") -> dict[str, Any]:
    if not note and abs(log_bf) > inclusion.LARGEST_LOG:
        note = f"bf is {'a lower' if log_bf > 0 else 'an upper'} bound"
    elif not note and error > inclusion.ROUGH:
        note = "bf is rough"
    bf = inclusion.as_bayes_factor(log_bf)
    return {"bf": bf, "log_bf": log_bf, "log_bf_mcse": error, "note": note}


def compare(
    posterior: Posterior, one: Event | None, other: Event | None, log_prior_odds: float
) -> dict[str, Any]:
    """For two disjoint events, of which None stands for all that is not the other."""
    found = _compare(posterior, one, other, log_prior_odds)
    if (doubt := posterior.doubts[[*(one or {}), *(other or {})]].max(initial=0)) > 0:
        return found | {"log_bf_mcse": np.nan, "note": doubts.NOTES[doubt]}
    return found


def _compare(
    posterior: Posterior, one: Event | None, other: Event | None, log_prior_odds: float
) -> dict[str, Any]:
    flags = holds(posterior, one or other or {})
    sides = [~flags if each is None else holds(posterior, each) for each in (one, other)]
    if not np.isfinite(log_prior_odds):
        return describe(np.nan, np.nan, "one side is ruled out by the prior")
    if posterior.complete:
        log_prior = posterior.log_prior(posterior.included)
        log_odds, error = inclusion.odds_among(posterior.stored, log_prior, *sides)
        return describe(log_odds - log_prior_odds, error)

    log_odds, error, note = _count(posterior, sides)
    if error <= GOOD_COUNT:
        return describe(log_odds - log_prior_odds, error)
    better, its_error = _estimate(posterior, one or other or {}, one and other)
    if its_error < np.inf and not error < min(its_error, inclusion.ROUGH):
        return describe((better if one else -better) - log_prior_odds, its_error)
    cure = inclusion.REFUSED if its_error == np.inf else inclusion.POINTER
    if cure == inclusion.POINTER and any(v.record.method for v in posterior.variables):
        cure = "; fit it again, and ask before you save it"  # Such a fit has no PyMC model.
    return describe(log_odds - log_prior_odds, error, note and note + cure)


def _count(posterior: Posterior, sides: list[np.ndarray]) -> tuple[float, float, str]:
    """The log odds that the visits give, their error, and what is wrong with them."""
    table = posterior.chance(np.column_stack(sides))
    shares = table["pip"].to_numpy()
    if not shares.any():
        return np.nan, np.nan, "neither side was visited"
    log_odds = -np.diff(np.log(np.where(shares > 0, shares, table["least"])))[0]
    if np.isnan(log_odds):
        return np.nan, np.nan, inclusion.STUCK
    if not shares.all():
        kind = "a lower" if shares[0] else "an upper"
        return log_odds, np.nan, f"one side was never visited: bf is {kind} bound"
    # The two shares are taken to be as opposed as disjoint events can be.
    relative = table["mcse"].to_numpy() / shares
    opposed = np.sqrt(shares.prod() / max((1 - shares).prod(), shares.prod()))
    error = np.sqrt(relative @ relative + 2 * relative.prod() * opposed)
    return log_odds, error, "bf is rough" if error > inclusion.ROUGH else ""


def _estimate(posterior: Posterior, one: Event, other: Event | None) -> tuple[float, float]:
    """Log odds that the fit keeps, or can work out now; else NaN."""
    first, second = posterior.states(one), posterior.states(other or {})
    key = json.dumps([list(first.items()), list(second.items())], separators=(",", ":"))
    if known := bayes_factors.read_comparisons(posterior.fit).get(key):
        return known[0], known[1]
    if (estimator := _estimator(posterior)) is None:
        return _between_subspaces(posterior, one, other or {})
    found = estimator(first, second or None)
    if found.trusted:
        bayes_factors.write_comparison(posterior.fit, key, found.value, found.error)
    return found.value, found.error


def _between_subspaces(posterior: Posterior, one: Event, other: Event) -> tuple[float, float]:
    """Two subspaces of one element, whatever the rest, are compared by their rows of `summary`."""
    columns = [*one, *other]
    if len(columns) != 2 or not any(set(columns) <= set(each) for each in posterior.elements):
        return np.nan, np.nan
    rows = posterior.table.iloc[columns]
    if not (rows["averaged"].all() and (rows["pip"] > 0).all()):
        return np.nan, np.nan
    # The errors are added, as they must be where there are just these two.
    return -np.diff(np.log(rows["pip"]))[0], float(rows["out"] @ rows["log_bf_mcse"])


def _estimator(posterior: Posterior) -> Estimator | None:
    """A linear fit holds its whole model, so it can answer even after it was saved."""
    fit = posterior.fit
    if posterior.is_linear and bayes_factors.attached(fit) is None:
        from pymc_moms.linear.rare.estimator import estimator_of

        bayes_factors.attach(fit, estimator_of(fit, np.random.default_rng(0)).log_odds)
    return bayes_factors.attached(fit)
