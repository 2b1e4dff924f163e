"""Searches that give warm-up its start, whatever the units of the predictors."""

import math
from collections.abc import Callable

import numpy as np

from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.target import Target, price_slabs, settle_proposal, try_proposal
from pymc_moms.numerics.jit import entry

Trial = Callable[[int, float, bool], float]
"""The log density, up to a constant, with one value changed; and whether to keep the change."""


@entry
def _try_cheaply(target: Target, j: int, value: float, keep: bool) -> float:
    one = np.full(1, j)
    target.proposal[j] = value
    price_slabs(target, one)
    log_ratio = try_proposal(target, one)
    settle_proposal(target, one, keep)
    return log_ratio if log_ratio < math.inf else -math.inf


def _trial(chain: Chain) -> Trial:
    target = chain.with_predictor()

    def attempt(j: int, value: float, keep: bool) -> float:
        if j < chain.count and len(target.predictor.function):
            return _try_cheaply(target, j, value, keep)
        target.trial[j] = value
        height = chain.height()
        target.trial[j] = target.point[j] = value if keep else target.point[j]
        return height

    return attempt


def _measure(attempt: Trial, j: int, value: float, step: float) -> tuple[float, float]:
    """The step over which the density falls by about a half, and Newton's step in those units."""
    middle, newton = attempt(j, value, False), 0.0
    for _ in range(24 if middle > -math.inf else 0):
        below = attempt(j, value - step, False) - middle
        above = attempt(j, value + step, False) - middle
        if min(below, above) > -math.inf:
            fall = abs(below + above)
            newton = 0.5 * (above - below) / max(fall, 0.3)
            fall = max(fall, 1e-4 * abs(above - below))
        else:
            fall = 2 * abs(max(below, above))
            newton = 0.0 if max(below, above) < 0 else 1.0 if above > below else -1.0
        if 0.3 < fall < 3:
            break
        step *= min(max(max(fall, 1e-9) ** -0.5, 1 / 30), 30.0)
    return step, newton


def find_scales(chain: Chain, starts: np.ndarray, sd: np.ndarray, climb: bool) -> None:
    """Set `sd` to the conditional SDs at `starts`, and perhaps move coefficients uphill."""
    chain.begin()
    unknown = np.ptp(sd) == 0  # Then a neighbour's SD is the best first guess.
    attempt, point = _trial(chain), chain.target.point
    for j, start in enumerate(starts.tolist()):
        if j == chain.count:
            chain.begin()
        sd[j], newton = _measure(attempt, j, start, float(sd[j - 1 if unknown else j]))
        free = climb and j < chain.count and point[j] == start and not chain.target.frozen[j]
        here = attempt(j, start, False) if free else 0.0
        for _ in range(8 if free else 0):
            value = start + 0.99 * newton * float(sd[j])
            if value != 0 and attempt(j, value, False) > here:
                attempt(j, value, True)
                break
            newton /= 3
    chain.begin()


def find_sds(chain: Chain, positions: np.ndarray) -> list[float]:
    """The conditional SDs of these selectable values, where they are."""
    chain.begin()
    attempt, found = _trial(chain), [1.0]
    for j in positions.tolist():
        found.append(_measure(attempt, j, chain.target.point[j], found[-1])[0])
    return found[1:]


def find_ends(holds: Callable[[np.ndarray], np.ndarray], inside: np.ndarray) -> np.ndarray:
    """For each value, the two ends of the interval around `inside` on which a condition holds."""

    def ordered(bits: np.ndarray) -> np.ndarray:
        """Maps the bits of floats to integers of the same order, and back."""
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    ends = []
    for side in (-1e100, 1e100):
        near, far = inside.copy(), np.full(len(inside), side)
        endless = holds(far)
        near, far = ordered(near.view(np.int64)), ordered(far.view(np.int64))
        for _ in range(0 if endless.all() else 64):
            middle = near // 2 + far // 2
            within = holds(ordered(middle).view(float))
            near, far = np.where(within, middle, near), np.where(within, far, middle)
        end = np.where(endless, side, ordered(far).view(float))
        ends.append(np.where(np.abs(end) < 1e-300, 0.0, end))
    return np.array(ends)


def find_support(chain: Chain, inside: np.ndarray) -> np.ndarray:
    """The ends of the interval around `inside` on which each slab has density."""
    return find_ends(lambda values: chain.slabs_at(values) > -np.inf, inside)
