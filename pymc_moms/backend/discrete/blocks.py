"""A discrete variable in *blocks* of elements that are independent given everything else.

No two elements of a block share an entry of the density, so one evaluation serves them all. A
latent count for each site makes one block, a hidden Markov chain two, and a variable whose elements
all meet in one entry has a block for each.
"""

import contextlib
import functools
import operator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_moms.backend.analysis.affine import trace
from pymc_moms.backend.discrete.dependence import dependence
from pymc_moms.backend.discrete.terms import Terms, Values
from pymc_moms.priors.graphs import Graphs, Tensor


class Blocks(NamedTuple):
    """What the updates of one variable need."""

    terms: Graphs
    """Those that depend on it."""
    sizes: list[int]
    entries: sparse.csr_array
    """By element, which of the terms' entries depend on it."""
    block: np.ndarray
    """The block of each element."""


def find_blocks(all_terms: Graphs, variable: Tensor, point: Values) -> Blocks:
    dependent, size = trace(all_terms, [variable]).dependent, np.size(point[variable])
    own = [each for each in all_terms if each in dependent]
    with contextlib.suppress(Exception):  # Whatever went wrong, one element at a time will do.
        if size > 1:
            terms = Terms(own, [variable], point)
            pairs = [(t, m) for t, m in zip(terms.graphs, dependence(terms, [variable])) if m.nnz]
            entries = sparse.vstack([links for _, links in pairs], format="csr").T.tocsr()
            if (block := _colour(entries)).max() < size - 1:
                sizes = [links.shape[0] for _, links in pairs]
                return Blocks([term for term, _ in pairs], sizes, entries, block)
    total = pt.add(pt.constant(0.0, dtype="float64"), *(each.sum() for each in own), 0.0)
    return Blocks([total], [1], sparse.csr_array(np.ones((size, 1), bool)), np.arange(size))


def _colour(entries: sparse.csr_array) -> np.ndarray:
    """Give each element in turn the first block that has none of its entries."""
    most = np.bincount(entries.indices).max()
    if most in (1, entries.shape[0]):
        return np.arange(entries.shape[0]) * (most > 1)
    taken, blocks = [0] * entries.shape[1], []  # By entry, a bit for each block that has it.
    for own in map(np.ndarray.tolist, np.split(entries.indices, entries.indptr[1:-1])):
        used = functools.reduce(operator.or_, (taken[entry] for entry in own), 0)
        free = ~used & (used + 1)
        blocks.append(free.bit_length() - 1)
        for entry in own:
            taken[entry] |= free
    return np.array(blocks)
