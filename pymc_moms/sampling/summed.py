"""Draws of the discrete unknowns that were summed out, each given a draw of the others."""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.pymc_model.target import Inputs, load
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.target import call
from pymc_moms.numerics.jit import entry


class States(NamedTuple):
    """By draw: the state of each unit, and the log probability of them all."""

    numbers: np.ndarray
    log_chance: np.ndarray


def draw_states(chain: Chain, points: np.ndarray, rng: np.random.Generator) -> States | None:
    """States for these points, by chain and draw. None if nothing is summed out."""
    density = chain.density
    if density.summation is None or density.chances is None:
        return None
    points, chances = np.concatenate(points), np.zeros(density.summation.shape)
    function = density.chances.bind(chain.buffers, [chances.ravel()])
    states = States(np.zeros((len(points), chances.shape[1]), np.uint16), np.zeros(len(points)))
    inputs = chain.target.trial, chain.integers.values
    _draw(points, inputs, function.table, chances, *states, rng)
    function.raise_pending()
    return states


@entry
def _draw(
    points: np.ndarray,
    inputs: Inputs,
    function: np.ndarray,
    chances: np.ndarray,
    numbers: np.ndarray,
    log_chance: np.ndarray,
    rng: np.random.Generator,
) -> None:
    for draw in range(len(points)):
        load(inputs, points[draw])
        call(function)
        product = 1.0
        for unit in range(chances.shape[1]):
            # No branch depends on the random number, as the processor could not predict it.
            left, state = rng.random(), 0
            for k in range(len(chances) - 1):
                left -= chances[k, unit]
                state += left >= 0
            while state and not chances[state, unit] > 0:  # The total has been rounded down.
                state -= 1
            numbers[draw, unit] = state
            product *= chances[state, unit]
            if product < 1e-200:
                log_chance[draw], product = log_chance[draw] + math.log(product), 1.0
        log_chance[draw] += math.log(product)


def put_state(chain: Chain, numbers: np.ndarray) -> None:
    """Write the values that these states of the units stand for into the chain's buffers."""
    summation = chain.density.summation
    assert summation is not None
    for variable, table in summation.tables.items():
        unit = summation.units[variable]
        values = table.reshape(len(table), -1)[numbers[unit], np.arange(len(unit))]
        chain.buffers[variable].ravel()[:] = values
