"""The penalty that pulls a chain into a region, and how it grows from stage to stage.

It is an array of weights, by kind and contrast. They weigh:

- the square of a contrast that is `BELOW` or `ABOVE` 0;
- its being `AT_ZERO`, on a point mass;
- those squares over the squared length of all the contrasts, under the weights `NORM`. These act on
  the direction alone.

An order needs both kinds of square. A hierarchical prior can meet the plain ones by shrinking its
scale, and a heavy-tailed one can meet the others by one outlier. Either way the chain would end in
a funnel, and not in the region.
"""

import math

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy.special import logsumexp

from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.hypotheses.regions import (
    ANY,
    NEGATIVE,
    NONZERO,
    POSITIVE,
    ZERO,
    Region,
    RuledOut,
    sign_bits,
)
from pymc_moms.priors.graphs import Tensor

KINDS = 6
BELOW, ABOVE, BELOW_IN_DIRECTION, ABOVE_IN_DIRECTION, AT_ZERO, NORM = range(KINDS)
LEAST_ESS = 0.08
"""The share of a stage's draws that must remain when they are reweighted to the next."""
NARROWING = 12.0
"""The most that a kernel's precision rises at once."""
DISTANT = 0.9
"""A contrast that is wrong in a larger share of the draws is pulled by its plain square alone."""
STEEPEST = 1e8
"""A chain that needs such a weight on its direction has escaped into a funnel all the same."""
SQUEEZED = 1e-4
"""How far the spread of a contrast may shrink while it is still far from its region."""
_TINY = 1e-30


def graph(weights: Tensor, values: Tensor, is_zero: Tensor) -> Tensor:
    """The penalty at one point, as a graph."""
    squares, is_below = values**2, values < 0
    plain = pt.switch(is_below, weights[BELOW], weights[ABOVE])
    direction = pt.switch(is_below, weights[BELOW_IN_DIRECTION], weights[ABOVE_IN_DIRECTION])
    length = (weights[NORM] * squares).sum() + _TINY
    return (plain * squares + weights[AT_ZERO] * is_zero).sum() + (
        direction * squares
    ).sum() / length


def at(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The penalty at each draw of the contrasts."""
    below, above = np.minimum(values, 0) ** 2, np.maximum(values, 0) ** 2
    plain = below @ weights[BELOW] + above @ weights[ABOVE] + (values == 0) @ weights[AT_ZERO]
    direction = below @ weights[BELOW_IN_DIRECTION] + above @ weights[ABOVE_IN_DIRECTION]
    return plain + direction / (values**2 @ weights[NORM] + _TINY)


def norm_weights(values: np.ndarray, region: Region, is_homogeneous: np.ndarray) -> np.ndarray:
    """The `NORM` for a region. It is 0 unless three contrasts without constants need a sign."""
    rows = np.flatnonzero(is_homogeneous & ~np.isin(region.signs, [ZERO, NONZERO, ANY]))
    norm = np.zeros(len(region.signs))
    for row in rows.tolist() if len(rows) >= 3 else ():
        column = values[values[:, row] != 0, row]
        norm[row] = (scipy.stats.iqr(column) or 1.0) ** -2 if len(column) else 1.0
    return norm


def with_norm(weights: np.ndarray, norm: np.ndarray) -> np.ndarray:
    return np.vstack([weights[:NORM], norm])


def _pull(missed: np.ndarray) -> float:
    """A weight on the squares of these misses that moves them by a few times their spread."""
    size = np.median(missed)
    spread = np.median(np.abs(missed - size)) or missed.std() or size  # Integers have ties.
    return float(1.5 / (spread * (size + spread)))


def next_step(
    weights: np.ndarray, values: np.ndarray, region: Region, wrong: np.ndarray, narrowed: list[int]
) -> np.ndarray:
    """How much to add to the weights: as much as a stage's draws can be reweighted to.

    `wrong` flags the signs to work on, by draw. The kernels of the rows `narrowed` get narrower.
    """
    if weights[[BELOW_IN_DIRECTION, ABOVE_IN_DIRECTION]].max() > STEEPEST:
        raise Unreliable("its chains were caught in a funnel of the prior")
    step, often = np.zeros(weights.shape), wrong.mean(axis=0)
    length = np.sqrt(values**2 @ weights[NORM] + _TINY)
    for row in {*np.flatnonzero(often > 0.4 * often.max()).tolist(), *narrowed}:
        column, is_dense = values[:, row], row in narrowed
        banned = np.array([is_dense or not region.signs[row] & s for s in (NEGATIVE, POSITIVE)])
        step[AT_ZERO, row] = 3.0 * (not region.signs[row] & ZERO) * (column == 0).any()
        if not (missed := (column < 0) & banned[0] | (column > 0) & banned[1]).any():
            continue
        if weights[NORM, row] and missed.mean() < DISTANT:
            pull = _pull(np.abs(column / length)[missed])
            step[[BELOW_IN_DIRECTION, ABOVE_IN_DIRECTION], row] = banned * pull
        pull, present = _pull(np.abs(column[missed])), weights[[BELOW, ABOVE], row].max()
        if not np.ptp(column):  # Nothing shows how far off the next value is.
            pull = max(pull, present)
        most = NARROWING * present if is_dense and present else math.inf
        step[[BELOW, ABOVE], row] = banned * min(pull, most)
    change = at(weights + step, values) - at(weights, values)
    for share in 0.75 ** np.arange(40):
        log_ess = 2 * logsumexp(-share * change) - logsumexp(-2 * share * change)
        if log_ess >= math.log(LEAST_ESS * len(values)):
            break
    return share * step


def check_progress(first: np.ndarray, values: np.ndarray, region: Region) -> None:
    """Raise if the penalty has squeezed a contrast against a wall, or onto a point, in vain."""
    for row in np.flatnonzero(region.signs != ANY).tolist():
        before, now = (each[each[:, row] != 0, row] for each in (first, values))
        if min(len(np.unique(before)), len(np.unique(now))) < 10:  # Integers cannot be squeezed.
            continue
        shrunk, is_dense = now.std() / scipy.stats.iqr(before), row in region.dense
        is_distant, is_wrong = (
            abs(now.mean()) > 10 * now.std(),
            not (sign_bits(values[:, row]) & region.signs[row]).any(),
        )
        if region.signs[row] == ZERO and is_wrong and shrunk < SQUEEZED and not is_distant:
            raise Unreliable(
                "its chains did not reach the point mass; write it in terms of the coefficients"
            )
        if shrunk < (SQUEEZED if is_distant else SQUEEZED**2.5) and (is_wrong or is_dense):
            if is_wrong or is_distant:
                raise RuledOut
            raise Unreliable("its density is 0 or infinite there; test an interval in its place")
