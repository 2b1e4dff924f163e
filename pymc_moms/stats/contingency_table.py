"""The test of independence in a contingency table (Gunel and Dickey, 1974)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import digamma, polygamma

from pymc_moms.common.checks import listing
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_frame
from pymc_moms.evidence.everyday.hypotheses import EXTREME_SCALE, log_bayes_factors
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import ExactTestRecord, ModelDescription
from pymc_moms.stats.arguments import LARGEST_COUNT, read_number
from pymc_moms.stats.output import SHARES, Posterior, build_fit

DESIGNS = {
    None: "nothing fixed: Poisson sampling",
    "total": "the total fixed: joint multinomial sampling",
    "rows": "the row totals fixed: independent multinomial sampling",
    "columns": "the column totals fixed: independent multinomial sampling",
    "both": "both margins fixed: hypergeometric sampling",
}
MOST_CELLS = 10_000
DRAWN_CELLS, FEWEST_DRAWS = 200_000, 1000
"""The effect's posterior is that of drawn tables: so many cells in all, in no fewer tables."""
_TOTALS = {"all", "total", "totals", "sum"}


def contingency(table: Any, *, fixed: str | None = "total", concentration: float = 1) -> Fit:
    """Compute the exact Bayes factor for association between the rows and columns of a table.

    The cells have Gunel and Dickey's (1974) priors. The effect of a 2 × 2 table is its
    ``log_odds_ratio``, which is positive if the counts lean to the main diagonal. That of a larger
    one is ``cramers_v``.

    Parameters
    ----------
    table : array or DataFrame
        The counts, without totals, as `pandas.crosstab` gives them.
    fixed : {"total", "rows", "columns", "both", None}, default "total"
        The totals that the design fixed in advance. "rows" suits a row for each group of a chosen
        size, and None a study that ran for a chosen time. "both" is the design of Fisher's exact
        test, and refuses large tables of more than two rows and columns.
    concentration : float, default 1
        The Dirichlet prior's parameter for each cell, 1 or more. A larger one expects a weaker
        association.

    Returns
    -------
    InferenceData or DataTree
        A fit. The row of its `summary` compares association with independence.

    Examples
    --------
    >>> fit = moms.stats.contingency([[50, 48], [21, 41]], fixed="columns")
    >>> moms.summary(fit)["bf"].round(2).tolist()
    [1.81]
    """
    if not isinstance(fixed, str | None) or fixed not in DESIGNS:
        raise ValueError(
            f"`fixed` must be None or one of {listing([*DESIGNS][1:])}, not {fixed!r}."
        )
    if not 1 <= (concentration := read_number("concentration", concentration)) <= EXTREME_SCALE:
        raise ValueError(
            f"`concentration` must lie from 1 to {EXTREME_SCALE:g}, not {concentration!r}."
        )
    counts = _read_table(table)
    labels = [getattr(getattr(table, side, None), "name", None) for side in ("index", "columns")]
    names = f" of {labels[0]} by {labels[1]}" if None not in labels else ""
    (height, width), is_small = counts.shape, counts.shape == (2, 2)
    record = ExactTestRecord(
        test="contingency",
        statistics={"table": counts.astype(int).tolist(), "fixed": fixed},
        scale=concentration,
        effect="the log odds ratio" if is_small else "Cramér's V",
        fitted=ModelDescription(
            model=f"test of a {height} by {width} contingency table{names} "
            f"({counts.sum():,.0f} observations, with {DESIGNS[fixed]})",
            slab=f"The cells had the prior of Gunel and Dickey (1974) with concentration "
            f"{concentration:g}",
        ),
    )
    log_bf = log_bayes_factors(record)
    if is_small:
        name, posterior = "log_odds_ratio", _log_odds_ratio(counts + concentration)
    else:
        name, posterior = "cramers_v", _cramers_v(counts, fixed, concentration)
    return build_fit(name, record, log_bf, {"alternative": posterior})


