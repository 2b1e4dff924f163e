"""Posterior probabilities and Bayes factors from a fit's own draws, with Monte Carlo errors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, logsumexp, softmax

from pymc_moms.evidence import store
from pymc_moms.fit.groups import get_group
from pymc_moms.fit.kinds.base import Variable, chunks
from pymc_moms.fit.kinds.effect_of_test import EffectOfTest
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.numerics import ess as mixing

FEW_CHANGES = 10
"""An indicator that changed less often says little of its own error."""
SMALLEST = 1e-290
"""Probabilities below this are not told apart from 0."""


def estimate(
    included: np.ndarray, log_odds: np.ndarray | None = None, terms: np.ndarray | None = None
) -> pd.DataFrame:
    """Estimate the posterior probability of events, from flags by chain, draw and event.

    Conditional `log_odds`, if given, are averaged in place of the flags (Rao-Blackwellization).
    `terms` are the chain's own indicators, if the events are others. The table has a row for each
    event: its probability ``pip`` and the complement ``out``, with their ``mcse``, ``ess`` and
    ``r_hat``; the largest ``gap`` between half chains; the flag's ``changes``; the ``rare_draws``
    on the rarer side; the ``least`` probability that the draws could tell from 0; and ``averaged``.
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
    """The columns of `estimate` that each event's own series gives."""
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
        r_hat[varying] = mixing.r_hat(series)
        gap[varying] = mixing.disagreement(series) * share[varying]
        effective = np.nan_to_num(mixing.ess(series), nan=1.0)
        mcse[varying] = share[varying] * series.std(axis=(0, 1)) / np.sqrt(effective)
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
    """The table of `estimate` for probabilities that have no Monte Carlo error."""
    table = pd.DataFrame({"pip": inside, "out": outside, "ess": np.inf, "mcse": 0.0, "r_hat": 1.0})
    return table.assign(gap=0.0, changes=np.inf, rare_draws=0.0, least=SMALLEST, averaged=True)


def of_terms(variable: Variable) -> pd.DataFrame:
    """Each term's inclusion probability and log Bayes factor, from the best source in the fit."""
    log_bf, error = store.read_terms(variable.fit, variable.name, len(variable.prior))
    if isinstance(variable, TermSelection) and variable.exact is not None:
        table = exactly(variable.exact["inside"].values, variable.exact["outside"].values)
        _sum_stored_models(variable, table, log_bf, error)
    elif isinstance(variable, EffectOfTest):  # Its stored Bayes factors replace these.
        table = exactly(variable.prior, 1 - variable.prior)
    else:
        log_odds, refused = variable.log_odds, error == np.inf
        if log_odds is not None and refused.any():
            log_odds = np.where(refused, np.where(variable.included, np.inf, -np.inf), log_odds)
        table = estimate(variable.included, log_odds)
        table["averaged"] &= ~refused
    return with_log_bayes_factors(table, variable.prior, log_bf, error)


def _sum_stored_models(
    variable: TermSelection, table: pd.DataFrame, log_bf: np.ndarray, error: np.ndarray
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


def with_log_bayes_factors(
    table: pd.DataFrame, prior: np.ndarray, stored: Any = np.nan, stored_error: Any = np.nan
) -> pd.DataFrame:
    """Add ``prior``, ``log_bf`` and ``log_bf_mcse`` to a table of probabilities.

    A `stored` log Bayes factor replaces the count, and ``pip`` follows it. Further columns say
    where that is so (``estimated``), where an estimate was ``refused``, and where there is no error
    because the number is a ``bound`` or is ``one_sided``.
    """
    pip, out, least, mcse = (table[name].to_numpy() for name in ("pip", "out", "least", "mcse"))
    fixed = (prior == 0) | (prior == 1)
    known = np.isfinite(stored) & ~fixed
    bound = ~known & (np.minimum(pip, out) <= 1.01 * SMALLEST)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_odds = np.clip(np.log(pip) - np.log(out), logit(least), -logit(least))
        log_odds = np.where(known, stored + logit(prior), log_odds)
        log_bf = np.where(fixed, np.nan, np.where(known, stored, log_odds - logit(prior)))
        error = np.where(known, stored_error, mcse / (pip * out))
    pip, out = np.where(known, expit(log_odds), pip), np.where(known, expit(-log_odds), out)
    mcse = np.where(known, pip * out * np.where(known, error, 0.0), mcse)
    averaged = table["averaged"].to_numpy() | known
    # An average over models that hold a strong term says little of those that lack it, and its
    # spread understates its error many times over.
    one_sided = averaged & ~known & (table["changes"].to_numpy() == 0) & (pip > out)
    return table.assign(
        prior=prior,
        pip=pip,
        out=out,
        mcse=np.where(fixed, 0.0, mcse),
        log_bf=log_bf,
        log_bf_mcse=np.where(fixed | bound | one_sided, np.nan, error),
        averaged=averaged,
        estimated=known,
        refused=stored_error == np.inf,
        bound=bound,
        one_sided=one_sided,
    )


def by_batch_means(variable: TermSelection) -> pd.DataFrame:
    """Each term's ``pip`` and ``log_bf_mcse`` by batch means: rough, but quick for many terms."""
    log_odds = variable.log_odds
    averaged = log_odds is not None
    series = (variable.included if log_odds is None else log_odds).reshape(-1, len(variable.prior))
    batches = np.array_split(series, max(min(len(series), 20), len(series) // 400))
    means = np.array([(expit(b.astype(float)) if averaged else b).mean(axis=0) for b in batches])
    pip = means.mean(axis=0)
    # An average over the models that hold a term is no guide to those without it, unless the
    # chain went there; nor does a count say much from a few visits.
    seen = np.minimum(1 - pip, np.where(averaged & (pip > 0), 1, pip)) * len(series) >= 10
    with np.errstate(invalid="ignore", divide="ignore"):
        error = means.std(axis=0) / np.sqrt(len(means) - 1) / (pip * (1 - pip))
    error = np.where(seen & (error >= 0), error, np.inf)
    return pd.DataFrame({"pip": pip, "log_bf_mcse": error, "averaged": averaged})
