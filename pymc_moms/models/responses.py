"""Checking that a response fits its family, and coding it."""

import logging
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms._checks import listing
from pymc_moms.tables.columns import read_column, read_numbers

_log = logging.getLogger("pymc")
_SUCCESSES = {
    "yes": "no",
    "y": "n",
    "true": "false",
    "t": "f",
    "success": "failure",
    "present": "absent",
}


class Response(NamedTuple):
    values: np.ndarray
    levels: list[str] | None = None
    """What each code stands for, in a binary or ordinal response."""


def _misfit(column: pd.Series, family: str, need: str, odd: Any) -> ValueError:
    return ValueError(
        f"The response {column.name!r} does not fit the {family} family, which needs {need}; it "
        f"holds {listing(pd.unique(np.asarray(odd)), 4)}. Correct it, or choose another `family`."
    )


def _varying(column: pd.Series, values: np.ndarray) -> np.ndarray:
    if np.ptp(values) == 0:
        raise ValueError(
            f"The response {column.name!r} is constant, so there is nothing to explain."
        )
    return values


def continuous(column: pd.Series, family: str) -> Response:
    if isinstance(read_column(column).dtype, pd.CategoricalDtype):
        raise _misfit(column, family, "numbers", column)
    return Response(_varying(column, read_numbers(column)))


def counts(column: pd.Series, family: str) -> Response:
    need = "whole numbers from 0 up"
    if isinstance(read_column(column).dtype, pd.CategoricalDtype):
        raise _misfit(column, family, need, column)
    values = read_numbers(column)
    if (odd := values[(values < 0) | (values % 1 != 0)]).size:
        raise _misfit(column, family, need, odd)
    return Response(values.astype(np.int64) if values.any() else _varying(column, values))


def binary(column: pd.Series, family: str) -> Response:
    """1 is True, yes and the like; of any other two labels, the later level."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        if not read.isin([0, 1]).all():
            raise _misfit(column, family, "0 and 1, or two labels", read[~read.isin([0, 1])])
        flags = isinstance(column.iloc[0], bool | np.bool_)
        values, levels = read.to_numpy(np.int64), ["False", "True"] if flags else ["0", "1"]
    else:
        found = list(read.cat.categories)
        if len(found) > 2:
            raise _misfit(column, family, "0 and 1, or two labels", found)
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
            raise _misfit(
                column, family, "whole numbers, or pd.Categorical(..., ordered=True)", column
            )
        read = read if read.cat.ordered else read.astype(float).astype(int).astype("category")
    elif (read % 1 != 0).any():
        raise _misfit(
            column, family, "whole numbers, or an ordered categorical", read[read % 1 != 0]
        )
    else:
        read = read.astype(int).astype("category")
    return Response(
        _varying(column, read.cat.codes.to_numpy(np.int64)), list(map(str, read.cat.categories))
    )


def read_trials(trials: pd.Series, successes: np.ndarray | None = None) -> np.ndarray:
    values = read_numbers(trials)
    if (values < 0).any() or (values % 1 != 0).any():
        raise ValueError(f"The trials {trials.name!r} must be whole numbers from 0 up.")
    if successes is not None and (excess := int((successes > values).sum())):
        raise ValueError(
            f"The response exceeds its trials {trials.name!r} in {excess} rows. Correct those."
        )
    return values.astype(np.int64)
