"""The gaps in a table's predictors, and one provisional way to fill them.

A design needs complete columns to fix its levels, centres and g-prior. So each gap borrows the
value of a similar row, by predictive mean matching (Little 1988), without regard to the response.
The likelihood never sees these values: `models.imputation` puts unknowns in their place.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import scipy

from pymc_moms.common.checks import listing
from pymc_moms.data.columns import read_column, read_labels
from pymc_moms.formula.terms import Formula, columns_in

MOST_LEVELS = 50
"""Of a factor that is imputed, or that helps to find similar rows."""
_DONORS, _PASSES = 5, 3

Gaps = dict[str, np.ndarray]
"""For each incomplete predictor, whether each row lacks it."""


def fill_gaps(
    frame: pd.DataFrame, formula: Formula, extras: Mapping[str, pd.Series], factors: Collection[str]
) -> tuple[pd.DataFrame, Gaps]:
    """A copy with every predictor filled in, in the rows that have a response; and its gaps."""
    answered = frame[columns_in([formula.response], frame.columns)].notna().all(axis=1).to_numpy()
    if not answered.any():
        return frame, {}
    rows = frame[answered]
    _refuse_other_gaps(rows, formula, {role: each[answered] for role, each in extras.items()})
    names = sorted(columns_in(formula.variables, frame.columns))
    gaps = {name: lacks for name in names if (lacks := frame[name].isna().values & answered).any()}
    if not gaps:
        return frame, {}
    coded = {name: _as_numbers(rows[name], name in factors) for name in names}
    # In sorted order, the draws do not depend on how the user's rows were arranged.
    order = np.lexsort([values for values, _ in coded.values()])
    columns = {name: (values[order], levels) for name, (values, levels) in coded.items()}
    positions, frame = np.flatnonzero(answered)[order], frame.copy()
    for name, donors in _match(columns, list(gaps)).items():
        source = np.arange(len(frame))
        source[positions] = positions[donors]
        frame[name] = frame[name].array.take(source)
    return frame, gaps


def _refuse_other_gaps(rows: pd.DataFrame, formula: Formula, extras: dict[str, pd.Series]) -> None:
    """Refuse a gap in any column that is neither the response nor only a predictor."""
    roles = {role: columns_in([node], rows.columns) for role, node in formula.additions.items()}
    roles |= {"offset": columns_in(formula.offsets, rows.columns), "grouping": formula.groupings}
    columns = [(role, rows[name]) for role, names in roles.items() for name in names]
    for role, column in [*columns, *extras.items()]:
        if count := int(column.isna().sum()):
            raise ValueError(
                f"There are missing values (NaN) in the {role}: {count} in {column.name!r}. "
                'missing="impute" models only predictors. Fill these in, or remove their rows.'
            )


def _as_numbers(column: pd.Series, is_factor: bool) -> tuple[np.ndarray, int]:
    """A column's values or codes, with NaN in its gaps; and its number of levels, or 0."""
    present, values = column.notna().to_numpy(), np.full(len(column), np.nan)
    if not present.any():
        raise ValueError(
            f"Column {column.name!r} is empty, so there is nothing to impute it from. Take it out "
            "of the formula."
        )
    known = read_labels(column[present]) if is_factor else read_column(column[present])
    levels = len(known.cat.categories) if known.dtype == "category" else 0
    values[present] = known.cat.codes if levels else known
    if not present.all() and known.nunique() == 1:
        raise ValueError(
            f"Column {column.name!r} has only the value {listing(column[present].unique())} beside "
            "its missing ones, so it cannot be imputed. If a blank means 'no' or 0, fill that in. "
            "Otherwise take it out of the formula."
        )
    if not present.all() and levels > MOST_LEVELS:
        raise ValueError(
            f"Column {column.name!r} has {levels} levels, and at most {MOST_LEVELS} can be "
            "imputed. Merge levels, or give its missing values a label of their own."
        )
    return values, levels


def _standardized(values: np.ndarray, levels: int) -> np.ndarray:
    """Numbers, or a factor's dummies, as columns with mean 0 and with 0 in the gaps."""
    present = ~np.isnan(values)
    if levels > MOST_LEVELS or not np.ptp(values[present]):
        return np.zeros((len(values), 0))
    columns = values[:, None] == np.arange(levels) if levels else values[:, None]
    centred = np.where(present[:, None], columns - columns[present].mean(axis=0), 0)
    return centred / np.sqrt(np.mean(centred[present] ** 2))


def _match(columns: dict[str, tuple[np.ndarray, int]], incomplete: list[str]) -> Gaps:
    """For each incomplete column, the row whose value each row takes: its own, or a donor's."""
    rng, donors = np.random.default_rng(0), {}
    blocks = {name: _standardized(*each) for name, each in columns.items()}
    for name in incomplete * _PASSES:
        present = ~np.isnan(columns[name][0])
        others = [block for other, block in blocks.items() if other != name]
        X = np.column_stack([np.ones(len(present)), *others])
        gram = X[present].T @ X[present] + np.eye(X.shape[1])
        fitted = X @ np.linalg.solve(gram, X[present].T @ blocks[name][present])
        fitted += rng.normal(0, 1e-5, fitted.shape)  # So that chance breaks ties, and not rounding.
        ranks = np.arange(1, min(_DONORS, present.sum()) + 1)
        nearest = scipy.spatial.KDTree(fitted[present]).query(fitted[~present], ranks)[1]
        chosen = nearest[np.arange(len(nearest)), rng.integers(len(ranks), size=len(nearest))]
        donors[name] = np.arange(len(present))
        donors[name][~present] = np.flatnonzero(present)[chosen]
        blocks[name] = blocks[name][donors[name]]
    return donors
