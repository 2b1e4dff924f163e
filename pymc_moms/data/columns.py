"""Single columns without missing values: reading each as numbers or a factor, and its name."""

import datetime
import decimal
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_moms.common.checks import listing

_NUMBER = re.compile(
    r"[<>≤≥~=(]?\s*[-+−]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?\s*[%‰$€£¥)]?", re.I
)
_MEASURE = re.compile(r"[-+−]?\d[\d.,]*\s*[^\d\s]{1,6}")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{2,4})\b.*", re.I
)
# In AA, Aa and aa the case is the meaning.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+", re.I)
BLANKS = {"", "n/a", "#n/a", "nan", "null", "<na>", "?", "."}
BLANKS |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}  # A spreadsheet's errors.
MANY_LEVELS = 20


def read_column(column: pd.Series) -> pd.Series:
    """The column as floats, or as a categorical that has only the levels in use."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = read_factor(column)
        if len(factor.cat.categories) > MANY_LEVELS:
            _refuse_text(column, [v for v in factor.cat.categories if isinstance(v, str)])
        return factor
    _refuse_dates(column)
    if not types.is_numeric_dtype(column):
        distinct = list(column.astype(object).unique())
        if not all(isinstance(v, numbers.Real | np.bool_ | decimal.Decimal) for v in distinct):
            _refuse_text(column, distinct)
            return read_factor(column)
    if types.is_complex_dtype(column):
        raise ValueError(f"Column {column.name!r} holds complex numbers. Pass real ones.")
    values = column.astype(float)
    if infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"Column {column.name!r} holds {infinite} infinite values (inf). Correct those rows."
        )
    return values


def read_factor(column: pd.Series) -> pd.Series:
    """The column as a categorical, whatever it holds. A categorical keeps its order of levels."""
    _refuse_dates(column)
    factor = column if isinstance(column.dtype, pd.CategoricalDtype) else column.astype("category")
    if not np.isin(np.arange(len(factor.array.categories)), factor.array.codes).all():
        factor = factor.cat.remove_unused_categories()
    spellings: dict[str, list[Any]] = {}
    for level in factor.array.categories.tolist():
        plain = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
        spellings.setdefault(plain, []).append(level)
    if blank := [level for plain in sorted(BLANKS) for level in spellings.get(plain, [])]:
        raise ValueError(
            f"Column {column.name!r} has {column.isin(blank).sum()} missing values written as "
            f"text: {listing(blank)}. Replace them with NaN, or with a label of their own."
        )
    for alike in spellings.values():
        if len(alike) > 1 and not all(_GENOTYPE.fullmatch(str(level)) for level in alike):
            raise ValueError(
                f"Column {column.name!r} has labels that differ only in case or spaces: "
                f"{listing(alike)}. Unify them, for example with .str.strip().str.lower(). "
                "If they are meant to differ, rename them with .replace()."
            )
    return factor


def describe_rows(column: pd.Series, odd: Any) -> str:
    """The first odd value and its row, by the data's index, and how many more there are."""
    found = column[np.broadcast_to(np.asarray(odd), column.shape)]
    more = f", and {len(found) - 1:,} more {'rows do' if len(found) > 2 else 'row does'} not fit"
    first, row = found.iloc[:1].tolist()[0], found.index[:1].tolist()[0]
    return f"row {row!r} holds {first!r}" + more * (len(found) > 1)


def level_text(level: Any) -> str:
    """A level as text, with 2.0 written as 2."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def read_labels(column: pd.Series) -> pd.Series:
    """The column as a factor with text levels, in their present order."""
    factor = read_factor(column).array
    levels = pd.CategoricalDtype(list(map(level_text, factor.categories)), ordered=True)
    labels = pd.Categorical.from_codes(factor.codes, dtype=levels)
    return pd.Series(labels, column.index, name=column.name, copy=False)


def read_like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A column of new rows, as numbers or with the levels of the `fitted` column."""
    if fitted.dtype != "category":
        return pd.Series(read_numbers(column), index=column.index, name=column.name)
    labels, known = read_labels(column), fitted.cat.categories
    if unseen := [level for level in labels.cat.categories if level not in known]:
        raise ValueError(
            f"Column {column.name!r} has the level {listing(unseen)}, unseen in the fit, which "
            f"knows {listing(known)}. Recode or remove those rows."
        )
    return labels.cat.set_categories(known)


