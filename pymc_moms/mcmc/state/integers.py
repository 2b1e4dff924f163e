"""The discrete unknowns that the chain moves, and the densities of a block of them at once.

`backend.discrete.blocks` splits each variable into blocks, whose elements are independent given
everything else. An *element* is a position in `Integers.values`.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_moms.mcmc.state.target import call
from pymc_moms.numerics.jit import inline, kernel

if TYPE_CHECKING:  # The moves import this file, and must not bring PyMC with it.
    from pymc_moms.backend.compiler.function import Bound
    from pymc_moms.backend.density import Density
    from pymc_moms.priors.graphs import Tensor

MOST_LISTED, CHEAP_LIST = 64, 30_000
"""A Gibbs update lists every value if they are so few, or if it evaluates so few observations."""

# Columns of `Integers.blocks`.
FIRST, LAST, FUNCTION, LISTED = range(4)
SLICED, STILL = 0, -1


class Integers(NamedTuple):
    """The discrete unknowns' present values, and the means to evaluate others."""

    values: np.ndarray
    """The model's functions read these."""
    bounds: np.ndarray
    """The least and the greatest value of each element, as two rows."""
    blocks: np.ndarray
    """By block: its part of `elements`, its function, and its number of values; or else `SLICED`,
    or `STILL` if another step must move it."""
    elements: np.ndarray
    functions: np.ndarray
    """By variable, a compiled function that writes the entries that depend on it into `output`."""
    output: np.ndarray
    starts: np.ndarray
    entries: np.ndarray
    """With `starts`, a sparse row for each element: its places in `output`."""
    proposal: np.ndarray
    density: np.ndarray
    """With `proposal`, by element: a value, and its conditional log density up to a constant."""
    table: np.ndarray
    """Room for the probabilities of one block's values."""
    work: np.ndarray


def bind_integers(
    density: "Density", buffers: dict["Tensor", np.ndarray], values: np.ndarray
) -> tuple[Integers, list["Bound"]]:
    """The state for these values, and the functions that its tables point to."""
    none, plans = np.zeros(0, np.int64), list(density.blocks.values())
    output = np.zeros(max([0, *(sum(blocks.sizes) for blocks, _ in plans)]))
    bounds = np.hstack([np.zeros((2, 0), np.int64), *(density.bounds[v] for v in density.blocks)])
    functions, rows, elements, first = [], [], [none], 0
    for number, (variable, (blocks, function)) in enumerate(density.blocks.items()):
        places = np.split(output, np.cumsum(blocks.sizes))[:-1]
        functions.append(function.bind(buffers, places))
        counts = np.bincount(blocks.block)
        listed = int(np.diff(density.bounds[variable], axis=0).max(initial=0)) + 1
        if listed > max(MOST_LISTED, CHEAP_LIST / (len(counts) * density.observations + 100)):
            listed = SLICED
        listed = STILL if variable in density.stepped else listed
        ends = first + np.cumsum(counts)
        rows += [(end - count, end, number, listed) for count, end in zip(counts, ends)]
        elements.append(first + np.argsort(blocks.block, kind="stable"))
        first += len(blocks.block)
    tables = np.zeros((len(functions), max([0, *(len(f.table) for f in functions)])), np.int64)
    for row, bound in zip(tables, functions):
        row[: len(bound.table)] = bound.table
    lengths = np.concatenate([[0], *(np.diff(blocks.entries.indptr) for blocks, _ in plans)])
    layout = np.array(rows, np.int64).reshape(-1, 4)
    state = Integers(
        values,
        bounds,
        blocks=layout,
        elements=np.concatenate(elements),
        functions=tables,
        output=output,
        starts=np.cumsum(lengths, dtype=np.int64),
        entries=np.concatenate([none, *(blocks.entries.indices for blocks, _ in plans)]),
        proposal=np.zeros_like(values),
        density=np.zeros(len(values)),
        table=np.zeros(((layout[:, LAST] - layout[:, FIRST]) * layout[:, LISTED]).max(initial=0)),
        work=np.zeros((len(values), 6)),
    )
    return state, functions


@inline
def _exchange(integers: Integers, j: int) -> None:
    integers.values[j], integers.proposal[j] = integers.proposal[j], integers.values[j]


@kernel
def evaluate_block(integers: Integers, block: np.ndarray) -> None:
    """Fill `density` for the `proposal` of each element of a block.

    One proposal can make the whole function fail, as an index out of range does. Then each is
    evaluated by itself, so that no element's fate depends on what was proposed for another.
    """
    function = integers.functions[block[FUNCTION]]
    own = integers.elements[block[FIRST] : block[LAST]]
    for j in own:
        _exchange(integers, j)
    together = call(function)
    for j in own:
        _exchange(integers, j)
    for j in own:
        worked, total = together, 0.0
        if not together and len(own) > 1:
            _exchange(integers, j)
            worked = call(function)
            _exchange(integers, j)
        for place in range(integers.starts[j], integers.starts[j + 1]):
            total += integers.output[integers.entries[place]]
        integers.density[j] = total if worked and total < math.inf else -math.inf


@kernel
def tabulate(
    integers: Integers, block: np.ndarray, bounds: np.ndarray, count: int, table: np.ndarray
) -> None:
    """Give each element of a block a row of the flat `table`, of length `count`.

    It holds the conditional probabilities of the values within its `bounds`, from the least on.
    """
    own = integers.elements[block[FIRST] : block[LAST]]
    for k in range(count):
        for j in own:
            integers.proposal[j] = min(bounds[0, j] + k, bounds[1, j])
        evaluate_block(integers, block)
        for i, j in enumerate(own):
            inside = bounds[0, j] + k <= bounds[1, j]
            table[i * count + k] = integers.density[j] if inside else -math.inf
    for i in range(len(own)):
        row, most, total = table[i * count : (i + 1) * count], -math.inf, 0.0
        for k in range(count):
            most = max(most, row[k])
        for k in range(count):
            row[k] = math.exp(row[k] - most) if most > -math.inf else 1.0 * (k == 0)
            total += row[k]
        for k in range(count):
            row[k] /= total
