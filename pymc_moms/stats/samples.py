"""A test's raw data: reading the columns, and reducing them to means and sums of products."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, listing
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_frame, complete_rows, has_labels

BLOCK = 2**15
"""The rows that are summed at a time, which stay in the processor's cache."""


class Sample(NamedTuple):
    """The moments of one column, or of two that are matched by row."""

    names: list[str]
    size: int
    dropped: int
    mean: np.ndarray
    sd: np.ndarray
    """Exactly 0 for a column that varies by no more than rounding."""
    correlation: float

    def require_spread(self) -> None:
        """Refuse a sample that has too few rows for an SD, or a constant column."""
        if self.size < 2:
            raise ValueError(f"{listing(self.names)} must have 2 values or more, not {self.size}.")
        for name, mean, sd in zip(self.names, self.mean, self.sd):
            if sd == 0:
                raise ValueError(
                    f"Column {name!r} is constant: every value is {mean:g}. The test needs values "
                    "that vary."
                )


def read_sample(missing: str, subtract: bool = False, **arguments: Any) -> Sample:
    """The moments of one or two columns, by their arguments; or, if `subtract`, of x − y."""
    check_choice("missing", missing, ("raise", "drop"))
    columns = [_as_series(values, argument) for argument, values in arguments.items()]
    if len(columns) == 2:
        _check_pairs(columns[0], columns[1], all(map(has_labels, arguments.values())))
        if columns[0].name == columns[1].name:
            columns = [each.rename(f"{each.name} ({k})") for each, k in zip(columns, arguments)]
    names, rows = [str(each.name) for each in columns], len(columns[0])
    names = [" - ".join(names)] if subtract else names

    # Looking for bad values takes longer than the sums, which show whether there are any.
    if rows and all(isinstance(c.dtype, np.dtype) and c.dtype.kind in "biuf" for c in columns):
        moments = _moments([each.to_numpy() for each in columns], subtract)
        if np.isfinite(moments[1]).all():
            return Sample(names, rows, 0, *moments)
    kept = complete_rows([each.to_frame() for each in columns], missing)
    arrays = [read_numbers(each[kept]) for each in columns]
    # A power of 2 changes no digit, and keeps the squares within a float's range.
    units = np.ldexp(0.5, np.frexp([np.abs(each).max() for each in arrays])[1])
    units = np.full(2, units.max()) if subtract else units
    mean, sd, correlation = _moments([each / unit for each, unit in zip(arrays, units)], subtract)
    units, count = units[: len(names)], len(arrays[0])
    return Sample(names, count, rows - count, mean * units, sd * units, correlation)


def _as_series(values: Any, argument: str) -> pd.Series:
    """One column, under its own name or else that of its argument."""
    if np.isscalar(values):
        raise TypeError(f"`{argument}` must be a column of numbers, not {values!r}.")
    frame = as_frame(values, argument)
    if frame.shape[1] != 1:
        raise ValueError(f"`{argument}` must be one column, but it has {frame.shape[1]}.")
    if frame.empty:
        raise ValueError(f"`{argument}` is empty. Check how its rows were selected.")
    column = frame.iloc[:, 0]
    column.name = argument if column.name in ("x0", "") else column.name
    return column


def _check_pairs(x: pd.Series, y: pd.Series, labelled: bool) -> None:
    """Refuse columns that cannot be matched by position.

    Indexes with no label in common are what two subsets of a long table have, and say nothing.
    """
    if len(x) != len(y):
        raise ValueError(
            f"`x` has length {len(x):,} and `y` has length {len(y):,}. Give one value of each for "
            "every pair, with NaN where it is missing."
        )
    if labelled and not x.index.equals(y.index) and not set(x.index).isdisjoint(y.index):
        raise ValueError(
            "The indexes of `x` and `y` share labels in different places, so it is unclear which "
            "rows belong together. Pass `y.to_numpy()` to match by position, or the two results of "
            "`x.align(y)` to match by label."
        )


def _moments(arrays: list[np.ndarray], subtract: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The means, SDs and correlation. An SD is not finite if a value is not, or if it overflows."""
    rows, starts = len(arrays[0]), range(0, len(arrays[0]), BLOCK)
    size = np.array([np.abs(each[:BLOCK].astype(float)).max() for each in arrays])
    size = size.max(keepdims=True) if subtract else size
    means, products = np.empty((len(starts), len(size))), np.zeros((len(size), len(size)))
    with np.errstate(all="ignore"):
        for k, start in enumerate(starts):
            block = [each[start : start + BLOCK].astype(float, copy=False) for each in arrays]
            block = [block[0] - block[1]] if subtract else block
            means[k] = [each.mean() for each in block]
            block = [each - mean for each, mean in zip(block, means[k])]
            products += [[one @ other for one in block] for other in block]
        counts = np.diff([*starts, rows])
        mean = means[0] + counts @ (means - means[0]) / rows
        products += (means - mean).T * counts @ (means - mean)
        lengths = np.sqrt(products.diagonal())
        sd, correlation = lengths / np.sqrt(max(rows - 1, 1)), products[0, -1] / lengths.prod()
    sd[sd <= 4 * np.finfo(float).eps * size] = 0.0
    sd[(size > 0) & (size < 1e-100)] = np.nan  # The squares may have underflowed.
    return mean, sd, float(correlation)
