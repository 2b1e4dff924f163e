"""Checking that a response fits its family, and coding it."""

import logging
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.columns import read_column, read_labels, read_numbers

_log = logging.getLogger("pymc")
MAX_LEVELS = 50
_SUCCESSES = {
    "yes": "no",
    "y": "n",
    "true": "false",
    "t": "f",
    "success": "failure",
    "present": "absent",
}
_RANKS = {
    word: rank
    for rank, words in enumerate(
        [
            "none,never,very low,strongly disagree",
            "low,small,mild,rarely,poor,bad,disagree",
            "medium,middle,mid,moderate,sometimes,fair,average,neutral",
            "high,large,severe,often,good,agree",
            "very high,always,excellent,strongly agree",
        ]
    )
    for word in words.split(",")
}


class Response(NamedTuple):
    values: np.ndarray
    levels: list[str] | None = None
    """What each code stands for, in a response that has levels."""


def _where(column: pd.Series, odd: Any) -> str:
    """The first odd value and its row, by the data's index, and how many more there are."""
    found = column[np.broadcast_to(np.asarray(odd), column.shape)]
    more = f", and {len(found) - 1:,} more {'rows do' if len(found) > 2 else 'row does'} not fit"
    first, row = found.iloc[:1].tolist()[0], found.index[:1].tolist()[0]
    return f"row {row!r} holds {first!r}" + more * (len(found) > 1)


def _misfit(
    column: pd.Series,
    family: str,
    need: str,
    odd: Any,
    cure: str = "Correct it, or choose another `family`.",
) -> ValueError:
    return ValueError(
        f"The response {column.name!r} does not fit the {family} family, which needs {need}; "
        f"{_where(column, odd)}. {cure}"
    )


def _numbers(column: pd.Series, family: str, need: str) -> np.ndarray:
    if isinstance(read_column(column).dtype, pd.CategoricalDtype):
        text = pd.to_numeric(column.astype(object), errors="coerce").isna()
        cure = 'Make numbers of it, or use family="categorical" or "ordinal" for labels.'
        raise _misfit(column, family, need, text if text.any() else True, cure)
    return read_numbers(column)


def _varying(column: pd.Series, values: np.ndarray) -> np.ndarray:
    if np.ptp(values) == 0:
        raise ValueError(
            f"The response {column.name!r} is constant, so there is nothing to explain."
        )
    return values


def continuous(column: pd.Series, family: str) -> Response:
    return Response(_varying(column, _numbers(column, family, "numbers")))


def counts(column: pd.Series, family: str) -> Response:
    need = "whole numbers from 0 up"
    values = _numbers(column, family, need)
    if (odd := (values < 0) | (values % 1 != 0)).any():
        if family == "binomial" and ((values >= 0) & (values <= 1)).all():
            cure = "For a proportion p of n trials, write round(p * n) | trials(n)."
            raise _misfit(column, family, need, odd, cure)
        raise _misfit(column, family, need, odd)
    return Response(values.astype(np.int64) if values.any() else _varying(column, values))


