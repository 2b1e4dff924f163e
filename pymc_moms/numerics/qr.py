"""Linear algebra that several parts share."""

from typing import Any

import numpy as np


def triangle(matrix: np.ndarray) -> Any:
    """R of the QR decomposition: the columns' inner products, without squaring their error."""
    return np.linalg.qr(matrix, mode="r")
