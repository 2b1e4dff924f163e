"""The density at many points. On a small model, Python's share of each call is most of its cost."""

import math

import numpy as np

from pymc_moms.mcmc.state.target import OUTPUT, call
from pymc_moms.numerics.jit import entry


@entry
def heights(
    points: np.ndarray,
    functions: tuple[np.ndarray, np.ndarray],
    buffers: tuple[np.ndarray, ...],
    found: np.ndarray,
    log_odds: np.ndarray,
) -> None:
    """Add `Chain.height` to each finite entry of `found`, and note the terms' prior log odds."""
    trial, slabs, known, present_odds = buffers
    for row in range(len(points)):
        if found[row] > -math.inf:
            for i in range(len(trial)):
                trial[i] = points[row, i]
            worked = call(functions[0]) and call(functions[1])
            found[row] += known[OUTPUT] if worked else -math.inf
            for i in range(len(slabs)):
                found[row] += slabs[i]
            for i in range(len(present_odds)):
                log_odds[row, i] = present_odds[i]
