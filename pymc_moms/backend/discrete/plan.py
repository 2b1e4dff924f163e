"""What becomes of each discrete variable: it is summed out, or updated in blocks."""

from pymc_moms.backend.analysis.affine import trace
from pymc_moms.backend.discrete.batching import without_gates
from pymc_moms.backend.discrete.blocks import Blocks, find_blocks
from pymc_moms.backend.discrete.summation import Bounds, Summation, sum_out
from pymc_moms.backend.discrete.terms import Values
from pymc_moms.priors.graphs import Graphs, Tensor

FEW_BLOCKS = 8
"""A sum ties together all that its units hold. It may raise a variable's blocks by so many."""


def plan(
    terms: Graphs, others: Graphs, bounds: Bounds, point: Values, may_sum: bool
) -> tuple[Summation | None, dict[Tensor, Blocks]]:
    """The variables that are summed out of the `terms`, and the blocks of the rest.

    `others` are the further parts of the density, which no sum may reach into.
    """
    free = {
        v: ends for v, ends in bounds.items() if trace(others, [v]).dependent.isdisjoint(others)
    }
    summation = sum_out(terms, free, point) if may_sum else None
    left = [v for v in bounds if summation is None or v not in summation.tables]
    plain = {v: find_blocks([*terms, *others], v, bounds[v], point) for v in left}
    if summation is None or not left:
        return summation, plain
    summed = [*without_gates(summation.terms), *others]
    blocks = {v: find_blocks(summed, v, bounds[v], point) for v in left}
    if all(blocks[v].number <= plain[v].number + FEW_BLOCKS for v in left):
        return summation, blocks
    return None, {
        v: plain.get(v) or find_blocks([*terms, *others], v, bounds[v], point) for v in bounds
    }
