"""The discrete unknowns that the chain moves, and the densities of a block of them at once.

`backend.discrete.blocks` splits each variable into blocks, whose elements are independent given
everything else, or form a tree. An *element* is a position in `Integers.values`.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_moms.mcmc.state.mixture import pick
from pymc_moms.mcmc.state.target import call
from pymc_moms.numerics.jit import inline, kernel

if TYPE_CHECKING:  # The moves import this file, and must not bring PyMC with it.
    from pymc_moms.backend.compiler.function import Bound
    from pymc_moms.backend.density import Density
    from pymc_moms.priors.graphs import Tensor

MOST_LISTED, CHEAP_LIST = 64, 30_000
"""A Gibbs update lists every value if they are so few, or if it evaluates so few observations."""

# Columns of `Integers.blocks`.
FIRST, LAST, FUNCTION, LISTED, IS_TREE = range(5)
SLICED, STILL = 0, -1
# Columns of `Integers.family`.
DEPTH, PARENT = range(2)


class Integers(NamedTuple):
    """The discrete unknowns' present values, and the means to evaluate others."""

    values: np.ndarray
    """The model's functions read these."""
    bounds: np.ndarray
    """The least and the greatest value of each element, as two rows."""
    blocks: np.ndarray
    """By block: its part of `elements`, its function, its number of values, and if it is a tree.

    In place of that number it may have `SLICED`, or `STILL` if another step must move it.
    """
    elements: np.ndarray
    family: np.ndarray
    """By element: its depth in a tree, and its parent's place in the block, if it has one."""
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
    functions, rows, elements, family, first = [], [], [none], [none.reshape(0, 2)], 0
    for number, (variable, (blocks, function)) in enumerate(density.blocks.items()):
        places = np.split(output, np.cumsum(blocks.sizes))[:-1]
        functions.append(function.bind(buffers, places))
        counts = np.bincount(blocks.block)
        listed = int(np.diff(density.bounds[variable], axis=0).max(initial=0)) + 1
        most = max(MOST_LISTED, CHEAP_LIST / (len(counts) * density.observations + 100))
        if listed > most and variable not in density.unordered:
            listed = SLICED
        listed = STILL if variable in density.stepped else listed
        ends = first + np.cumsum(counts)
        rows += [
            (end - count, end, number, listed, blocks.depth.any())
            for count, end in zip(counts, ends)
        ]
        order = np.lexsort([blocks.depth, blocks.block])
        elements.append(first + order)
        parent = np.where(blocks.parent < 0, blocks.parent, np.argsort(order)[blocks.parent])
        family.append(np.column_stack([blocks.depth, parent]))
        first += len(blocks.block)
    tables = np.zeros((len(functions), max([0, *(len(f.table) for f in functions)])), np.int64)
    for row, bound in zip(tables, functions):
        row[: len(bound.table)] = bound.table
    lengths = np.concatenate([[0], *(np.diff(blocks.entries.indptr) for blocks, _ in plans)])
    layout = np.array(rows, np.int64).reshape(-1, 5)
    state = Integers(
        values,
        bounds,
        blocks=layout,
        elements=np.concatenate(elements),
        family=np.concatenate(family),
        functions=tables,
        output=output,
        starts=np.cumsum(lengths, dtype=np.int64),
        entries=np.concatenate([none, *(blocks.entries.indices for blocks, _ in plans)]),
        proposal=np.zeros_like(values),
        density=np.zeros(len(values)),
        table=np.zeros(table_size(layout)),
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
def draw_block(
    integers: Integers,
    block: np.ndarray,
    bounds: np.ndarray,
    table: np.ndarray,
    given: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Draw a block from its conditional distribution, among the values within `bounds`.

    If `given` is not empty, the block takes those values instead. Returns their log probability.
    A tree is summed from its leaves and drawn from its roots, as in forward filtering and backward
    sampling. The `table` needs the room that `table_size` says.
    """
    own, count = integers.elements[block[FIRST] : block[LAST]], block[LISTED]
    rows = count if block[IS_TREE] else 1
    _tabulate(integers, block, bounds, table)
    # Element i has a row of the table for each value of its parent.
    for i in range(len(own) - 1, -1, -1):
        parent = integers.family[own[i], PARENT]
        for theirs in range(rows):
            first = (i * rows + theirs) * count
            log_total = _normalize(table[first : first + count])
            for row in range(rows if parent >= 0 else 0):
                table[(parent * rows + row) * count + theirs] += log_total
    total = 0.0
    for i, j in enumerate(own):
        parent = integers.family[j, PARENT]
        theirs = integers.values[own[parent]] - bounds[0, own[parent]] if parent >= 0 else 0
        chances = table[(i * rows + theirs) * count : (i * rows + theirs + 1) * count]
        k = int(given[j]) - bounds[0, j] if len(given) else pick(chances, rng)
        while not len(given) and chances[k] == 0:  # Their total has been rounded down.
            k -= 1
        if not 0 <= k < count:
            return -math.inf
        integers.values[j] = bounds[0, j] + k
        total += math.log(chances[k])
    return total


def table_size(blocks: np.ndarray) -> int:
    numbers = np.maximum(blocks[:, LISTED], 0) ** (1 + blocks[:, IS_TREE])
    return int(((blocks[:, LAST] - blocks[:, FIRST]) * numbers).max(initial=0))


@kernel
def _tabulate(integers: Integers, block: np.ndarray, bounds: np.ndarray, table: np.ndarray) -> None:
    """Fill in the log weights. In a tree, the odd and the even depths take every pair of values."""
    own, count = integers.elements[block[FIRST] : block[LAST]], block[LISTED]
    rows = count if block[IS_TREE] else 1
    for pair in range(rows * count):
        even, odd = pair % count, pair // count
        for j in own:
            mine = odd if integers.family[j, DEPTH] % 2 else even
            integers.proposal[j] = min(bounds[0, j] + mine, bounds[1, j])
        evaluate_block(integers, block)
        for i, j in enumerate(own):
            mine = odd if integers.family[j, DEPTH] % 2 else even
            density = integers.density[j] if bounds[0, j] + mine <= bounds[1, j] else -math.inf
            table[(i * rows + even + odd - mine) * count + mine] = density


@inline
def _normalize(row: np.ndarray) -> float:
    """Turn log weights into probabilities, and return the log of their total."""
    most, total = -math.inf, 0.0
    for weight in row:
        most = max(most, weight)
    for k in range(len(row)):
        row[k] = math.exp(row[k] - most) if most > -math.inf else 1.0 * (k == 0)
        total += row[k]
    for k in range(len(row)):
        row[k] /= total
    return most + math.log(total)
