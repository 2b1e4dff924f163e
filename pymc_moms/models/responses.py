"""Readers that check a response against what its family needs, and code it as numbers.

Each takes the column as the user gave it, and the family's name for its error messages.
"""

import logging
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import listing, warn
from pymc_moms.data.columns import describe_rows, read_column, read_labels, read_numbers
from pymc_moms.formula.design import Design

_log = logging.getLogger("pymc")
MAX_LEVELS = 50
_FAILURE_OF = dict(yes="no", y="n", true="false", t="f", success="failure", present="absent")
_RATINGS = [
    "none,never,very low,strongly disagree",
    "low,small,mild,rarely,poor,bad,disagree",
    "medium,middle,mid,moderate,sometimes,fair,average,neutral",
    "high,large,severe,often,good,agree",
    "very high,always,excellent,strongly agree",
]
_RANKS = {word: rank for rank, words in enumerate(_RATINGS) for word in words.split(",")}
_CURE = "Correct it, or choose another `family`."


@dataclass(frozen=True)
class Response:
    """A response as numbers, with a value for each row."""

    values: np.ndarray
    levels: list[str] = field(default_factory=list)
    """What each code stands for, in a response that has levels."""


def _error(column: pd.Series, family: str, need: str, odd: Any, cure: str = _CURE) -> ValueError:
    """The error for a response whose rows `odd` are not what its family needs."""
    return ValueError(
        f"The response {column.name!r} does not fit the {family} family, which needs {need}; "
        f"{describe_rows(column, odd)}. {cure}"
    )


def _numbers(column: pd.Series, family: str, need: str) -> np.ndarray:
    """The column as floats. Labels are refused."""
    if isinstance(read_column(column).dtype, pd.CategoricalDtype):
        text = pd.to_numeric(column.astype(object), errors="coerce").isna()
        cure = 'Make numbers of it, or use family="categorical" or "ordinal" for labels.'
        raise _error(column, family, need, text if text.any() else True, cure)
    return read_numbers(column)


def _varying(column: pd.Series, values: np.ndarray) -> np.ndarray:
    if np.ptp(values) == 0:
        raise ValueError(
            f"The response {column.name!r} is constant, so there is nothing to explain."
        )
    return values


def continuous(column: pd.Series, family: str) -> Response:
    return Response(_varying(column, _numbers(column, family, "numbers")))


def counts(column: pd.Series, family: str, if_proportions: str = _CURE) -> Response:
    """Whole numbers from 0 up. `if_proportions` is the advice if all lie from 0 to 1."""
    need = "whole numbers from 0 up"
    values = _numbers(column, family, need)
    if (odd := (values < 0) | (values % 1 != 0)).any():
        proportions = ((values >= 0) & (values <= 1)).all()
        raise _error(column, family, need, odd, if_proportions if proportions else _CURE)
    return Response(values.astype(np.int64) if values.any() else _varying(column, values))


