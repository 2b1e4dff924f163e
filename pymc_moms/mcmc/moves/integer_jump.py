"""Metropolis steps of every length for an integer, such as a change point.

The integer's spread depends on the model: the data pin it while the change is in, and it has its
prior while the change is out. No single step size suits both, so a step's length is log-uniform up
to the whole range, and its sign is random. That is symmetric, so the Hastings factor is 1
(Metropolis et al., 1953). This move runs in Python, on variables that the sweeps hold still.
"""

import numpy as np

from pymc_moms.mcmc.chain import Chain

TRIES = 12


def integer_jump(chain: Chain, grids: dict[int, np.ndarray], rng: np.random.Generator) -> None:
    """Move each integer within its grid, which is keyed by position in a whole point.

    Call `chain.begin` afterwards.
    """
    chain.target.trial[:], first = chain.target.point, len(chain.target.point)
    for buffer in chain.held.values():
        values = buffer.reshape(-1)
        for j in (j for j in range(buffer.size) if first + j in grids):
            low, high = grids[first + j][[0, -1]]
            if low <= values[j] <= high:
                steps = np.round((high - low) ** rng.random(TRIES) * rng.choice([-1, 1], TRIES))
                _walk(chain, values[j : j + 1], steps, (low, high), rng)
        first += buffer.size


def _walk(
    chain: Chain, value: np.ndarray, steps: np.ndarray, ends: tuple, rng: np.random.Generator
) -> None:
    """Accept or reject each of these steps of one integer in turn, within its two `ends`."""
    here = chain.log_density()
    for step, exponential in zip(steps.tolist(), rng.exponential(size=len(steps)).tolist()):
        if ends[0] <= (before := int(value[0])) + step <= ends[1]:
            value[0] = before + step
            if (there := chain.log_density()) > here - exponential:
                here = there
            else:
                value[0] = before
