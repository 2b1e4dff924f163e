"""Draws of the discrete unknowns that were summed out, each given a draw of the others."""

from typing import NamedTuple

import numpy as np

from pymc_moms.mcmc.chain import Chain

BATCH = 100_000
"""The probabilities that are held at once."""


class States(NamedTuple):
    """By draw: the state of each unit, and the log probability of them all."""

    numbers: np.ndarray
    log_chance: np.ndarray


def draw_states(chain: Chain, points: np.ndarray, rng: np.random.Generator) -> States | None:
    """States for these points, by chain and draw. None if nothing is summed out."""
    density = chain.density
    if density.summation is None or density.chances is None:
        return None
    count, units = density.summation.shape
    points, output = np.concatenate(points), np.zeros(count * units)
    function = density.chances.bind(chain.buffers, [output])
    numbers = np.empty((len(points), units), np.min_scalar_type(count))
    log_chance = np.empty(len(points))
    length = max(BATCH // len(output), 1)
    for first in range(0, len(points), length):
        rows = slice(first, first + length)
        chances = np.empty((len(points[rows]), count, units))
        for point, table in zip(points[rows], chances):
            chain.put(point)
            function()
            table.ravel()[:] = output
        totals = np.cumsum(chances, axis=1) if count > 2 else chances[:, :1]
        marks = rng.random((len(chances), 1, units)) * chances.sum(axis=1, keepdims=True)
        numbers[rows] = drawn = (totals[:, : count - 1] <= marks).sum(axis=1)
        log_chance[rows] = np.log(np.take_along_axis(chances, drawn[:, None], 1)).sum(axis=(1, 2))
    return States(numbers, log_chance)


def put_state(chain: Chain, numbers: np.ndarray) -> None:
    """Write the values that these states of the units stand for into the chain's buffers."""
    summation = chain.density.summation
    assert summation is not None
    for variable, table in summation.tables.items():
        unit = summation.units[variable]
        values = table.reshape(len(table), -1)[numbers[unit], np.arange(len(unit))]
        chain.buffers[variable].ravel()[:] = values