def _read_table(table: Any) -> np.ndarray:
    """The counts, as floats."""
    frame = as_frame(table, "table")
    if min(frame.shape) < 2 or frame.size > MOST_CELLS:
        raise ValueError(
            f"`table` has the shape {frame.shape}. It needs 2 or more rows and columns, and at "
            f"most {MOST_CELLS:,} cells. To count the rows of a data set, use pd.crosstab."
        )
    if not isinstance(table, pd.DataFrame) and frame.columns[0] == "x0":
        frame = frame.set_axis(range(frame.shape[1]), axis=1)

    def refuse(cells: np.ndarray, problem: str, cure: str) -> None:
        for i, j in np.argwhere(cells)[:1]:
            where = f"row {frame.index.tolist()[i]!r}, column {frame.columns.tolist()[j]!r}"
            raise ValueError(f"`table` has {problem}, {frame.iat[i, j]}, in {where}. {cure}")

    refuse(frame.isna().to_numpy(), "a missing count", "If the cell is empty, write 0.")
    try:
        counts = np.column_stack([read_numbers(column) for _, column in frame.items()])
    except ValueError as error:
        cure = "Labels belong in the index; to count the rows of a data set, use pd.crosstab."
        raise ValueError(f"`table` must hold only counts. {cure} {error}") from None
    refuse(counts < 0, "a negative count", "Counts must be 0 or more.")
    refuse(counts % 1 != 0, "a fraction", "Pass whole counts, and not shares or weighted ones.")
    if not 0 < counts.sum() <= LARGEST_COUNT:
        raise ValueError(
            f"The counts of `table` sum to {counts.sum():,.0f}, and must sum to between 1 and "
            f"{LARGEST_COUNT:,}."
        )
    for side, labels, lines in (("row", frame.index, counts), ("column", frame.columns, counts.T)):
        named = str(np.ravel(labels[-1])[0]).split(":")[0].casefold() in _TOTALS
        if named and (lines[-1] == lines[:-1].sum(axis=0)).all():
            raise ValueError(
                f"The last {side} of `table`, {labels[-1]!r}, holds the totals. Leave it out, as "
                "pd.crosstab does without `margins`."
            )
    return counts


def _log_odds_ratio(shapes: np.ndarray) -> Posterior:
    """Whatever is fixed, it is a contrast of the logs of four independent gamma variables."""
    shapes, signs = shapes.ravel(), np.array([1, -1, -1, 1])
    draws = np.log(np.random.default_rng(0).gamma(shapes, size=(DRAWN_CELLS // 4, 4))) @ signs
    mean, sd = digamma(shapes) @ signs, np.sqrt(polygamma(1, shapes).sum())
    return Posterior(mean, sd, _quantiles(draws))


def _cramers_v(counts: np.ndarray, fixed: str | None, concentration: float) -> Posterior:
    """The posterior of Cramér's V of the cells' probabilities. One fixed margin is as observed."""
    if fixed == "columns":
        return _cramers_v(counts.T, "rows", concentration)
    rng, shapes, draws = np.random.default_rng(0), counts + concentration, []
    size = DRAWN_CELLS // counts.size
    for _ in range(-(-FEWEST_DRAWS // size)):
        cells = rng.gamma(shapes[..., None], size=(*counts.shape, size))
        rows = cells.sum(axis=1, keepdims=True)
        shares = counts.sum(axis=1)[:, None, None] if fixed == "rows" else rows
        shares, within = shares / shares.sum(axis=0), cells / rows
        columns = (shares * within).sum(axis=0)
        squared = (shares * (within - columns) ** 2 / columns).sum(axis=(0, 1))
        draws.append(np.sqrt(squared / (min(counts.shape) - 1)))
    values = np.concatenate(draws)
    return Posterior(values.mean(), values.std(ddof=1), _quantiles(values))


def _quantiles(draws: np.ndarray) -> np.ndarray:
    return np.interp(SHARES, (np.arange(len(draws)) + 0.5) / len(draws), np.sort(draws))
