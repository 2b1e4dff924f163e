"""The triangular factor of a QR decomposition. It needs no numba, so any folder may load it."""

from typing import Any

import numpy as np


def triangle(matrix: np.ndarray) -> Any:
    """R of the QR decomposition: the columns' inner products, without squaring their error."""
    return np.linalg.qr(matrix, mode="r")
