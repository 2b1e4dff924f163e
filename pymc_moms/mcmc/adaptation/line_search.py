"""One-dimensional searches for each value's scale and support, whatever the predictors' units."""

import math
from collections.abc import Callable

import numpy as np

from pymc_moms.mcmc.chain import Chain


def _log_target_with(chain: Chain, j: int, value: float) -> float:
    """The chain's `log_target` with one value changed."""
    chain.target.trial[j] = value
    found = chain.log_target()
    chain.target.trial[j] = chain.target.point[j]
    return found


def _measure(chain: Chain, j: int, value: float, step: float) -> tuple[float, float]:
    """The step over which value j's log density falls by about 1/2, and Newton's step in those."""
    middle, newton = _log_target_with(chain, j, value), 0.0
    for _ in range(24 if middle > -math.inf else 0):
        below = _log_target_with(chain, j, value - step) - middle
        above = _log_target_with(chain, j, value + step) - middle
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
    """Set `sd` to the conditional SDs at `starts`. With `climb`, also move coefficients uphill."""
    chain.begin()
    unknown = (sd == sd[:1]).all()  # Then a neighbour's SD is the best first guess.
    point = chain.target.point
    for j, start in enumerate(starts.tolist()):
        sd[j], newton = _measure(chain, j, start, float(sd[j - 1 if unknown else j]))
        free = climb and j < chain.count and point[j] == start and not chain.target.frozen[j]
        here = _log_target_with(chain, j, start) if free else 0.0
        for _ in range(8 if free else 0):
            value = start + 0.99 * newton * float(sd[j])
            if value != 0 and _log_target_with(chain, j, value) > here:
                point[j] = chain.target.trial[j] = value
                break
            newton /= 3
    chain.begin()


def find_sds(chain: Chain, positions: np.ndarray) -> list[float]:
    """The conditional SDs of these selectable values, where they are."""
    chain.begin()
    found = [1.0]
    for j in positions.tolist():
        found.append(_measure(chain, j, chain.target.point[j], found[-1])[0])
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
        tiny = np.full(len(inside), np.sign(side) * 1e-301)
        at_zero = (inside * side < 0) & holds(-tiny) & ~holds(tiny)
        near, far = ordered(near.view(np.int64)), ordered(far.view(np.int64))
        for _ in range(0 if (endless | at_zero).all() else 64):
            middle = near // 2 + far // 2
            within = holds(ordered(middle).view(float))
            near, far = np.where(within, middle, near), np.where(within, far, middle)
        end = np.where(endless, side, ordered(far).view(float))
        ends.append(np.where(at_zero | (np.abs(end) < 1e-300), 0.0, end))
    return np.array(ends)


def find_support(chain: Chain, inside: np.ndarray, point: np.ndarray | None = None) -> np.ndarray:
    """The interval around `inside` on which each slab has density, as in `slabs_at`."""

    def has_density(values: np.ndarray) -> np.ndarray:
        return chain.slabs_at(values, point) > -np.inf

    # PyMC's typical value for a positive distribution that is truncated near 0 is negative.
    return find_ends(has_density, np.where(has_density(inside), inside, 1e-9 * np.abs(inside)))
