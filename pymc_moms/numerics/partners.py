"""Finding the sets of terms that a sampler should propose to flip together.

A set is a row of three term numbers, of which the last is −1 for a pair.
"""

import itertools

import numpy as np

LEAST_COLUMN_CORRELATION, LEAST_INDICATOR_CORRELATION = 0.5, 0.12
MOST_PARTNERS = 3


def find_partners(matrix: np.ndarray, term: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Pairs of free terms with strongly correlated columns, which can stand in for each other.

    `matrix` is a cross-product or precision matrix, and `term` gives each column's term.
    """
    columns = np.flatnonzero(free[term] & (np.diag(matrix) > 0))
    if len(columns) < 2:
        return np.zeros((0, 3), np.int64)
    scale = np.sqrt(np.diag(matrix)[columns])
    found = []
    for block in np.array_split(np.arange(len(columns)), len(columns) // 512 + 1):
        strength = np.abs(matrix[np.ix_(columns[block], columns)]) / np.outer(scale[block], scale)
        strength[term[columns[block], None] == term[columns]] = 0.0
        for _ in range(MOST_PARTNERS):
            rows, best = np.arange(len(block)), strength.argmax(axis=1)
            strong = strength[rows, best] > LEAST_COLUMN_CORRELATION
            found.append(term[columns[np.column_stack([block, best])[strong]]])
            strength[rows, best] = 0.0
    pairs = np.unique(np.sort(np.vstack(found), axis=1), axis=0)
    return np.column_stack([pairs, np.full(len(pairs), -1)]).astype(np.int64)


def find_correlated_indicators(included: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Pairs and triples of `terms` whose indicators were correlated in the draws `included`."""
    varying = np.flatnonzero(included.var(axis=0) > 0.01)
    if len(varying) < 2:
        return np.zeros((0, 3), np.int64)
    strength = np.abs(np.corrcoef(included[:, varying].T))
    np.fill_diagonal(strength, 0.0)
    least = max(LEAST_INDICATOR_CORRELATION, 4 / np.sqrt(len(included)))
    found = set()
    for i, row in enumerate(strength):
        near = [j for j in np.argsort(-row)[:4] if row[j] > least]
        found |= {(*sorted((i, j)), -1) for j in near}
        found |= {tuple(sorted((i, j, k))) for j, k in itertools.combinations(near, 2)}
    sets = np.array(sorted(found), np.int64).reshape(-1, 3)
    return np.where(sets >= 0, terms[varying[sets]], -1)
