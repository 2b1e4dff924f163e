"""Searches that give warm-up its start, whatever the units of the predictors."""

import math

import numpy as np

from pymc_moms._jit import entry, kernel
from pymc_moms.moves.target import Target, price_slabs, settle_proposal, try_proposal
from pymc_moms.step.chain import Chain


@kernel
def _try(target: Target, one: np.ndarray, value: float, keep: bool) -> float:
    target.proposal[one[0]] = value
    price_slabs(target, one)
    log_ratio = try_proposal(target, one)
    settle_proposal(target, one, keep)
    return log_ratio if log_ratio < math.inf else -math.inf


@kernel
def _measure(target: Target, one: np.ndarray, value: float, step: float) -> tuple[float, float]:
    """The step over which the density falls by about a half, and Newton's step in those units."""
    middle, newton = _try(target, one, value, False), 0.0
    for _ in range(24 if middle > -math.inf else 0):
        below = _try(target, one, value - step, False) - middle
        above = _try(target, one, value + step, False) - middle
        if min(below, above) > -math.inf:
            fall = abs(below + above)
            newton = 0.5 * (above - below) / max(fall, 0.3)
            fall = max(fall, 1e-4 * abs(above - below))
        else:
            fall = 2 * abs(max(below, above))
            newton = 0.0 if max(below, above) < 0 else 1.0 if above > below else -1.0
        if 0.3 < fall < 3:
            break
        step *= min(max(1 / math.sqrt(fall), 1 / 30), 30.0)
    return step, newton


@entry
def find_scales(target: Target, starts: np.ndarray, sd: np.ndarray, climb: bool) -> None:
    """Set `sd` to the conditional SDs at `starts`, and perhaps move included values uphill."""
    for j in range(len(starts)):
        one = np.full(1, j)
        sd[j], newton = _measure(target, one, starts[j], sd[j])
        for _ in range(8 if climb and target.point[j] == starts[j] else 0):
            value = starts[j] + 0.99 * newton * sd[j]
            if value != 0 and _try(target, one, value, False) > 0:
                _try(target, one, value, True)
                break
            newton /= 3


def find_support(chain: Chain, inside: np.ndarray) -> np.ndarray:
    """The ends of the interval around `inside` on which each slab has density."""

    def ordered(bits: np.ndarray) -> np.ndarray:
        """Maps the bits of floats to integers of the same order, and back."""
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    ends = []
    for side in (-1e100, 1e100):
        near = ordered(inside.view(np.int64))
        far = ordered(np.full(len(inside), side).view(np.int64))
        for _ in range(48):
            middle = near // 2 + far // 2
            holds = chain.slabs_at(ordered(middle).view(float)) > -np.inf
            near, far = np.where(holds, middle, near), np.where(holds, far, middle)
        ends.append(ordered(far).view(float))
    return np.array(ends)
