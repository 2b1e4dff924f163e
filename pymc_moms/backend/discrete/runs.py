"""The sum over change points, at a cost that grows with the rows and not with their square.

Wherever a change point lies, a row sees only whether it is before or after it. So a few *patterns*
of the unknowns give every value that any entry can take. Each state is then a few runs of entries
from those patterns, and each run is read off a cumulative sum. No sums are subtracted, which would
lose digits to a huge or infinite entry outside the run.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_moms.backend.analysis.affine import trace
from pymc_moms.backend.discrete.batching import batched
from pymc_moms.backend.discrete.dependence import dependence
from pymc_moms.backend.discrete.terms import Terms, evaluate
from pymc_moms.priors.graphs import Tensor

MOST_PATTERNS, MOST_RUNS = 8, 6
MOST_NUMBERS = 1e7
"""States times entries, which are all compared once."""

Tables = dict[Tensor, np.ndarray]


def sum_by_runs(term: Tensor, terms: Terms, tables: Tables) -> tuple[Tensor, int] | None:
    """A term's sum for each row of the tables, and its cost; None if it has no few runs."""
    states, entries = len(next(iter(tables.values()))), math.prod(terms.shape(term))
    if not 4 * MOST_PATTERNS * 4 * MOST_RUNS < states * entries <= MOST_NUMBERS or entries < 8:
        return None
    if (found := _patterns(_signatures(term, terms, tables))) is None:
        return None
    patterns, source = found
    # Rows in any order fall into runs once those that change together are side by side.
    order = np.lexsort(source[:: max(states // 5000, 1)])
    source = source[:, order]
    begins = np.column_stack([np.ones(states, bool), source[:, 1:] != source[:, :-1]])
    if (runs := int(begins.sum(axis=1).max())) > MOST_RUNS:
        return None

    state, first = np.nonzero(begins)
    last = np.where(np.r_[first[1:], 0] > 0, np.r_[first[1:], 0], entries) - 1
    # A run is summed from its start, unless it reaches the end: all those share one sum.
    backward = (last == entries - 1) & (first > 0)
    anchors = np.column_stack([source[state, first], np.where(backward, last, first), backward])
    anchors, anchor = np.unique(anchors, axis=0, return_inverse=True)
    steps = np.arange(entries) * np.where(anchors[:, 2:], -1, 1)
    positions = anchors[:, :1] * entries + order[np.minimum(anchors[:, 1:2] + steps, entries - 1)]
    places = np.full((runs, states), positions.size)
    run = np.cumsum(begins, axis=1)[state, first] - 1
    places[run, state] = anchor.ravel() * entries + last - first

    (values,) = batched([term], terms, {v: table[patterns] for v, table in tables.items()})
    sums = pt.cumsum(values.ravel()[positions], axis=1).ravel()
    total = pt.concatenate([sums, pt.zeros(1)])[places].sum(axis=0)
    return total, len(patterns) * entries + (positions.size + places.size) // 4


def _signatures(term: Tensor, terms: Terms, tables: Tables) -> np.ndarray:
    """By state and entry, a hash of all that the entry reads of the unknowns in `tables`."""
    own = trace([term], list(tables)).dependent
    others = trace([term], [v for v in terms.point if v not in tables]).dependent
    nodes = [node for node in toposort([term]) if node.outputs[0] in others]
    read = list(dict.fromkeys(v for node in nodes for v in node.inputs if v in own - others))
    links = dependence(terms, read)[terms.graphs.index(term)]
    graphs = batched(read, terms, tables)
    found = evaluate(graphs, {})
    values = np.hstack([np.reshape(found[v], (len(found[v]), -1)) for v in graphs])
    if values.dtype.kind == "f":
        values = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    factors = np.random.default_rng(0).integers(2**64, size=values.shape[1], dtype=np.uint64)
    return (links.astype(np.uint64) @ (values.astype(np.uint64) * factors).T).T


def _patterns(signatures: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """A few states that have every signature; and by state and entry, which of them has it."""
    patterns: list[int] = []
    source = np.full(signatures.shape, -1, np.int8)
    while (missing := source < 0).any():
        if len(patterns) == MOST_PATTERNS:
            return None
        state = int(missing.sum(axis=1).argmax())
        source[missing & (signatures == signatures[state])] = len(patterns)
        patterns.append(state)
    return patterns, source
