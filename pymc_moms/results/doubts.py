"""What a fit has found against its own Bayes factors, in words. Such a row has no error bar."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing
from pymc_moms.fit.bayes_factors import CONFLICT, MODES

NOTES = {
    CONFLICT: "the draws and the bridges disagree, so bf has no error bar",
    MODES: "a mode may be missed or miscounted, so bf has no error bar",
}
_COMPLAINTS = {
    CONFLICT: "The chains' own counts and the bridges disagree beyond their errors about {}, so "
    "the draws and the Bayes factor cannot both be right. Run longer chains with `moms.sample`; "
    "if that does not help, give each subspace its own copy of the parameters that they share.",
    MODES: "The posterior may have modes that the chains did not find, or did not move between, "
    "so the results for {} have no error bar and may be far off. Run longer chains with "
    "`moms.sample`. If that does not help, widen any prior that conflicts with the data, or keep "
    "the priors to the region that you mean.",
}


def mark(table: pd.DataFrame, doubts: np.ndarray) -> pd.DataFrame:
    """Put each doubt in the place of its row's errors, in a table with Bayes factors."""
    doubts = np.where(table["prior"].isin([0, 1]), 0, doubts)
    errors = {name: table[name].mask(doubts > 0) for name in ("mcse", "ess", "log_bf_mcse")}
    notes = [NOTES.get(doubt, note) for doubt, note in zip(doubts, table["note"])]
    return table.assign(**errors, note=notes, doubt=doubts)


def complaints(labels: Any, doubts: Any) -> list[str]:
    return [
        text.format(listing(flagged, 20))
        for kind, text in _COMPLAINTS.items()
        if (flagged := [label for label, doubt in zip(labels, doubts) if doubt == kind])
    ]
