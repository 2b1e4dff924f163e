"""Effects whose prior has an unknown location or scale, as the moves see them."""

from typing import NamedTuple

import numpy as np


class Hierarchy(NamedTuple):
    """An *entry* is one effect. Written non-centred, its scale is 1 over the SD that it meets."""

    function: np.ndarray
    """Fills the first two rows of `standard` from the trial point."""
    standard: np.ndarray
    """By entry: location and scale, and room to keep both."""
    effects: np.ndarray
    """The position in a point of each entry."""
    parameters: np.ndarray
    """The positions of the hyperparameters."""
    members: np.ndarray
    """By hyperparameter, for `listed`: the entries that can follow it."""
    selectable: np.ndarray
    """A row for each selectable SD of non-centred effects: its hyperparameter, and its term."""
    followers: np.ndarray
    fits: np.ndarray
    """With `followers`, room for the jumps of such an SD."""
