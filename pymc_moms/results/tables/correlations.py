"""The correlations between the predictors of a fit's terms."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from pymc_moms.data.columns import read_matrix
from pymc_moms.data.frames import as_frame, require_columns
from pymc_moms.data.missing import complete_rows
from pymc_moms.fit.variables import Selection
from pymc_moms.space.design_matrix import compress


class Correlations:
    """Absolute correlations by term. Terms of different variables count as uncorrelated."""

    def __init__(self, variables: list[Selection], X: Any) -> None:
        if X is not None and len(variables) > 1:
            raise ValueError("`X` belongs to one selectable variable. Name it in `var_names`.")
        blocks = [_bases(each, _columns(each, X)) for each in variables]
        self.bases = blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
        """For each term in turn, orthonormal rows that span its centred columns."""
        self.width = np.concatenate([each.space.width for each in variables])
        self.start = np.cumsum(self.width) - self.width

    def _basis(self, term: int) -> np.ndarray:
        return self.bases[self.start[term] : self.start[term] + self.width[term]]

    def between(self, term: int, others: np.ndarray) -> np.ndarray:
        own, first = self._basis(term).T, self.start[others]
        many = 4 * len(others) > len(self.bases)  # Copying their rows would cost more.
        found = np.linalg.norm(
            (self.bases @ own)[first] if many else self.bases[first] @ own, axis=1
        )
        for at in np.flatnonzero(self.width[others] > 1):
            found[at] = np.linalg.norm(self._basis(others[at]) @ own, 2)
        return np.where(others == term, 1.0, np.minimum(found, 1.0))

    def least(self, terms: list[int]) -> float:
        return float(min(self.between(term, np.array(terms)).min() for term in terms))


def _columns(variable: Selection, X: Any) -> np.ndarray:
    """For each coefficient, a row with the inner products of its centred column."""
    count = len(variable.elements)
    if X is None:
        for name in (f"{variable.name}_columns", f"{variable.name}_design"):
            if name in variable.constants and len(variable.constants[name]) >= count:
                return variable.constants[name].values[:count]
        X = _held_predictors(variable)
    frame = as_frame(X, "X")
    if isinstance(X, pd.DataFrame) and not set(frame.columns).isdisjoint(variable.elements):
        require_columns(frame, variable.elements, "`X` lacks")
        frame = frame[variable.elements]
    if frame.shape[1] != count:
        raise ValueError(
            f"`X` has {frame.shape[1]} columns, but {variable.name!r} has {count} coefficients. "
            "Give one column for each."
        )
    complete_rows([frame], None)
    matrix = read_matrix(frame)
    return compress(np.where(np.ptp(matrix, axis=0) > 0, matrix - matrix.mean(axis=0), 0.0).T)


def _held_predictors(variable: Selection) -> np.ndarray:
    """The one matrix among the fit's data whose columns run along the variable's dimension."""
    dims = [dim for dim, length in zip(variable.dims, variable.shape) if length > 1]
    dims = dims or variable.dims[-1:]
    matrices = [
        each.transpose(..., *dims).values
        for each in variable.constants.data_vars.values()
        if len(dims) == 1 and each.ndim == 2 and dims[0] in each.dims
    ]
    if len(matrices) != 1:
        raise ValueError(
            f"The fit does not say which predictors {variable.name!r} multiplies, so their "
            "correlations are unknown. Pass them as `X`."
        )
    return matrices[0]


def _bases(variable: Selection, columns: np.ndarray) -> np.ndarray:
    space, length = variable.space, np.linalg.norm(columns, axis=1, keepdims=True)
    bases = (columns / np.where(length > 0, length, 1.0))[np.argsort(space.term, kind="stable")]
    for end, width in zip(np.cumsum(space.width), space.width):
        if width > 1:
            rows = bases[end - width : end]
            basis = scipy.linalg.orth(rows.T, rcond=1e-10).T
            rows[: len(basis)], rows[len(basis) :] = basis, 0.0
    return bases
