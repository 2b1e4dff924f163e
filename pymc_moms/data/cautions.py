"""Likely mistakes in a table: warnings for odd contents, and errors for a misread file.

The checks are heuristics. A false alarm teaches users to ignore them, so each needs strong
evidence.
"""

import numbers
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.columns import BLANKS, MANY_LEVELS, quoted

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
_SURELY_TOTAL = re.compile(r"\W*(grand )?(totals?|sum)\W*", re.I)  # "All" may be a case.
_NA_CODES = sorted(
    {
        sign * float(digit * (length - 1) + last)
        for sign in (1, -1)
        for length in range(2, 10)
        for digit, last in ("99", "98", "97", "88", "77")
    }
    | {-1.0, 9.0, -9.0, 99.9, 99.99, 999.9, 999.99, 9999.9, -9.99, -99.9, -99.99, -999.9, -999.25}
    | {-999.99, -9999.9, -32768.0}
)
"""Numbers that commonly stand for a missing value: 99, -998, 777 and the like."""


def warn_of_row_numbers(rows: pd.DataFrame, cure: str) -> None:
    """Warn of columns that look like row numbers. The advice `cure` may hold ``{name}``."""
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


def warn_of_numeric_levels(rows: pd.DataFrame) -> None:
    """Warn of categorical columns whose levels look like measurements."""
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


def warn_of_missing_codes(values: np.ndarray, names: Sequence[str]) -> None:
    """Warn of numbers such as -999 that look like codes for missing values."""
    if not values.size:
        return
    extreme = np.isin(values.min(axis=0), _NA_CODES) | np.isin(values.max(axis=0), _NA_CODES)
    for j in np.flatnonzero(extreme).tolist():
        column = values[:, j]
        if codes := _missing_codes(column):
            usual = column[~np.isin(column, codes)]
            shown = ", ".join(f"{code:.10g}" for code in codes)
            warn(
                f"Column {names[j]!r} is {shown} in {len(column) - len(usual)} of {len(column)} "
                f"rows, far from its other values ({usual.min():.4g} to {usual.max():.4g}): likely "
                f"a code for a missing value. If so, use .replace([{shown}], np.nan) and "
                'missing="drop".'
            )


def _missing_codes(column: np.ndarray) -> list[float]:
    """Those of `_NA_CODES` that a column holds, far from its other values."""
    distinct, counts = np.unique(column, return_counts=True)
    is_code = np.isin(distinct, _NA_CODES)
    usual = distinct[~is_code]
    if len(usual) < 2 or len(column) < 10:
        return []
    found = zip(distinct[is_code], counts[is_code])
    return [float(code) for code, count in found if _is_far(code, count, usual)]


def _is_far(code: float, count: int, usual: np.ndarray) -> bool:
    """Whether a number lies so far from a column's `usual` values that it must be a code.

    The likelier it is as a measurement, the further away and the more frequent it must be.
    """
    gap, span = max(usual[0] - code, code - usual[-1]), usual[-1] - usual[0]
    widest, repeated = np.diff(usual).max(), count >= 3
    if gap <= 0:
        return False
    if code == -1:
        return repeated and usual[0] >= 0 and len(usual) > 5 and gap > max(span / 4, 3 * widest)
    if code == 9:  # Beside the answers to a short scale.
        return repeated and usual[0] >= 0 and gap >= 4 and widest == 1 and span == len(usual) - 1
    if code < 0 <= usual[0]:
        return code < -9 or (count >= 2 and gap > 3 * widest)
    if not set(f"{abs(code):.10g}") <= set("9."):
        return gap > max(3 * span, 4 * widest)
    if abs(code) > 99:
        return gap > span or (repeated and gap > max(span / 4, 3 * widest))
    return gap > max(0.3 * span if repeated else span, 4 * widest)


def warn_of_totals_row(
    values: np.ndarray, names: Sequence[str], table: pd.DataFrame, keep: np.ndarray
) -> None:
    """Warn if the last row looks like a row of totals.

    `values` holds the numeric columns in use and `table` all columns, both in the rows to `keep`.
    """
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
    elif label and _SURELY_TOTAL.fullmatch(label):
        evidence = f"it is labelled {label!r}"
    else:
        return
    count = 1 + int(keep[::-1].argmax())
    warn(
        f"The last row{' in use' * (count > 1)} looks like a row of totals: {evidence}. If so, "
        f"drop it with .iloc[:-{count}]."
    )


def _is_total(parts: np.ndarray, total: float) -> bool:
    is_exact = abs(parts.sum() - total) <= 1e-6 * abs(total)
    return bool(np.count_nonzero(parts) >= 4 and (is_exact or abs(total) > 3 * np.abs(parts).max()))


def _stands_out(parts: np.ndarray, total: float) -> bool:
    return bool(abs(total) > 3 * np.abs(parts).max() and abs(parts.sum() / total - 1) < 1e-6)


def _total_label(table: pd.DataFrame) -> str | None:
    """A word such as "Total" that only the last row has, in the index or in any column."""
    texts = [table.index, *(table.iloc[:, j] for j, k in enumerate(table.dtypes) if k.kind == "O")]
    for column in texts:
        label = column.array[-1] if not isinstance(column, pd.MultiIndex) else None
        if isinstance(label, str) and _TOTAL.fullmatch(label) and (column == label).sum() == 1:
            return label
    return None


_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_NUMBER = re.compile(r"(-?\d+(\.\d+)?(e[-+]?\d+)?)(\.\d+)?", re.I)  # pandas adds .1 to a repeat.
_NA_MARKS = BLANKS | {"-", "--", "na", "nd", "n.a.", "n.d.", "none", "missing", "error"}
_TOP_ROWS, _HEADER_ROWS = 20, 3


