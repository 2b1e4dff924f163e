"""Checks of the arguments that the tests share."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moms.common.checks import as_list, check_choice, check_count, check_positive
from pymc_moms.evidence.everyday.hypotheses import EXTREME_SCALE

SCALES = ("medium", "wide", "ultrawide")
ALTERNATIVES = ("two-sided", "greater", "less")
LARGEST_COUNT = 10**10
"""Beyond this many observations, rounding would show in the fifth digit of a Bayes factor."""


def read_scale(scale: Any, named: Sequence[float]) -> float:
    """The prior's scale, from a number or from the name of one of the three `named` ones."""
    if isinstance(scale, str):
        check_choice("scale", scale, SCALES)
        return float(named[SCALES.index(scale)])
    if not 1 / EXTREME_SCALE <= check_positive("scale", scale) <= EXTREME_SCALE:
        raise ValueError(
            f"`scale` must lie between {1 / EXTREME_SCALE:g} and {EXTREME_SCALE:g}, not {scale!r}."
        )
    return float(scale)


def read_number(argument: str, value: Any) -> float:
    """The argument as a float. Raises unless it is one finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) < np.inf:  # type: ignore[operator]
        raise ValueError(f"`{argument}` must be one finite number, not {value!r}.")
    return float(value)


def read_count(argument: str, value: Any, least: int) -> int:
    """The argument as an int, from `least` to `LARGEST_COUNT`."""
    count = check_count(argument, value.item() if isinstance(value, np.number) else value, least)
    if count > LARGEST_COUNT:
        raise ValueError(f"`{argument}` is {count:,}, and the limit is {LARGEST_COUNT:,}.")
    return count


def read_hypotheses(
    alternative: Any, interval: Any, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> dict[str, Any]:
    """The record's `alternative` and `interval`, for an effect that lies within `bounds`."""
    check_choice("alternative", alternative, ALTERNATIVES)
    if interval is None:
        return {"alternative": alternative}
    ends = as_list(interval)
    real = len(ends) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    if not real or not bounds[0] <= ends[0] < ends[1] <= bounds[1]:
        raise ValueError(
            f"`interval` must be a lower and a higher end, from {bounds[0]:g} to {bounds[1]:g}, "
            f"not {interval!r}. For the point null, leave it out."
        )
    if any(EXTREME_SCALE < abs(end) < np.inf for end in ends):
        raise ValueError(f"`interval` has an end beyond {EXTREME_SCALE:g}. Use np.inf for none.")
    room = {"less": ends[0] > bounds[0], "greater": ends[1] < bounds[1]}
    if not room.get(alternative, any(room.values())):
        raise ValueError(
            f"`interval` is the null hypothesis, and {interval!r} leaves no room for the "
            f"`alternative` {alternative!r}. For a one-sided test of the point null, leave it out."
        )
    stored = [float(end) if np.isfinite(end) else None for end in ends]
    return {"alternative": alternative, "interval": stored}
