"""Warnings about tables and formulas that are legal, but probably not what was meant.

A warning that cries wolf is soon ignored, so each asks for strong evidence.
"""

import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.names import quoted

# What pandas, R, readr, Polars, Spark and Arrow call a saved index; then what people call one.
_SAVED_INDEX = re.compile(
    r"|unnamed.*|(row|df)?[ _.]?index|level_\d|_*index_level_\d_*|row[ _.]?(names?|labels?)"
    r"|\.\.\.\d",
    re.I,
)
_COUNTER = re.compile(
    r"(?-i:X\.?1?|V1)|_c0|column_?1|field1|#|nr|no\.?|num(ber)?|idx|i|s\.?no\.?|serial|key"
    r"|(.*[ _.])?id|(row|case|obs|observation|record|line|subject|participant|patient|respondent"
    r"|person|sample)[ _.]?(id|nr|no|num|number)?",
    re.I,
)
_TOTAL = re.compile(r"\W*(grand |overall )?(totals?|totaal|totale|sum|summe|gesamt|all)\b.*", re.I)
_CODES = sorted(
    {
        sign * float(digit * (length - 1) + last)
        for sign in (1, -1)
        for length in range(2, 10)
        for digit, last in ("99", "98", "97", "88", "77")
    }
    | {-1.0, 9.0, -9.0, 99.9, 99.99, 999.9, 999.99, 9999.9, -9.99, -99.9, -99.99, -999.9, -999.25}
    | {-999.99, -9999.9, -32768.0}
)


def question_row_numbers(rows: pd.DataFrame, cure: str) -> None:
    """Of columns that became predictors without being named. `cure` may hold ``{name}``."""
    for name in rows.columns if len(rows) >= 8 else ():
        saved = _SAVED_INDEX.fullmatch(name)
        if not (saved or _COUNTER.fullmatch(name)) or not is_numeric_dtype(rows[name]):
            continue
        values = np.sort(rows[name].to_numpy(float))
        distinct = (values % 1 == 0).all() and (np.diff(values) > 0).all() and values[0] >= 0
        # A saved index may have lost most of its rows. Other names count only if few are lost.
        if distinct and (saved or values[-1] <= 1.25 * len(values)):
            advice = cure.replace("{name}", quoted(name))
            warn(f"Column {name!r} looks like a row number, and {advice}")


def question_factors(rows: pd.DataFrame) -> None:
    """Of predictors that the formula does not itself call factors."""
    for name, kind in rows.dtypes.items():
        if not isinstance(kind, pd.CategoricalDtype):
            continue
        levels = list(rows[name].cat.remove_unused_categories().cat.categories)
        values = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
        labels = [level for level, value in zip(levels, values) if np.isnan(value)]
        count = len(levels) - len(labels)
        stored = sum(isinstance(level, numbers.Real) for level in levels)
        if labels and count > len(labels) and (stored >= 3 or count >= 8):
            what = f"is numbers with the label {listing(labels)}"
            cure = "Give the labels their numbers back (convert_categoricals=False reads them so)"
        elif not labels and count > (10 if (values % 1 != 0).any() else 15):
            what, cure = "is numbers stored as a categorical", "Convert it with .astype(float)"
        else:
            continue
        warn(
            f"Column {name!r} {what}, so it became a factor of {len(levels)} levels. {cure}, or "
            f"write factor({quoted(name)}) if a factor is meant."
        )


def question_numbers(values: np.ndarray, names: Sequence[str]) -> None:
    """Look for codes of missing values in each column of a matrix."""
    if not values.size:
        return
    extreme = np.isin(values.min(axis=0), _CODES) | np.isin(values.max(axis=0), _CODES)
    for j in np.flatnonzero(extreme).tolist():
        column = values[:, j]
        if codes := _missing_codes(column):
            real = column[~np.isin(column, codes)]
            shown = ", ".join(f"{code:.10g}" for code in codes)
            warn(
                f"Column {names[j]!r} is {shown} in {len(column) - len(real)} of {len(column)} "
                f"rows, far from its other values ({real.min():.4g} to {real.max():.4g}): likely "
                f"a code for a missing value. If so, use .replace([{shown}], np.nan) and "
                'missing="drop".'
            )


