"""Probabilities of events, their Monte Carlo error, and the Bayes factors that they support."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, logsumexp, softmax

from pymc_moms.common.checks import listing
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import get_group
from pymc_moms.fit.variables import Selection
from pymc_moms.numerics import ess as mixing
from pymc_moms.results import doubts

FEW_CHANGES = 10
LARGEST_MCSE = 0.04
LARGEST_R_HAT = 1.05
SMALLEST = 1e-290
"""Probabilities below this are not told apart from 0."""
LARGEST_LOG = 700
ROUGH = 0.3
"""The error of a log Bayes factor beyond which its note says so."""
STUCK = "the chains hardly moved between models, so bf is unknown"
POINTER = "; see compute_bayes_factors"
REFUSED = "; no better estimate could be trusted"


def chunks(series: np.ndarray) -> list[slice]:
    """Ranges of the last axis, small enough to work on in double precision."""
    step = max(1, 2_000_000 // (series.shape[0] * series.shape[1]))
    return [slice(start, start + step) for start in range(0, series.shape[2], step)]


def estimate(
    included: np.ndarray, log_odds: np.ndarray | None = None, terms: np.ndarray | None = None
) -> pd.DataFrame:
    """For each event, its probability (``pip``), the complement (``out``) and their error.

    `terms` are the chain's indicators, if the events are others.
    """
    if included.shape[1] < 4:
        raise ValueError(
            f"The fit has {included.shape[1]} draws a chain, and error bars need at least 4."
        )
    pieces = [
        _estimate(included[..., part], None if log_odds is None else log_odds[..., part])
        for part in chunks(included)
    ]
    table = pd.DataFrame(
        {name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]}
    )

    # An event that never changed is known only as well as those that did suggest. If there are
    # none, a certain event looks just like a chain that is stuck.
    frozen = np.minimum(table["pip"], table["out"]) == 0
    others = table if terms is None or not frozen.any() else estimate(terms)
    sizes = others["ess"][others["changes"] >= FEW_CHANGES]
    effective = np.minimum(included.shape[0] * included.shape[1], sizes.median())
    table.loc[frozen, ["ess", "mcse"]] = effective, 1 / (effective + 2)
    table.loc[(table["changes"] == 0) & np.isnan(effective), "ess"] = np.nan
    table["least"] = np.where(frozen, 3 / (3 + np.maximum(effective, 3)), SMALLEST)
    table["averaged"] = log_odds is not None
    return table


def _estimate(included: np.ndarray, log_odds: np.ndarray | None) -> dict[str, np.ndarray]:
    inside = included.astype(float) if log_odds is None else expit(log_odds.astype(float))
    pip = inside.mean(axis=(0, 1))
    # Work with the rarer side, where no precision is lost.
    sign = np.where(pip > 0.5, -1.0, 1.0)
    rare = np.abs(inside - (sign < 0)) if log_odds is None else expit(sign * log_odds)
    share = rare.mean(axis=(0, 1))
    if log_odds is not None:
        visited = np.isfinite(log_odds).any(axis=(0, 1))
        share = np.where(visited, np.maximum(share, SMALLEST), share)
    r_hat, gap, mcse = np.ones(len(pip)), np.zeros(len(pip)), np.zeros(len(pip))
    varying = np.flatnonzero(np.ptp(rare, axis=(0, 1)) > 1e-6 * share + SMALLEST)
    if len(varying):
        series = rare[..., varying] / share[varying]
        r_hat[varying], gap[varying] = (
            mixing.r_hat(series),
            mixing.disagreement(series) * share[varying],
        )
        mcse[varying] = (
            share[varying]
            * series.std(axis=(0, 1))
            / np.sqrt(np.nan_to_num(mixing.ess(series), nan=1.0))
        )
    mcse = np.maximum(mcse, 1e-7 * share)  # The log odds are stored in single precision.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ess = np.minimum((share / mcse) * ((1 - share) / mcse), 1e300)
    return {
        "pip": np.where(sign < 0, 1 - share, share),
        "out": np.where(sign < 0, share, 1 - share),
        "ess": ess,
        "mcse": mcse,
        "r_hat": r_hat,
        "gap": gap,
        "changes": (included[:, 1:] != included[:, :-1]).sum(axis=(0, 1)),
        "rare_draws": share * included.shape[0] * included.shape[1],
    }


def exactly(inside: np.ndarray, outside: np.ndarray) -> pd.DataFrame:
    """The same table for probabilities that have no Monte Carlo error."""
    known = {
        "ess": np.inf,
        "mcse": 0.0,
        "r_hat": 1.0,
        "gap": 0.0,
        "changes": np.inf,
        "rare_draws": 0.0,
    }
    return pd.DataFrame(
        {"pip": inside, "out": outside, **known, "least": SMALLEST, "averaged": True}
    )


def of_terms(variable: Selection) -> pd.DataFrame:
    """Each term's inclusion and Bayes factor, from the best source that the fit has."""
    where = variable.fit, variable.name, len(variable.prior)
    log_bf, error = bayes_factors.read_terms(*where)
    if variable.exact is not None:
        table = exactly(variable.exact["inside"].values, variable.exact["outside"].values)
        _sum_stored_models(variable, table, log_bf, error)
    else:
        log_odds, refused = variable.log_odds, error == np.inf
        if log_odds is not None and refused.any():
            log_odds = np.where(refused, np.where(variable.included, np.inf, -np.inf), log_odds)
        table = estimate(variable.included, log_odds)
        table["averaged"] &= ~refused
    table = with_bayes_factors(table, variable.prior, log_bf, error)
    return doubts.mark(table, bayes_factors.read_doubts(*where))