def refuse_misread(frame: pd.DataFrame, absent: Sequence[str] = ()) -> None:
    """Refuse a table read with the wrong separator or header. It lacks the columns `absent`."""
    if not len(frame) or not frame.shape[1]:
        return
    if sign := _separator(frame, absent):
        decimal = " (and decimal=',' if its numbers have commas)" * (sign == ";")
        raise ValueError(
            f"The table has a column called {frame.columns[0][:60]!r}, so it was read with the "
            f"wrong separator. Read the file again with sep={_SEPARATORS[sign]}{decimal}."
        )
    if absent and (row := _header_row(frame, absent)) is not None:
        raise ValueError(
            f"The table lacks the column {listing(absent)}, but its row {row} holds such names, so "
            "it was read with the wrong header row. Read the file again with the right `header=` "
            f"or `skiprows=`. Its names are now {listing(frame.columns, 4)}."
        )
    if _names_are_data(frame, bool(absent)):
        raise ValueError(
            f"The table's column names, {listing(frame.columns, 4)}, look like a row of data, so "
            "it was read with the wrong header row. If the file has none, read it with "
            "header=None and names=[...]. If these are its names, rename the columns."
        )


def refuse_identifier(factor: pd.Series, observations: int) -> None:
    """Refuse a factor with so many levels that it is probably an identifier."""
    if (levels := len(factor.cat.categories)) > max(MANY_LEVELS, observations / 2):
        raise ValueError(
            f"Column {factor.name!r} is text with {levels} different values in {len(factor)} "
            "rows, like an identifier. Leave it out of the formula, or write "
            f"factor({quoted(str(factor.name))}) if each value is to have an effect of its own."
        )


def refuse_header_rows(frame: pd.DataFrame, used: Collection[str]) -> None:
    """Refuse a table whose first rows are more header: words above columns of numbers."""
    is_number = np.array([kind.kind in "iuf" for kind in frame.dtypes], bool)
    if len(frame) <= _HEADER_ROWS or frame.iloc[0, is_number].notna().any():
        return
    first = {
        name: str(column.iloc[0]).strip() if pd.notna(column.iloc[0]) else ""
        for name, column in frame.items()
        if column.dtype != "category" and _holds_numbers(column.iloc[_HEADER_ROWS:])
    }
    if len(first) < 2 or any(re.match(r"\W*\d", text) for text in first.values()):
        return
    words = {name: text for name, text in first.items() if text.casefold() not in _NA_MARKS}
    if names := [name for name in words if name in used]:
        raise ValueError(
            f"Column {names[0]!r} holds numbers as text, because the table starts with "
            f"{listing(words.values(), 4)}. That looks like a header row that was read as data. "
            "Read the file again with the right `header=` or `skiprows=`: skiprows=[1] skips a "
            "line under the names."
        )


def _holds_numbers(column: pd.Series) -> bool:
    present = column.dropna()
    return not present.empty and all(_NUMBER.fullmatch(str(value).strip()) for value in present)


def _separator(frame: pd.DataFrame, absent: Sequence[str]) -> str | None:
    """The character at which the lines should have been split, if they were not."""
    name = frame.columns[0]
    for sign in _SEPARATORS:
        pieces = [piece.strip(" \"'") for piece in name.split(sign)]
        if len(pieces) < 2:
            continue
        # Decimal commas move most of each line into the index.
        lines = [f"{label} {value}" for label, value in frame.iloc[:_TOP_ROWS, 0].items()]
        split = all(line.count(sign) >= len(pieces) - 1 + (sign == " ") for line in lines)
        alone = frame.shape[1] == 1
        words = str(frame.iloc[0, 0]).split()
        if alone and split and (sign != " " or all(map(_NUMBER.fullmatch, words))):
            return sign
        if set(absent) & set(pieces) and (sign in ";\t" or (alone and (sign != " " or split))):
            return sign
    return None


def _header_row(frame: pd.DataFrame, absent: Sequence[str]) -> int | None:
    """The first row that holds an `absent` column's name and looks like a header."""
    top = frame.head(_TOP_ROWS + 5).astype(object)
    labels = top.index.to_frame().astype(object).to_numpy()  # Short first lines make an index.
    cells = np.char.strip(np.column_stack([labels, top.to_numpy()]).astype(str))
    for row, values in enumerate(cells[:_TOP_ROWS]):
        found = np.flatnonzero(np.isin(values, absent))
        # A label that names a column, as in a long table, comes back in later rows.
        once = all((cells[:, j] == values[j]).sum() == 1 for j in found)
        numbers = sum(bool(_NUMBER.fullmatch(each)) for each in values[labels.shape[1] :])
        if len(found) and once and 2 * numbers < len(values) - labels.shape[1]:
            return row
    return None


def _names_are_data(frame: pd.DataFrame, expected_others: bool) -> bool:
    """Whether the names look like a row of data, and not like years or wavelengths."""
    if frame.shape[1] < 2 or not any(_NUMBER.fullmatch(name) for name in frame.columns[:50]):
        return False
    numeric = [name for name, kind in frame.dtypes.items() if kind.kind in "iuf"]
    found = [_NUMBER.fullmatch(name) for name in numeric]
    if not found or not all(found):
        return False
    names = np.array([float(each[1]) for each in found if each])
    if np.array_equal(names, np.arange(len(names))) and len(names) > 1:
        return False
    low, high = frame[numeric].min().to_numpy(float), frame[numeric].max().to_numpy(float)
    plausible = ((2 * low - high <= names) & (names <= 2 * high - low)).all()
    disordered = (np.diff(names) <= 0).any() and (names % 1 != 0).any()
    return bool(plausible and (expected_others or disordered))