def binary(column: pd.Series, family: str) -> Response:
    """1 is True, yes and the like; of any other two labels, the later level."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        if not read.isin([0, 1]).all():
            raise _misfit(column, family, "0 and 1, or two labels", ~read.isin([0, 1]))
        flags = isinstance(column.iloc[0], bool | np.bool_)
        values, levels = read.to_numpy(np.int64), ["False", "True"] if flags else ["0", "1"]
    else:
        found = list(read.cat.categories)
        if len(found) > 2:
            odd = ~read.isin(read.value_counts().index[:2])
            cure = f'It has {listing(found)}. Merge some, or use family="categorical".'
            raise _misfit(column, family, "0 and 1, or two labels", odd, cure)
        first, last = (str(level).strip().casefold() for level in (found[0], found[-1]))
        if _SUCCESSES.get(first) == last or (first, last) == ("1", "0"):
            found.reverse()
        values, levels = (read == found[-1]).to_numpy(np.int64), [str(level) for level in found]
    _varying(column, values)
    if levels != ["0", "1"]:
        _log.info("The response %r is 1 for %r and 0 for %r.", column.name, levels[1], levels[0])
    return Response(values, levels)


def ordinal(column: pd.Series, family: str) -> Response:
    read = read_column(column)
    if isinstance(read.dtype, pd.CategoricalDtype):
        numeric = all(isinstance(level, numbers.Real) for level in read.cat.categories)
        if not read.cat.ordered and not numeric:
            raise ValueError(
                f"The response {column.name!r} holds labels that have no order, and the {family} "
                f"family needs one. As text they sort as {_order(sorted(map(str, read.unique())))}"
                ". List the levels in order yourself, from lowest to highest: "
                f"pd.Categorical(data[{column.name!r}], categories=[...], ordered=True)."
            )
        if not numeric:
            _state_order(column, list(map(str, read.cat.categories)))
        read = read if read.cat.ordered else read.astype(float).astype(int).astype("category")
    elif (read % 1 != 0).any():
        raise _misfit(column, family, "whole numbers, or an ordered categorical", read % 1 != 0)
    else:
        read = read.astype(int).astype("category")
    return Response(
        _varying(column, read.cat.codes.to_numpy(np.int64)), list(map(str, read.cat.categories))
    )


def categorical(column: pd.Series, family: str) -> Response:
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype) and (odd := read % 1 != 0).any():
        cure = 'Use family="gaussian" for measurements, or .astype("category") if these are labels.'
        raise _misfit(column, family, "labels or whole numbers", odd, cure)
    labels = read_labels(column)
    codes, levels = labels.cat.codes.to_numpy(np.int64), list(labels.cat.categories)
    if len(levels) > MAX_LEVELS:
        cure = f"It has {len(levels):,}. Merge some, or choose another `family`."
        odd = ~labels.isin(labels.value_counts().index[:MAX_LEVELS])
        raise _misfit(column, family, f"at most {MAX_LEVELS} levels", odd, cure)
    _log.info("The response %r has the levels %s.", column.name, listing(levels))
    return Response(_varying(column, codes), levels)


def times(column: pd.Series, family: str) -> Response:
    values = _numbers(column, family, "times above 0")
    if (odd := values <= 0).any():
        cure = "Correct or remove those rows. A time rounded to 0 can be set to half a unit."
        raise _misfit(column, family, "times above 0", odd, cure)
    return Response(_varying(column, values))


def read_events(column: pd.Series, source: str) -> np.ndarray:
    """1 for an event and 0 for a censored time. Like R's `Surv`, it also reads 2 and 1 so.

    `source` is the column as the formula spells it.
    """
    read, need = read_column(column), "1 or True for an event, and 0 or False for a censored time"
    if isinstance(read.dtype, pd.CategoricalDtype):
        words = read.astype(str).str.strip().str.casefold()
        # Of other labels, nothing tells which is the event.
        codes = {"yes": 1, "y": 1, "true": 1, "1": 1, "no": 0, "n": 0, "false": 0, "0": 0}
        read = words.map(codes).astype(float)
    elif (read == 2).sum() > (read == 0).sum():
        _log.info("In %r, 2 is an event and 1 a censored time.", column.name)
        read = read - 1
    if (odd := ~read.isin([0, 1])).any():
        cure = f"Say which value is the event, as in Surv(time, {source} == ...)."
        raise _misfit(column, "weibull", need, odd, cure)
    if not read.any():
        raise ValueError(
            f"{column.name!r} says that every time is censored, so there is nothing to explain. "
            f"It should hold {need}."
        )
    return read.to_numpy(float)


def _order(levels: list[str]) -> str:
    return " < ".join(levels[:12]) + " < ..." * (len(levels) > 12)


def _state_order(column: pd.Series, levels: list[str]) -> None:
    """`ordered=True` without a list of levels sorts them as text."""
    _log.info("The response %r has the order %s.", column.name, _order(levels))
    ranks = [_RANKS[level.casefold()] for level in levels if level.casefold() in _RANKS]
    if levels == sorted(levels) and ranks not in (sorted(ranks), sorted(ranks)[::-1]):
        warn(
            f"The response {column.name!r} has the order {_order(levels)}, which is merely "
            "alphabetical. List the levels in order: pd.Categorical(..., categories=[...], "
            "ordered=True)."
        )


def read_trials(trials: pd.Series, successes: np.ndarray | None = None) -> np.ndarray:
    values = read_numbers(trials)
    if (odd := (values < 0) | (values % 1 != 0)).any():
        raise ValueError(
            f"The trials {trials.name!r} must be whole numbers from 0 up; {_where(trials, odd)}."
        )
    if successes is not None and (odd := successes > values).any():
        raise ValueError(
            f"The response exceeds its trials {trials.name!r}; {_where(trials, odd)}. Correct it."
        )
    return values.astype(np.int64)