def _sum_stored_models(
    variable: Selection, table: pd.DataFrame, log_bf: np.ndarray, error: np.ndarray
) -> None:
    """Fill in what an enumeration's totals lack: odds beyond a float's range, and errors."""
    stored = get_group(variable.fit, "models")
    if stored is None or stored.sizes["model"] != int(variable.exact["count"]):
        return
    wanted = (np.minimum(table["pip"], table["out"]) < 1e40 * SMALLEST) | ("log_bf_mcse" in stored)
    wanted &= np.isnan(log_bf) & (variable.prior > 0) & (variable.prior < 1)
    if wanted.any():
        included = stored["included"].values != 0
        log_prior = variable.space.log_weight(included)
        for t in np.flatnonzero(wanted):
            log_odds, error[t] = odds_among(stored, log_prior, included[:, t], ~included[:, t])
            log_bf[t] = log_odds - logit(variable.prior[t])


def odds_among(
    stored: Any, log_prior: np.ndarray, one: np.ndarray, other: np.ndarray
) -> tuple[float, float]:
    """The log posterior odds between two sets of an enumeration's models, and their error."""
    log_weight = log_prior + stored["log_bf"].values
    mcse = stored["log_bf_mcse"].values if "log_bf_mcse" in stored else np.zeros(len(log_weight))
    if not (one.any() and other.any()):
        return np.nan, np.nan
    shares = np.concatenate([softmax(log_weight[side]) * mcse[side] for side in (one, other)])
    return logsumexp(log_weight[one]) - logsumexp(log_weight[other]), float(np.linalg.norm(shares))


def as_bayes_factor(log_bf: Any) -> Any:
    """Kept within what a float can hold."""
    return np.exp(np.clip(log_bf, -LARGEST_LOG, LARGEST_LOG))


def with_bayes_factors(
    table: pd.DataFrame, prior: np.ndarray, supplied: Any = np.nan, supplied_error: Any = np.nan
) -> pd.DataFrame:
    """Add ``prior``, the Bayes factor with its log and error, and a ``note`` on what to make of it.

    A `supplied` log Bayes factor is better than the table's own, and ``pip`` follows it.
    """
    pip, out, least, mcse = (table[name].to_numpy() for name in ("pip", "out", "least", "mcse"))
    fixed = (prior == 0) | (prior == 1)
    known = np.isfinite(supplied) & ~fixed
    bound = ~known & (np.minimum(pip, out) <= 1.01 * SMALLEST)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_odds = np.clip(np.log(pip) - np.log(out), logit(least), -logit(least))
        log_odds = np.where(known, supplied + logit(prior), log_odds)
        log_bf = np.where(fixed, np.nan, np.where(known, supplied, log_odds - logit(prior)))
        error = np.where(known, supplied_error, mcse / (pip * out))
    pip, out = np.where(known, expit(log_odds), pip), np.where(known, expit(-log_odds), out)
    mcse = np.where(known, pip * out * np.where(known, error, 0.0), mcse)

    sampled, changes = least > SMALLEST, table["changes"].to_numpy()
    averaged = table["averaged"].to_numpy() | known
    # An average over models that hold a strong term says little of those that lack it, and its
    # spread understates its error many times over.
    one_sided = averaged & ~known & (changes == 0) & (pip > out)
    cure = np.where(supplied_error == np.inf, REFUSED, POINTER).astype(object)
    cases = [
        (prior == 1, "always in, by the prior"),
        (prior == 0, "always out, by the prior"),
        (bound & np.isnan(least), STUCK + cure),
        (bound & sampled & (out == 0), "never left: bf is a lower bound" + cure),
        (bound & sampled, "never entered: bf is an upper bound" + cure),
        (bound & (pip > out), "bf is a lower bound" + cure),
        (bound, "bf is an upper bound" + cure),
        (log_bf > LARGEST_LOG, "bf is a lower bound"),
        (log_bf < -LARGEST_LOG, "bf is an upper bound"),
        ((changes < FEW_CHANGES) & ~averaged, "changed seldom: bf is rough" + cure),
        (one_sided, "never left: bf is rough" + cure),
        ((error > ROUGH) & ~known, "bf is rough" + cure),
        (error > ROUGH, "bf is rough"),
    ]
    return table.assign(
        prior=prior,
        pip=pip,
        out=out,
        mcse=np.where(fixed, 0.0, mcse),
        averaged=averaged,
        bf=as_bayes_factor(log_bf),
        log_bf=log_bf,
        log_bf_mcse=np.where(fixed | bound | one_sided, np.nan, error),
        note=np.select([case for case, _ in cases], [note for _, note in cases], "").astype(str),
    )


def complaints(table: pd.DataFrame) -> list[str]:
    """Only where an inclusion probability may be off by enough to matter."""
    long_stays = (
        (table["changes"] < FEW_CHANGES)
        & (table["rare_draws"] > 10 * table["changes"])
        & ~table["averaged"]
    )
    seldom = (table["mcse"] > LARGEST_MCSE) & (table["least"] <= SMALLEST)
    seldom |= long_stays & (np.minimum(table["pip"], table["out"]) > 0.01)
    apart = (table["r_hat"] > LARGEST_R_HAT) & (table["gap"] > 0.1)
    return doubts.complaints(table.index, table["doubt"]) + [
        f"{problem} {listing(table.index[flagged], 20)}. Run longer chains; with "
        '`proposal="random-walk"`, centre the predictors or leave that option out.'
        for flagged, problem in (
            (apart, "The chains disagree about"),
            (seldom & ~apart, "Too few changes to trust the inclusion probability of"),
        )
        if flagged.any()
    ]