def _missing_codes(column: np.ndarray) -> list[float]:
    distinct, counts = np.unique(column, return_counts=True)
    is_code = np.isin(distinct, _CODES)
    real = distinct[~is_code]
    if len(real) < 2 or len(column) < 10:
        return []
    return [
        float(c) for c, count in zip(distinct[is_code], counts[is_code]) if _is_far(c, count, real)
    ]


def _is_far(code: float, count: int, real: np.ndarray) -> bool:
    """The likelier a number is as a measurement, the further and more often it must stand apart."""
    gap, span = max(real[0] - code, code - real[-1]), real[-1] - real[0]
    widest, repeated = np.diff(real).max(), count >= 3
    if gap <= 0:
        return False
    if code == -1:
        return repeated and real[0] >= 0 and len(real) > 5 and gap > max(span / 4, 3 * widest)
    if code == 9:  # Beside the answers to a short scale.
        return repeated and real[0] >= 0 and gap >= 4 and widest == 1 and span == len(real) - 1
    if code < 0 <= real[0]:
        return code < -9 or (count >= 2 and gap > 3 * widest)
    if not set(f"{abs(code):.10g}") <= set("9."):
        return gap > max(3 * span, 4 * widest)
    if abs(code) > 99:
        return gap > span or (repeated and gap > max(span / 4, 3 * widest))
    return gap > max(0.3 * span if repeated else span, 4 * widest)


def question_last_row(
    values: np.ndarray, names: Sequence[str], table: pd.DataFrame, keep: np.ndarray
) -> None:
    """`values` are the numeric columns in use, and `table` has all, in the rows to `keep`."""
    if len(values) < 5 or not values.size:
        return
    last, others = values[-1], values[:-1]
    totals = others.sum(axis=0)
    # A printed total is rounded, and so is each of its parts.
    with np.errstate(invalid="ignore"):
        close = np.flatnonzero((np.abs(last - totals) <= 2e-3 * np.abs(totals)) & (last != 0))
    summed = [j for j in close.tolist() if _is_total(others[:, j], last[j])]
    label = _total_label(table)
    if len(summed) >= max(2 if values.shape[1] > 1 else 1, min(values.shape[1] / 4, 3)) or (
        summed and (label or _stands_out(others[:, summed[0]], last[summed[0]]))
    ):
        evidence = f"in {listing((names[j] for j in summed), 4)} it is the sum of the rows above"
    elif label and _is_called_total(label):
        evidence = f"it is labelled {label!r}"
    else:
        return
    count = 1 + int(keep[::-1].argmax())
    warn(
        f"The last row{' in use' * (count > 1)} looks like a row of totals: {evidence}. If so, "
        f"drop it with .iloc[:-{count}]."
    )


def _is_total(parts: np.ndarray, total: float) -> bool:
    if np.count_nonzero(parts) < 4:
        return False
    error = abs(parts.sum() - total)
    return bool(error <= 1e-6 * abs(total) or abs(total) > 3 * np.abs(parts).max())


def _stands_out(parts: np.ndarray, total: float) -> bool:
    return bool(abs(total) > 3 * np.abs(parts).max() and abs(parts.sum() / total - 1) < 1e-6)


def _is_called_total(label: str) -> bool:
    """Alone, "all" or "sum of" may be a case like any other."""
    return bool(re.fullmatch(r"\W*(grand )?(totals?|sum)\W*", label, re.I))


def _total_label(table: pd.DataFrame) -> str | None:
    """A word such as "Total" that only the last row has, in the index or in any column."""
    texts = [table.index, *(table.iloc[:, j] for j, k in enumerate(table.dtypes) if k.kind == "O")]
    for column in texts:
        label = column.array[-1] if not isinstance(column, pd.MultiIndex) else None
        if isinstance(label, str) and _TOTAL.fullmatch(label) and (column == label).sum() == 1:
            return label
    return None
