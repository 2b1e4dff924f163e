"""Which terms can stand in for each other, and so are worth flipping together."""

import numpy as np

LEAST_CORRELATION = 0.5
MOST_PARTNERS = 3


def find_partners(matrix: np.ndarray, term: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Pairs of free terms with strongly correlated columns, as rows of three padded with −1.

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
            strong = strength[rows, best] > LEAST_CORRELATION
            found.append(term[columns[np.column_stack([block, best])[strong]]])
            strength[rows, best] = 0.0
    pairs = np.unique(np.sort(np.vstack(found), axis=1), axis=0)
    return np.column_stack([pairs, np.full(len(pairs), -1)]).astype(np.int64)
