"""Many principal submatrices of one small matrix, as a stack that numpy factorizes in one call."""

import numpy as np

WIDEST = 24
"""Beyond so many columns, padding costs more than a Python loop over the submatrices."""


def padded(matrix: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """For each row of flags, the matrix with the identity's rows and columns where they are off."""
    return np.where(flags[:, :, None] & flags[:, None, :], matrix, np.eye(len(matrix)))


def distinct_rows(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of at most 62 flags, and each row's number among them."""
    keys = flags @ (1 << np.arange(flags.shape[1]))
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return flags[first], number
