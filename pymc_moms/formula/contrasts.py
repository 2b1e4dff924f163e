"""The two codings of a factor that a formula can name: R's `contr.treatment` and `contr.sum`."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Treatment:
    """A dummy for each level but the `reference`, which by default is the first."""

    reference: Any = None

    def code(self, levels: list[str], every_level: bool) -> tuple[np.ndarray, list[str]]:
        """The matrix with a row for each level, and the labels of its columns."""
        reference = levels[0] if self.reference is None else self.reference
        kept = [j for j, level in enumerate(levels) if every_level or level != reference]
        return np.eye(len(levels))[:, kept], [levels[j] for j in kept]


@dataclass(frozen=True)
class Sum:
    """Deviations from the levels' mean, for all but the one to `omit`: by default the last."""

    omit: Any = None

    def code(self, levels: list[str], every_level: bool) -> tuple[np.ndarray, list[str]]:
        """As `Treatment.code`. For `every_level`, the mean comes first."""
        omit = levels[-1] if self.omit is None else self.omit
        matrix, labels = Treatment(omit).code(levels, False)
        matrix[levels.index(omit)] = -1.0
        if every_level:
            return np.c_[np.ones(len(levels)), matrix], ["mean", *labels]
        return matrix, labels


Contrast = Treatment | Sum
