"""Numbers as text, to the digits that their errors support."""

import math

import numpy as np

MISSING = "-"


def decimals(error: float, most: int) -> int:
    """The place of an error's first digit, which is the last one that a value should show."""
    if not error > 0:
        return most
    return int(np.clip(-math.floor(math.log10(float(f"{min(error, 1):.0e}"))), 0, most))


def fixed(value: float, places: int) -> str:
    if not np.isfinite(value):
        return MISSING
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"


def scientific(log10: float, figures: int, negative: bool = False) -> str:
    """From a log, so that the number need not fit a float."""
    if log10 == -np.inf:
        return "0e+00"
    power = math.floor(log10)
    mantissa, carried = f"{10 ** (log10 - power):.{max(figures, 1) - 1}e}".split("e")
    return f"{'-' * negative}{mantissa}e{power + int(carried):+03d}"


def bayes_factors(log_bf: np.ndarray, error: np.ndarray) -> list[str]:
    """All in fixed notation, or all in scientific. A bound, whose error is NaN, has two figures."""
    logs, cells = log_bf / math.log(10), []
    plain = not ((logs >= 4) | (logs < -3)).any()
    for log10, relative in zip(logs, np.nan_to_num(error, nan=0.09)):
        if np.isnan(log10):
            cells.append(MISSING)
            continue
        figures = 1 + decimals(relative * 10 ** (log10 % 1), 2)
        places = figures - 1 - math.floor(log10)
        cells.append(fixed(10**log10, places) if plain else scientific(log10, figures))
    return cells


def estimates(sd: np.ndarray, matters: np.ndarray, *columns: np.ndarray) -> list[list[str]]:
    """Columns of values, each row down to the second figure of its posterior SD.

    A row that does not matter, such as a coefficient that is hardly ever in, may round to 0.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.where(sd > 0, 1 - np.floor(np.log10(sd)), 0).astype(int)
    large = (np.abs(np.nan_to_num(columns)) >= 1e7).any()
    if not large and not (places[matters] > 6).any():
        places = np.minimum(places, max(4, places[matters].max(initial=0)))
        return [[fixed(v, int(p)) for v, p in zip(column, places)] for column in columns]

    def cell(value: float, place: int) -> str:
        if not np.isfinite(value):
            return MISSING
        log10 = math.log10(abs(value)) if value else -np.inf
        return scientific(log10, int(np.clip(np.floor(log10) + place + 1, 1, 4)), bool(value < 0))

    return [[cell(v, p) for v, p in zip(column, places)] for column in columns]


def priors(values: np.ndarray) -> list[str]:
    """With the fewest decimals that show each to two figures, or exactly."""
    rarest = np.minimum(values, 1 - values)
    most = decimals(rarest[rarest > 0].min(initial=0.5), 6) + 2
    places = next(
        (k for k in range(2, most) if np.allclose(values.round(k), values, 0, 1e-12)), most
    )
    return [fixed(value, places) for value in values]
