"""A variable that the step samples, as the rest of the step sees it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_moms.priors.selectable import Parts, Prior, write_record
from pymc_moms.priors.symbolic import Tensor

Point = dict[str, np.ndarray]


class Selected:
    """A variable declared with one of this package's priors."""

    def __init__(
        self, variable: Tensor, prior: Prior, parameters: list[Tensor], model: pm.Model
    ) -> None:
        self.variable, self.prior, self.parameters = variable, prior, parameters
        self.owned: list[Tensor] = [variable]
        """The model's random variables that this stands for."""
        self.value: Tensor = model.rvs_to_values[variable]
        """The coefficients in the step's graphs."""

    def parts(self) -> Parts:
        return self.prior.parts(self.value, *self.parameters)

    def substitutes(self) -> dict[Tensor, Tensor]:
        """The value of each owned variable in the step's graphs."""
        return {self.variable: self.value}

    def in_terms_of_value(self, graphs: list[Tensor], smooth: bool) -> list[Tensor]:
        """Graphs with no owned variable left but `value`; if `smooth`, as if all were in."""
        return graphs

    def extras(self) -> dict[str, Any]:
        return {}

    def update_record(self, model: pm.Model) -> None:
        record = self.prior.record(model, self.variable.name, *self.parameters)
        write_record(model, self.variable, replace(record, **self.extras()))

    def read(self, point: Point) -> np.ndarray:
        return point[self.value.name]

    def write(self, point: Point, values: np.ndarray) -> None:
        point[self.value.name] = values.astype(self.value.dtype)

    def complete(self, point: Point, rng: np.random.Generator) -> None:
        """Fill in whatever else of the point this variable owns, after every `write`."""
