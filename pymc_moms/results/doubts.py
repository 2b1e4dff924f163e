"""The words for the flags that withhold a Bayes factor's error bar."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing
from pymc_moms.fit.bayes_factors import CONFLICT, MODES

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


def mark(table: pd.DataFrame, flags: np.ndarray) -> pd.DataFrame:
    """Replace the errors of each flagged row, in a table with Bayes factors, by the flag's note."""
    flags = np.where(table["prior"].isin([0, 1]), 0, flags)
    errors = {name: table[name].mask(flags > 0) for name in ("mcse", "ess", "log_bf_mcse")}
    notes = [FLAG_NOTES.get(flag, note) for flag, note in zip(flags, table["note"])]
    return table.assign(**errors, note=notes, doubt=flags)


def flag_warnings(labels: Any, flags: Any) -> list[str]:
    """A warning for each kind of flag that some of these terms have."""
    return [
        text.format(listing(flagged, 20))
        for kind, text in _FLAG_WARNINGS.items()
        if (flagged := [label for label, flag in zip(labels, flags) if flag == kind])
    ]
