"""Missing values: which rows are complete, and what can be done about the others."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, listing, warn

FEWEST_ROWS = 4
"""Dropping rows is no cure if it leaves fewer to fit."""


def complete_rows(
    tables: list[pd.DataFrame],
    missing: str | None,
    can_spare: Callable[[set[str]], bool] = lambda names: False,
) -> np.ndarray:
    """Which rows to keep.

    `missing` is the user's choice, or None where there is none to make. `can_spare` says
    whether there would still be a model without some columns.
    """
    if missing is not None:
        check_choice("missing", missing, ("raise", "drop"))
    if not len(tables[0]):
        raise ValueError("There are too few rows: the table has none.")
    flags = np.hstack([table.isna().to_numpy(bool) for table in tables])
    complete = ~np.logical_or.reduce(flags, axis=1)
    if complete.all():
        return complete
    absent = pd.DataFrame(flags, columns=[name for table in tables for name in table.columns])
    counts = absent.sum()
    counts = counts[(counts > 0) & ~counts.index.duplicated()]
    where = ", ".join(f"{count} in {name!r}" for name, count in counts.iloc[:8].items())
    where += ", ..." * (len(counts) > 8)
    share = f"{(~complete).sum()} of {len(complete)} rows"
    if missing == "drop" and complete.any():
        warn(f"{share} were dropped for missing values: {where}.")
        return complete

    problem, cures = f"There are missing values (NaN): {where}.", ["Fill them in"]
    if len(absent) > 1 and len(empty := counts.index[counts == len(absent)]):
        problem += f" Column {listing(empty)} is empty."
    elif not complete.any():
        problem += " So there are too few rows: no row is complete."
    if complete.sum() >= (FEWEST_ROWS if missing else 1):
        how = 'pass missing="drop" to leave out' if missing else "remove"
        cures.append(f"{how} those {share}")
    if (sparse := _sparse_columns(absent)) and can_spare(set(sparse)):
        cures.append(
            f"leave out the column {listing(sparse)}: take it out of the table, and out of any "
            "formula or argument that names it"
        )
    raise ValueError(f"{problem} {', or '.join(cures)}.")


def _sparse_columns(absent: pd.DataFrame) -> list[str]:
    """The emptiest columns, without which at least half of the rows are complete."""
    flags, found = absent.to_numpy(), []
    gaps = flags.sum(axis=1)
    for column in np.argsort(-flags.sum(axis=0), kind="stable"):
        if 2 * (gaps == 0).sum() >= len(gaps):
            break
        gaps -= flags[:, column]
        found.append(absent.columns[column])
    return found
