"""A discrete variable in *blocks* of elements that can be drawn together.

Usually no two elements of a block share an entry of the density, so one evaluation serves them all.
A latent count for each site makes one block, and a variable whose elements all meet in one entry
has a block for each. If entries link the elements only in pairs and without a cycle, as in a hidden
Markov chain, the whole variable is one block, which is drawn along that tree.
"""

import contextlib
import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse import csgraph

from pymc_moms.backend.analysis.affine import trace
from pymc_moms.backend.discrete.dependence import dependence
from pymc_moms.backend.discrete.terms import Terms, Values, evaluate
from pymc_moms.priors.graphs import Graphs, Tensor

MOST_TREE_VALUES = 8
"""A tree takes an evaluation for each pair of values."""
NO_PARENT = -1


class Blocks(NamedTuple):
    """What the updates of one variable need."""

    terms: Graphs
    """Those that depend on it."""
    sizes: list[int]
    entries: sparse.csr_array
    """By element, the terms' entries that depend on it; in a tree, those without a child of it."""
    block: np.ndarray
    """The block of each element."""
    depth: np.ndarray
    parent: np.ndarray
    """With `depth`, each element's place in a tree. Without one, all are roots at depth 0."""

    @property
    def number(self) -> int:
        return int(self.block.max(initial=-1)) + 1


def find_blocks(all_terms: Graphs, variable: Tensor, bounds: np.ndarray, point: Values) -> Blocks:
    dependent, size = trace(all_terms, [variable]).dependent, bounds.shape[1]
    own = [each for each in all_terms if each in dependent]
    roots = np.zeros(size, int), np.full(size, NO_PARENT)
    with contextlib.suppress(Exception):  # Whatever went wrong, one element at a time will do.
        terms = Terms(own, [variable], point)
        pairs = [(t, m) for t, m in zip(terms.graphs, dependence(terms, [variable])) if m.nnz]
        links = sparse.vstack([links for _, links in pairs], format="csr")
        found = [term for term, _ in pairs], [links.shape[0] for _, links in pairs]
        if (tree := _tree(links)) and _has_every_pair(terms, variable, bounds, tree[0]):
            return Blocks(*found, _of_the_deepest(links, tree[0]), roots[0], *tree)
        if (block := _colour(entries := links.T.tocsr())).max() < size - 1:
            return Blocks(*found, entries, block, *roots)
    total = pt.add(pt.constant(0.0, dtype="float64"), *(each.sum() for each in own), 0.0)
    return Blocks([total], [1], sparse.csr_array(np.ones((size, 1), bool)), np.arange(size), *roots)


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


def _tree(links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray] | None:
    """Each element's depth and parent, if some entries link pairs and these make no cycle."""
    if np.diff(links.indptr).max() != 2:
        return None
    edges = sparse.csr_matrix(sparse.triu(links.T @ links, 1))
    trees, tree = csgraph.connected_components(edges, directed=False)
    if edges.nnz != links.shape[1] - trees:
        return None
    roots = np.unique(tree, return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(edges, False, roots, True, unweighted=True, min_only=True)
    return depth.astype(int), np.maximum(parent, NO_PARENT)


def _has_every_pair(terms: Terms, variable: Tensor, bounds: np.ndarray, depth: np.ndarray) -> bool:
    """Whether the values are few, and the terms can be evaluated at each pair of them."""
    count = int(np.diff(bounds, axis=0).max()) + 1
    if count > MOST_TREE_VALUES:
        return False
    with contextlib.suppress(IndexError):
        for pair in itertools.product(range(count), repeat=2):
            values = np.minimum(bounds[0] + np.take(pair, depth % 2), bounds[1])
            values = values.reshape(terms.shape(variable)).astype(variable.dtype)
            evaluate(terms.graphs, terms.point | {variable: values})
        return True
    return False


def _of_the_deepest(links: sparse.csr_array, depth: np.ndarray) -> sparse.csr_array:
    """By element, the entries in which it is the deepest."""
    entries, elements = links.nonzero()
    deepest = np.zeros(links.shape[0], int)
    np.maximum.at(deepest, entries, depth[elements])
    own = depth[elements] == deepest[entries]
    return sparse.csr_array((own[own], (elements[own], entries[own])), links.shape[::-1])
