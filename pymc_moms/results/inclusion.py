"""Probabilities of events, their Monte Carlo error, and the Bayes factors that they support."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pymc_moms._checks import listing
from pymc_moms.results import mixing
from pymc_moms.results.reading import Variable

FEW_CHANGES = 10
LARGEST_MCSE = 0.04
LARGEST_R_HAT = 1.05
SMALLEST = 1e-290
"""Probabilities below this are not told apart from 0."""


def chunks(series: np.ndarray) -> list[slice]:
    """Ranges of the last axis, small enough to work on in double precision."""
    step = max(1, 2_000_000 // (series.shape[0] * series.shape[1]))
    return [slice(start, start + step) for start in range(0, series.shape[2], step)]


def estimate(included: np.ndarray, log_odds: np.ndarray | None = None) -> pd.DataFrame:
    """For each event, its probability (``pip``), the complement (``out``) and their error."""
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

    # An event that never changed is known only as well as the run's other events suggest.
    total, moving = included.shape[0] * included.shape[1], table["changes"] >= FEW_CHANGES
    effective = min(total, table["ess"][moving].median()) if moving.any() else total
    frozen = np.minimum(table["pip"], table["out"]) == 0
    table.loc[frozen, ["ess", "mcse"]] = effective, 1 / (effective + 2)
    table["least"] = np.where(frozen, 3 / (3 + max(effective, 3)), SMALLEST)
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


def of_terms(variable: Variable) -> pd.DataFrame:
    if variable.exact is None:
        return estimate(variable.included, variable.log_odds)
    return exactly(variable.exact["inside"].values, variable.exact["outside"].values)


def with_bayes_factors(table: pd.DataFrame, prior: np.ndarray) -> pd.DataFrame:
    """Add ``prior``, ``bf`` and a ``note`` that says where the Bayes factor is only a bound."""
    pip, out, least = (table[name].to_numpy() for name in ("pip", "out", "least"))
    fixed = (prior == 0) | (prior == 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_odds = np.clip(np.log(pip) - np.log(out), logit(least), -logit(least))
        log_bf = np.where(fixed, np.nan, np.clip(log_odds - logit(prior), -700, 700))
    sampled, changes = least > SMALLEST, table["changes"].to_numpy()
    cases = {
        "always in, by the prior": prior == 1,
        "always out, by the prior": prior == 0,
        "never left: bf is a lower bound": sampled & (out == 0),
        "never entered: bf is an upper bound": sampled & (pip == 0),
        "bf is a lower bound": out <= 1.01 * SMALLEST,
        "bf is an upper bound": pip <= 1.01 * SMALLEST,
        "changed seldom: bf is rough": (changes < FEW_CHANGES) & ~table["averaged"],
        "bf is rough": table["mcse"] > 0.3 * np.minimum(pip, out),
    }
    note = np.select(list(cases.values()), list(cases), "")
    return table.assign(
        prior=prior, bf=np.exp(log_bf), note=note, mcse=np.where(fixed, 0.0, table["mcse"])
    )


def warn_if_unreliable(table: pd.DataFrame) -> None:
    """Warn only where an inclusion probability may be off by enough to matter."""
    long_stays = (
        (table["changes"] < FEW_CHANGES)
        & (table["rare_draws"] > 10 * table["changes"])
        & ~table["averaged"]
    )
    seldom = (table["mcse"] > LARGEST_MCSE) & (table["least"] <= SMALLEST)
    seldom |= long_stays & (np.minimum(table["pip"], table["out"]) > 0.01)
    apart = (table["r_hat"] > LARGEST_R_HAT) & (table["gap"] > 0.1)
    for flagged, problem in (
        (apart, "The chains disagree about"),
        (seldom & ~apart, "Too few changes to trust the inclusion probability of"),
    ):
        if flagged.any():
            warnings.warn(
                f"{problem} {listing(table.index[flagged], 20)}. Run longer chains; with the "
                "random-walk proposal, centre the predictors or use the informed one.",
                stacklevel=3,
            )
