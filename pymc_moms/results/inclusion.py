"""Inclusion Bayes factors as the results show them: with a note on each row, and warnings."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing
from pymc_moms.evidence import counts
from pymc_moms.evidence.counts import FEW_CHANGES, SMALLEST
from pymc_moms.evidence.estimator import ROUGH_ERROR
from pymc_moms.evidence.store import CONFLICT, MODES, read_flags
from pymc_moms.fit.kinds.base import Variable

LARGEST_MCSE, LARGEST_R_HAT = 0.04, 1.05
"""An inclusion probability beyond either draws a warning."""
LARGEST_LOG = 700
"""About the log of the largest float."""
STUCK = "the chains hardly moved between models, so bf is unknown"
POINTER = "; see compute_bayes_factors"
REFUSED = "; no better estimate could be trusted"
FLAG_NOTES = {
    CONFLICT: "the draws and the bridges disagree, so bf has no error bar",
    MODES: "a mode may be missed or miscounted, so bf has no error bar",
}
_FLAG_WARNINGS = {
    CONFLICT: "The chains' own counts and the bridges disagree beyond their errors about {}, so "
    "the draws and the Bayes factor cannot both be right. Run longer chains with `moms.sample`; "
    "if that does not help, give each subspace its own copy of the parameters that they share.",
    MODES: "The posterior may have modes that the chains did not find, or did not move between, "
    "so the results for {} have no error bar and may be far off. Run longer chains with "
    "`moms.sample`. If that does not help, widen any prior that conflicts with the data, or keep "
    "the priors to the region that you mean.",
}


def of_terms(variable: Variable) -> pd.DataFrame:
    """Each term's inclusion probability and Bayes factor, with a note. A flag hides its errors."""
    table = _with_notes(counts.of_terms(variable))
    flags = read_flags(variable.fit, variable.name, len(table)) * ~np.isin(variable.prior, [0, 1])
    errors = {name: table[name].mask(flags > 0) for name in ("mcse", "ess", "log_bf_mcse")}
    notes = [FLAG_NOTES.get(flag, note) for flag, note in zip(flags, table["note"])]
    return table.assign(**errors, note=notes, doubt=flags)


def of_exact(log_bf: np.ndarray, prior: np.ndarray) -> pd.DataFrame:
    """The same table from exact log Bayes factors, which replace the probabilities."""
    table = counts.exactly(prior, 1 - prior)
    return _with_notes(counts.with_log_bayes_factors(table, prior, log_bf, 0.0))


def with_bayes_factors(table: pd.DataFrame, prior: np.ndarray) -> pd.DataFrame:
    """Add the Bayes factor, its log and error, and a ``note`` to a table of `counts.estimate`."""
    return _with_notes(counts.with_log_bayes_factors(table, prior))


def as_bayes_factor(log_bf: Any) -> Any:
    """The exponential of a log Bayes factor, kept within what a float can hold."""
    return np.exp(np.clip(log_bf, -LARGEST_LOG, LARGEST_LOG))


def _changed_seldom(table: pd.DataFrame) -> pd.Series:
    return (table["changes"] < FEW_CHANGES) & ~table["averaged"]


def _with_notes(table: pd.DataFrame) -> pd.DataFrame:
    """Add ``bf``, and a ``note`` where it is rough or only a bound. The first true case wins."""
    bound, sampled, log_bf = table["bound"], table["least"] > SMALLEST, table["log_bf"]
    rough = table["log_bf_mcse"] > ROUGH_ERROR
    cure = np.where(table["refused"], REFUSED, POINTER).astype(object)
    cases = [
        (table["prior"] == 1, "always in, by the prior"),
        (table["prior"] == 0, "always out, by the prior"),
        (bound & table["least"].isna(), STUCK + cure),
        (bound & sampled & (table["out"] == 0), "never left: bf is a lower bound" + cure),
        (bound & sampled, "never entered: bf is an upper bound" + cure),
        (bound & (table["pip"] > table["out"]), "bf is a lower bound" + cure),
        (bound, "bf is an upper bound" + cure),
        (log_bf > LARGEST_LOG, "bf is a lower bound"),
        (log_bf < -LARGEST_LOG, "bf is an upper bound"),
        (_changed_seldom(table), "changed seldom: bf is rough" + cure),
        (table["one_sided"], "never left: bf is rough" + cure),
        (rough & ~table["estimated"], "bf is rough" + cure),
        (rough, "bf is rough"),
    ]
    notes = np.select([case for case, _ in cases], [note for _, note in cases], "")
    return table.assign(bf=as_bayes_factor(log_bf), note=notes.astype(str))


def flag_warnings(labels: Any, flags: Any) -> list[str]:
    """A warning for each kind of flag that some of these terms have."""
    return [
        text.format(listing(flagged, 20))
        for kind, text in _FLAG_WARNINGS.items()
        if (flagged := [label for label, flag in zip(labels, flags) if flag == kind])
    ]


def complaints(table: pd.DataFrame) -> list[str]:
    """Warnings for a table of `of_terms`, where a probability may be off by enough to matter."""
    long_stays = _changed_seldom(table) & (table["rare_draws"] > 10 * table["changes"])
    seldom = (table["mcse"] > LARGEST_MCSE) & (table["least"] <= SMALLEST)
    seldom |= long_stays & (np.minimum(table["pip"], table["out"]) > 0.01)
    apart = (table["r_hat"] > LARGEST_R_HAT) & (table["gap"] > 0.1)
    return flag_warnings(table.index, table["doubt"]) + [
        f"{problem} {listing(table.index[flagged], 20)}. Run longer chains; with "
        '`proposal="random-walk"`, centre the predictors or leave that option out.'
        for flagged, problem in (
            (apart, "The chains disagree about"),
            (seldom & ~apart, "Too few changes to trust the inclusion probability of"),
        )
        if flagged.any()
    ]
