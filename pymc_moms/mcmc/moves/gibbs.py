"""Updates of the discrete unknowns that are not summed out, a block of elements at a time.

A block with few values is drawn from its full conditional distribution (Geman and Geman, 1984).
Any other takes a slice step with shrinkage (Neal, 2003). For that, the integer k stands for the
interval k ± 1/2, and the slice is taken along y = asinh(x). A window of fixed width in y suits
counts of any size, so there is nothing to tune. Half the windows are far wider, to cross a gap such
as that between a zero-inflated count's two modes. Neither update has an acceptance ratio.
"""

import math

import numpy as np

from pymc_moms.mcmc.state.integers import (
    FIRST,
    LAST,
    LISTED,
    SLICED,
    Integers,
    draw_block,
    evaluate_block,
)
from pymc_moms.numerics.jit import inline, kernel, routine

NARROW, WIDEST = 2.0, 40.0
MOST_SHRINKS = 200
"""Only a count too large for floats can need more. It then stays where it is."""

# Columns of `Integers.work`. The last is NaN once the element has its new value.
_LOWER, _UPPER, _ORIGIN, _DENSITY, _LEVEL, _TRIAL = range(6)


@routine
def gibbs(integers: Integers, rng: np.random.Generator) -> None:
    """Update every element once. The densities in `Target` are then out of date."""
    for block in integers.blocks:
        if block[LISTED] == SLICED:
            _slice_step(integers, block, rng)
        elif block[LISTED] > 1:
            draw_block(integers, block, integers.bounds, integers.table, integers.density[:0], rng)


@inline
def _log_jacobian(x: float) -> float:
    return 0.5 * math.log(1 + x * x)


@inline
def _shrink(row: np.ndarray) -> None:
    if row[_TRIAL] < row[_ORIGIN]:
        row[_LOWER] = row[_TRIAL]
    else:
        row[_UPPER] = row[_TRIAL]


@kernel
def _slice_step(integers: Integers, block: np.ndarray, rng: np.random.Generator) -> None:
    """All elements shrink their windows side by side, so that they share the evaluations."""
    own = integers.elements[block[FIRST] : block[LAST]]
    values, proposal = integers.values, integers.proposal
    for j in own:
        proposal[j] = values[j]
    evaluate_block(integers, block)
    width = NARROW if rng.random() < 0.5 else WIDEST * 0.2 ** rng.random()
    for j in own:
        x, row = values[j] + rng.random() - 0.5, integers.work[j]
        row[_ORIGIN] = row[_TRIAL] = math.asinh(x)
        row[_LOWER] = row[_ORIGIN] - width * rng.random()
        row[_UPPER], row[_DENSITY] = row[_LOWER] + width, integers.density[j]
        row[_LEVEL] = row[_DENSITY] + _log_jacobian(x) + math.log(1 - rng.random())
    for _ in range(MOST_SHRINKS):
        waiting = False
        for j in own:
            if not math.isnan(integers.work[j, _TRIAL]):
                waiting |= _propose(integers, j, rng)
        if not waiting:
            return
        evaluate_block(integers, block)
        for j in own:
            row = integers.work[j]
            if math.isnan(row[_TRIAL]):
                continue
            if integers.density[j] + _log_jacobian(math.sinh(row[_TRIAL])) > row[_LEVEL]:
                values[j], row[_TRIAL] = proposal[j], math.nan
            else:
                _shrink(row)


@kernel
def _propose(integers: Integers, j: int, rng: np.random.Generator) -> bool:
    """Shrink an element's window until a trial needs an evaluation. False if it stays instead."""
    row, present = integers.work[j], integers.values[j]
    for _ in range(MOST_SHRINKS):
        row[_TRIAL] = row[_LOWER] + (row[_UPPER] - row[_LOWER]) * rng.random()
        x = math.sinh(row[_TRIAL])
        nearest = np.floor(x + 0.5)
        if nearest == present:
            if row[_DENSITY] + _log_jacobian(x) >= row[_LEVEL]:
                break
        elif integers.bounds[0, j] <= nearest <= integers.bounds[1, j]:
            integers.proposal[j] = int(nearest)
            return True
        _shrink(row)
    integers.proposal[j], row[_TRIAL] = present, math.nan
    return False