def read_numbers(column: pd.Series, otherwise: str = "") -> np.ndarray:
    """The column as floats. A factor is refused, with the advice `otherwise`."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        return read.to_numpy()
    levels = read.cat.categories
    if len(levels) <= 2 and all(isinstance(v, numbers.Real | np.bool_) for v in levels):
        return read.astype(float).to_numpy()
    raise ValueError(
        f"Column {column.name!r} is categorical or text, with levels {listing(levels, 4)}, where "
        f"numbers are needed. Convert it to numbers{otherwise and ', or '}{otherwise}."
    )


def read_matrix(frame: pd.DataFrame) -> np.ndarray:
    """A complete frame as floats, without a copy where it already is that."""
    if frame.shape[1] == 0:
        raise ValueError("`X` has no columns, so there is nothing to select.")
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(frame.dtypes)):
        values = frame.to_numpy(float)
        if np.isfinite(values).all():
            return values
    otherwise = "to dummies with pd.get_dummies(X, drop_first=True). "
    otherwise += "In a formula, a predictor can be a factor"
    return np.column_stack([read_numbers(column, otherwise) for _, column in frame.items()])


def _refuse_dates(column: pd.Series) -> None:
    kinds = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
    if len(column) and isinstance(column.iloc[0], kinds):
        raise _dates_error(column)


def _dates_error(column: pd.Series) -> ValueError:
    return ValueError(
        f"Column {column.name!r} holds dates or times, such as {str(column.iloc[0])!r}. Turn them "
        "into a number (days since a start) or a factor (the month's name)."
    )


def _refuse_text(column: pd.Series, distinct: list[Any]) -> None:
    """Refuse text that stands for dates or numbers."""
    texts = [str(value).strip() for value in distinct]
    texts = [text for text in texts if text.casefold() not in BLANKS]
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise _dates_error(column)
    patterns = [_NUMBER, _MEASURE] if len(texts) > MANY_LEVELS else [_NUMBER]
    numeric = sum(any(pattern.fullmatch(text) for pattern in patterns) for text in texts)
    if 2 * numeric > len(texts):
        raise _numbers_error(column, distinct)


def _numbers_error(column: pd.Series, distinct: list[Any]) -> ValueError:
    """The error for numbers stored as text, with advice on how to convert them."""
    parsed = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
    odd = [value for value, number in zip(distinct, parsed) if pd.isna(number)]
    texts = [str(value).strip() for value in odd]
    cure = "Convert it with pd.to_numeric."
    if any(_NUMBER.fullmatch(text) or _MEASURE.fullmatch(text) for text in texts):
        cure = (
            "Mend its decimal commas, units, signs and marks for missing values with "
            ".str.replace(), and convert it with pd.to_numeric."
        )
    elif odd:
        cure = (
            f"Correct what is no number ({column.isin(odd).sum()} of {len(column)} rows) and "
            'convert it, or make that missing with pd.to_numeric(..., errors="coerce").'
        )
    # A categorical of many numbers is refused or doubted in its turn, and a blank is no label.
    if not any(text.casefold() in BLANKS for text in texts):
        few = len(distinct) <= 10
        how = 'use .astype("category")' if few else f"write factor({quoted(str(column.name))})"
        cure += f" If these are labels, {how}{' in a formula' * (not few)}."
    examples = listing((odd or distinct)[:3])
    return ValueError(f"Column {column.name!r} holds numbers as text, such as {examples}. {cure}")


def quoted(name: str) -> str:
    """A column's name as a formula must spell it: in backticks, unless it is a plain name."""
    plain = name[:1].isalpha() and name_end(name, 0) == len(name)
    return name if plain else "`" + name.replace("`", "``") + "`"


def name_end(text: str, at: int) -> int:
    """Where the name that starts `at` ends. It may hold letters, digits, dots and underscores."""
    while at < len(text) and (
        text[at] == "." or text[at].isalnum() or f"a{text[at]}".isidentifier()
    ):
        at += 1
    return at
