"""The summed weight of all the tables that have given margins.

A table's weight is its Dirichlet-multinomial probability, up to a constant: the product over its
cells of Γ(count + a) / (Γ(a) count!). At the concentration a = 1, the sum is the number of tables.
"""

import math
from collections import Counter

import numpy as np
import scipy
from scipy.special import gammaln

MOST_WORK = 2e7
"""The most array entries that a sum may pass through, which take a few seconds."""
MOST_EXCLUDED = 14
"""The most columns of a table of two rows that is counted by inclusion and exclusion."""


def log_weight(counts: np.ndarray, concentration: float) -> np.ndarray:
    """The log of each cell's factor in the weight."""
    return gammaln(counts + concentration) - gammaln(concentration) - gammaln(counts + 1)


def log_total_weight(rows: np.ndarray, columns: np.ndarray, concentration: float) -> float:
    """The log of the summed weight of the tables with these totals. Too large a sum is refused."""
    rows, columns = (np.sort(each[each > 0]).astype(np.int64) for each in (rows, columns))
    rows, columns = sorted([rows, columns], key=len)
    if len(rows) == 1:
        return log_weight(columns, concentration).sum()
    if len(rows) == 2 and concentration == 1 and len(columns) <= MOST_EXCLUDED:
        return math.log(_count_two_rows(int(rows[0]), columns.tolist()))
    rows, columns = min((rows, columns), (columns, rows), key=lambda sides: _work(*sides))
    if _work(rows, columns) > MOST_WORK:
        raise ValueError(
            f'With `fixed="both"` and `concentration` {concentration:.3g}, the Bayes factor is a '
            "sum over too many tables with these margins. The limit is a total of about 5,000 in "
            "3 × 3 cells, 400 in 4 × 4 and 120 in 5 × 5. Few designs fix both margins: pass "
            '"rows", "columns" or "total" if yours did not.'
        )
    return _convolve_columns(rows, columns, concentration)


def _count_two_rows(first: int, columns: list[int]) -> int:
    """The ways to share the `first` row's total among the columns, none beyond its own total."""
    signs = Counter({first: 1})  # By what is left to share, once some columns have overflowed.
    for total in columns:
        signs.subtract({left - total - 1: sign for left, sign in signs.items() if left > total})
    return sum(sign * math.comb(left + len(columns) - 1, left) for left, sign in signs.items())


def _work(rows: np.ndarray, columns: np.ndarray) -> float:
    """The array entries that `_convolve_columns` passes through, at most."""
    with np.errstate(over="ignore"):
        states, padded = np.prod(rows[:-1] + 1.0), np.prod(2.0 * rows[:-1] + 1)
        return len(columns) * states + (len(columns) - 2 and (len(columns) - 2) * padded)


def _convolve_columns(rows: np.ndarray, columns: np.ndarray, concentration: float) -> float:
    """Add a column at a time, keeping the weight of each set of row totals so far.

    The last row is implied. A Fourier transform is accurate only near an array's largest entry, so
    the weights are tilted exponentially, to put that entry near the totals that are wanted.
    """
    tilt = _typical_rates(rows, columns, concentration)
    tilt = tilt[:-1] - tilt[-1]
    grid = np.ix_(*(np.arange(total + 1) for total in rows[:-1]))
    used = sum(grid)
    tilted = sum(log_weight(each, concentration) - rate * each for each, rate in zip(grid, tilt))
    log_total, so_far = float(tilt @ rows[:-1]), np.ones(())
    for j, total in enumerate(columns):
        left = total - np.arange(min(total, rows[:-1].sum()) + 1)
        logs = tilted + np.r_[log_weight(left, concentration), -np.inf].take(used, mode="clip")
        column = np.exp(logs - logs.max())
        if j == 0:
            so_far = column
        elif j < len(columns) - 1:
            so_far = _truncated_convolution(so_far, column)
        else:
            so_far = np.sum(so_far * np.flip(column))
        log_total += logs.max() + np.log(so_far.max())
        so_far = so_far / so_far.max()
    return log_total


def _truncated_convolution(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    shape = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in one.shape]
    product = scipy.fft.rfftn(one, shape) * scipy.fft.rfftn(other, shape)
    return scipy.fft.irfftn(product, shape)[tuple(map(slice, one.shape))]


def _typical_rates(rows: np.ndarray, columns: np.ndarray, concentration: float) -> np.ndarray:
    """The rows' rates under which independent cells have these margins as their means.

    A cell's weight is tilted by exp(−count × (its row's rate + its column's)), which makes it
    negative binomial. The rates minimize a convex function (Barvinok, 2010), by Newton's method.
    """
    totals, height = np.r_[rows, columns] / concentration, len(rows)
    rates = 0.5 * np.log1p(np.r_[[len(columns)] * height, [height] * len(columns)] / totals)

    def objective(rates: np.ndarray) -> float:
        sums = rates[:height, None] + rates[height:]
        return rates @ totals - np.log(-np.expm1(-sums)).sum() if sums.min() > 0 else np.inf

    for _ in range(200):
        mean = 1 / np.expm1(rates[:height, None] + rates[height:])
        gradient, variance = totals - np.r_[mean.sum(axis=1), mean.sum(axis=0)], mean * (1 + mean)
        # The columns' block of the Hessian is diagonal, and is eliminated. One rate stays fixed.
        shares = variance / variance.sum(axis=0)
        hessian = np.diag(variance.sum(axis=1)) - shares @ variance.T
        reduced = gradient[:height] - shares @ gradient[height:]
        step = np.r_[np.linalg.solve(hessian[:-1, :-1], reduced[:-1]), 0]
        step = np.r_[step, gradient[height:] / variance.sum(axis=0) - step @ shares]
        if concentration * (gradient @ step) < 1e-3:
            break
        while objective(rates - step) > objective(rates):
            step /= 2
        rates -= step
    return rates[:height]
