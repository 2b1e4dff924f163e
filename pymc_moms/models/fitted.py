"""A fit of `regression`, read back as its family, its design and the draws of its predictor."""

from functools import partial
from typing import Any

import numpy as np

from pymc_moms.fit.designs import regression_design
from pymc_moms.fit.groups import Fit, get_draws, get_group
from pymc_moms.fit.record import read_regression
from pymc_moms.formula.design import Rows
from pymc_moms.models.base_family import Family
from pymc_moms.models.effect_sds import CURVES, RANDOM
from pymc_moms.models.families import find_family
from pymc_moms.models.meta_regression import MetaRegression
from pymc_moms.models.random_effects import variable_name


class FittedRegression:
    """What predictions and marginal means need of a fit, which may have been saved and loaded.

    `parameters` has the draws of the family's own, and `slopes` its `slope_draws`.
    """

    def __init__(self, fit: Fit) -> None:
        if (record := read_regression(fit)) is None:
            raise ValueError(
                "`fit` is not of a models.regression model. For a linear fit use linear.predict."
            )
        self.fit, self.record = fit, record
        self.family = find_family(record.family, record.link)
        if record.heterogeneity is not None:
            self.family = MetaRegression(record.heterogeneity)
        self.design = regression_design(fit, record, partial(_misfit, fit, self.family))
        self.parameters = {name: get_draws(fit, name) for name in self.family.parameters}
        self.slopes = self.family.slope_draws(self._coefficients(), record.levels)

    def _coefficients(self) -> np.ndarray:
        """``beta`` by draw, column and coefficient. A formula may have no fixed term."""
        if self.design.terms:
            beta = get_draws(self.fit, "beta")
            return beta.reshape(len(beta), len(self.design.labels), -1)
        other = self.family.location or (CURVES if self.design.smooths else RANDOM)
        return np.zeros((len(get_draws(self.fit, other)), 0, max(len(self.record.levels), 2) - 1))

    def effects(self, new: Rows, rows: Any, draws: slice) -> np.ndarray:
        """The predictor less its location and offset, in some of the `new` rows and some draws."""
        count, _, *width = self.slopes.shape  # `width` is empty if there is one linear predictor.
        predictor = np.tensordot(new.matrix[rows], self.slopes[draws], (1, 1))
        for name, basis in new.curves.items():
            predictor += np.tensordot(basis[rows], get_draws(self.fit, name)[draws], (1, 1))
        for term in new.random:
            values = get_draws(self.fit, variable_name(term))
            by_row = values.reshape(count, len(term.levels), -1, *width)[draws][:, term.codes[rows]]
            predictor += np.einsum("dre...,re->rd...", by_row, term.matrix[rows])
        return predictor

    def fixed_predictor(self, matrix: np.ndarray) -> np.ndarray:
        """The predictor by row and draw, where curves, random effects and offsets are 0.

        A Cox model has no location, so its predictor is relative to that at the columns' means.
        """
        if not self.family.location:
            matrix = matrix - self.design.variables.mean(self.design.matrix)
        return self.family.with_location(np.tensordot(matrix, self.slopes, (1, 1)), self.parameters)


def _misfit(fit: Fit, family: Family, matrix: np.ndarray) -> float:
    """How badly a design matrix agrees with a fit, to choose between two readings of format 1.

    The means of the right matrix turn the reported location back into the sampled one, up to a
    linear map.
    """
    posterior, name = get_group(fit, "posterior"), family.location
    names = [each for each in (f"{name}_centred", f"{name}_standardized") if each in posterior]
    if not names:
        return 0.0
    beta = get_draws(fit, "beta")
    reported, sampled = (get_draws(fit, n).reshape(len(beta), -1)[:, 0] for n in (name, names[0]))
    centred = family.uncentre(reported, -beta @ matrix.mean(axis=0))
    return float(np.std(centred - np.polyval(np.polyfit(sampled, centred, 1), sampled)))
