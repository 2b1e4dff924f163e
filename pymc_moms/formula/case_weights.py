"""Case (frequency) weights: a row of weight 2 is that row twice, and one of weight 0 is absent."""

import math

import numpy as np
import pandas as pd

from pymc_moms.data.columns import describe_rows, read_numbers

MOST_COPIES = 100_000
"""The most rows that weights may add to a table whose predictors are imputed."""
FEWEST_CASES = 2


def rows_to_use(weights: pd.Series, to_impute: np.ndarray) -> tuple[np.ndarray, pd.Series]:
    """The positions of the rows that count, and their weights, in which a NaN is left as it is.

    If any row has a predictor `to_impute`, each case needs an unknown of its own, so the rows are
    repeated and every weight becomes 1.
    """
    known, values = weights.notna().to_numpy(), np.full(len(weights), np.nan)
    values[known] = read_numbers(weights[known]) if known.any() else []
    name = f"The weights {weights.name!r}"
    if (odd := values < 0).any():
        raise ValueError(f"{name} must not be negative; {describe_rows(weights, odd)}. Correct it.")
    if known.any() and (total := np.nansum(values)) < FEWEST_CASES:
        raise ValueError(
            f"{name} add up to {total:.3g}, and each is a number of cases. Multiply them so that "
            "they add up to the size of the sample."
        )
    copies = (values != 0).astype(np.int64)
    if to_impute[values > 0].any():
        if (odd := values % 1 > 0).any():
            raise ValueError(
                f'{name} must be whole numbers with missing="impute", which gives each case its '
                f'own missing values; {describe_rows(weights, odd)}. Pass missing="drop".'
            )
        if total > len(values) + MOST_COPIES:
            raise ValueError(
                f'{name} add up to {total:,.0f}, and missing="impute" makes a row of each case. It '
                f'adds at most {MOST_COPIES:,} rows. Pass missing="drop".'
            )
        copies, values = np.where(known, values, 1).astype(np.int64), np.sign(values)
    rows = np.repeat(np.arange(len(values)), copies)
    return rows, pd.Series(values[rows], weights.index[rows], name=weights.name)


def total_of(counts: np.ndarray) -> float:
    """A sum of trials or weights, as an integer if it is one."""
    total = math.fsum(counts)
    return int(total) if total.is_integer() else total
