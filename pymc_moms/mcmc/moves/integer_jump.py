"""Metropolis steps of every length for an integer, such as a change point.

Its spread depends on the model: the data pin it while the change is in, and it has its prior while
the change is out. A step that was tuned to the first would never cross the second.
"""

import numpy as np

from pymc_moms.mcmc.chain import Chain

TRIES = 12


def leap(chain: Chain, grids: dict[int, np.ndarray], rng: np.random.Generator) -> None:
    """Move each of these positions within the ends of its grid. The chain must then `begin`."""
    chain.target.trial[:], first = chain.target.point, len(chain.target.point)
    for buffer in chain.held.values():
        values = buffer.reshape(-1)
        for j in (j for j in range(buffer.size) if first + j in grids):
            low, high = grids[first + j][[0, -1]]
            if low <= values[j] <= high:
                steps = np.round((high - low) ** rng.random(TRIES) * rng.choice([-1, 1], TRIES))
                _walk(chain, values[j : j + 1], steps, low, high, rng)
        first += buffer.size


def _walk(
    chain: Chain,
    value: np.ndarray,
    steps: np.ndarray,
    low: int,
    high: int,
    rng: np.random.Generator,
) -> None:
    here = chain.log_density()
    for step, allowance in zip(steps.tolist(), rng.exponential(size=len(steps)).tolist()):
        if low <= (before := int(value[0])) + step <= high:
            value[0] = before + step
            if (there := chain.log_density()) > here - allowance:
                here = there
            else:
                value[0] = before
