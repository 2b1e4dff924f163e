"""Checks of arguments, and helpers that word errors and warnings."""

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Names for a message, quoted, and cut short if there are many."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: Any, known: Sequence[Any]) -> str:
    """The nearest match to a misspelt name, or else the names that there are."""
    lowered = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(name).casefold(), lowered, n=1)
    return f"Did you mean {lowered[close[0]]!r}?" if close else f"Choose from {listing(known)}."


def check_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless the argument of this name is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {listing(choices)}, not {value!r}.")


def check_flag(argument: str, value: Any, cure: str = "") -> None:
    """Raise unless the argument is True or False. `cure` ends the message."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{argument}` must be True or False, not {value!r}. {cure}".rstrip())


def check_count(argument: str, value: Any, least: int = 1) -> int:
    """The argument as an int. Raises unless it is a whole number, `least` or more."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"`{argument}` must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_positive(argument: str, value: Any) -> float:
    """The argument as a float. Raises unless it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < np.inf:  # type: ignore[operator]
        raise ValueError(f"`{argument}` must be a positive, finite number, not {value!r}.")
    return float(value)


def check_share(argument: str, value: Any) -> float:
    """The argument as a float. Raises unless it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{argument}` must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def as_list(value: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def warn(message: str) -> None:
    """Issue a warning at the user's own line, however deep in the package it arises."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require(module: str, package: str, feature: str) -> ModuleType:
    """Import an optional library, or say which package to install for this feature."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name is None or error.name.split(".")[0] != module.split(".")[0]:
            raise  # The library is there, and something that it needs is not.
        raise ModuleNotFoundError(
            f"{feature} needs {package}. Install it with `pip install {package}`.", name=error.name
        ) from None