def binary(column: pd.Series, family: str) -> Response:
    """Two values, as 0 and 1. True, "yes" and the like are 1, or else the later level is."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        if not read.isin([0, 1]).all():
            raise _error(column, family, "0 and 1, or two labels", ~read.isin([0, 1]))
        flags = isinstance(column.iloc[0], bool | np.bool_)
        values, levels = read.to_numpy(np.int64), ["False", "True"] if flags else ["0", "1"]
    else:
        found = list(read.cat.categories)
        if len(found) > 2:
            odd = ~read.isin(read.value_counts().index[:2])
            cure = f'It has {listing(found)}. Merge some, or use family="categorical".'
            raise _error(column, family, "0 and 1, or two labels", odd, cure)
        first, last = (str(level).strip().casefold() for level in (found[0], found[-1]))
        if _FAILURE_OF.get(first) == last or (first, last) == ("1", "0"):
            found.reverse()
        values, levels = (read == found[-1]).to_numpy(np.int64), [str(level) for level in found]
    _varying(column, values)
    if levels != ["0", "1"]:
        _log.info("The response %r is 1 for %r and 0 for %r.", column.name, levels[1], levels[0])
    return Response(values, levels)


def ordinal(column: pd.Series, family: str) -> Response:
    """Whole numbers or an ordered categorical, as codes from 0 up."""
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
            _check_order(column, list(map(str, read.cat.categories)))
        read = read if read.cat.ordered else read.astype(float).astype(int).astype("category")
    elif (read % 1 != 0).any():
        raise _error(column, family, "whole numbers, or an ordered categorical", read % 1 != 0)
    else:
        read = read.astype(int).astype("category")
    codes = read.cat.codes.to_numpy(np.int64)
    return Response(_varying(column, codes), list(map(str, read.cat.categories)))


def categorical(column: pd.Series, family: str) -> Response:
    """Labels or whole numbers, as codes from 0 up."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype) and (odd := read % 1 != 0).any():
        cure = 'Use family="gaussian" for measurements, or .astype("category") if these are labels.'
        raise _error(column, family, "labels or whole numbers", odd, cure)
    labels = read_labels(column)
    codes, levels = labels.cat.codes.to_numpy(np.int64), list(labels.cat.categories)
    if len(levels) > MAX_LEVELS:
        cure = f"It has {len(levels):,}. Merge some, or choose another `family`."
        odd = ~labels.isin(labels.value_counts().index[:MAX_LEVELS])
        raise _error(column, family, f"at most {MAX_LEVELS} levels", odd, cure)
    _log.info("The response %r has the levels %s.", column.name, listing(levels))
    return Response(_varying(column, codes), levels)


def positive(column: pd.Series, family: str, noun: str = "numbers", cure: str = _CURE) -> Response:
    """Numbers above 0. An error calls them `noun`, and ends with the advice `cure`."""
    values = _numbers(column, family, f"{noun} above 0")
    if (odd := values <= 0).any():
        raise _error(column, family, f"{noun} above 0", odd, cure)
    return Response(_varying(column, values))


def times(column: pd.Series, family: str) -> Response:
    """Times of which only the order matters."""
    return Response(_numbers(column, family, "times as numbers"))


def read_events(design: Design, family: str) -> np.ndarray:
    """1 for an event and 0 for a censored time. As in R's `Surv`, these may be coded 2 and 1."""
    if "event" not in design.additions:
        return np.ones(len(design.index))
    column = design.additions["event"].set_axis(design.index)
    source = design.formula.additions["event"].source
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
        raise _error(column, family, need, odd, cure)
    if not read.any():
        raise ValueError(
            f"{column.name!r} says that every time is censored, so there is nothing to explain. "
            f"It should hold {need}."
        )
    return read.to_numpy(float)


def _order(levels: list[str]) -> str:
    return " < ".join(levels[:12]) + " < ..." * (len(levels) > 12)


def _check_order(column: pd.Series, levels: list[str]) -> None:
    """Log the levels' order, and warn if it is the alphabet's and contradicts their meaning."""
    _log.info("The response %r has the order %s.", column.name, _order(levels))
    ranks = [_RANKS[level.casefold()] for level in levels if level.casefold() in _RANKS]
    if levels == sorted(levels) and ranks not in (sorted(ranks), sorted(ranks)[::-1]):
        warn(
            f"The response {column.name!r} has the order {_order(levels)}, which is merely "
            "alphabetical. List the levels in order: pd.Categorical(..., categories=[...], "
            "ordered=True)."
        )


def read_trials(trials: pd.Series, successes: np.ndarray | None = None) -> np.ndarray:
    """Numbers of trials: whole, from 0 up, and no fewer than the `successes`."""
    values = read_numbers(trials)
    if (odd := (values < 0) | (values % 1 != 0)).any():
        where = describe_rows(trials, odd)
        raise ValueError(f"The trials {trials.name!r} must be whole numbers from 0 up; {where}.")
    if successes is not None and (odd := successes > values).any():
        where = describe_rows(trials, odd)
        raise ValueError(f"The response exceeds its trials {trials.name!r}; {where}. Correct it.")
    return values.astype(np.int64)
