"""Recognizing a file that was read with the wrong separator or header row."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing
from pymc_moms.data.columns import BLANKS

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_NUMBER = re.compile(r"(-?\d+(\.\d+)?(e[-+]?\d+)?)(\.\d+)?", re.I)  # pandas adds .1 to a repeat.
_MARKS = BLANKS | {"-", "--", "na", "nd", "n.a.", "n.d.", "none", "missing", "error"}
_TOP, _HEADER_ROWS = 20, 3


def refuse_misread(frame: pd.DataFrame, absent: Sequence[str] = ()) -> None:
    """`absent` are columns that the user expects and the table lacks, which is strong evidence."""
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


def refuse_header_rows(frame: pd.DataFrame, used: Collection[str]) -> None:
    """Refuse words above the numbers of a `used` column, if no column starts with a number."""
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
    words = {name: text for name, text in first.items() if text.casefold() not in _MARKS}
    if names := [name for name in words if name in used]:
        raise ValueError(
            f"Column {names[0]!r} holds numbers as text, because the table starts with "
            f"{listing(words.values(), 4)}. That looks like a header row that was read as data. "
            "Read the file again with the right `header=` or `skiprows=`: skiprows=[1] skips a "
            "line under the names."
        )


def _holds_numbers(column: pd.Series) -> bool:
    return not column.dropna().empty and all(
        _NUMBER.fullmatch(str(value).strip()) for value in column.dropna()
    )


def _separator(frame: pd.DataFrame, absent: Sequence[str]) -> str | None:
    name = frame.columns[0]
    for sign in _SEPARATORS:
        pieces = [piece.strip(" \"'") for piece in name.split(sign)]
        if len(pieces) < 2:
            continue
        # Decimal commas move most of each line into the index.
        lines = [f"{label} {value}" for label, value in frame.iloc[:_TOP, 0].items()]
        split = all(line.count(sign) >= len(pieces) - 1 + (sign == " ") for line in lines)
        if frame.shape[1] == 1 and split and (sign != " " or _all_numbers(frame.iloc[0, 0])):
            return sign
        if set(absent) & set(pieces) and (sign in ";\t" or (frame.shape[1] == 1 and sign != " ")):
            return sign
        if set(absent) & set(pieces) and frame.shape[1] == 1 and split:
            return sign
    return None


def _all_numbers(line: object) -> bool:
    return all(_NUMBER.fullmatch(piece) for piece in str(line).split())


def _header_row(frame: pd.DataFrame, absent: Sequence[str]) -> int | None:
    """The first row with an absent name, in a table whose other rows are numbers there."""
    top = frame.head(_TOP + 5).astype(object)
    labels = top.index.to_frame().astype(object).to_numpy()  # Short first lines make an index.
    cells = np.char.strip(np.column_stack([labels, top.to_numpy()]).astype(str))
    for row, values in enumerate(cells[:_TOP]):
        found = np.flatnonzero(np.isin(values, absent))
        # A label that names a column, as in a long table, comes back in later rows.
        once = all((cells[:, j] == values[j]).sum() == 1 for j in found)
        numbers = sum(bool(_NUMBER.fullmatch(each)) for each in values[labels.shape[1] :])
        if len(found) and once and 2 * numbers < len(values) - labels.shape[1]:
            return row
    return None


def _names_are_data(frame: pd.DataFrame, expected_others: bool) -> bool:
    """Numbers as names may be years or wavelengths, but those rise, or lie far from the data."""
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
