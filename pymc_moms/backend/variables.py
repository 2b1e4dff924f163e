"""The variables that a step samples: a selectable variable, or a Bernoulli-times-slab pair."""

import numpy as np
import pymc as pm

from pymc_moms.priors.selectable import Parts, Prior
from pymc_moms.priors.symbolic import Tensor

Point = dict[str, np.ndarray]


class Selected:
    """A variable with a selectable prior, and the mapping between it and a PyMC point."""

    def __init__(
        self, variable: Tensor, prior: Prior, parameters: list[Tensor], model: pm.Model
    ) -> None:
        self.variable, self.prior, self.parameters = variable, prior, parameters
        self.owned: list[Tensor] = [variable]
        """The model's random variables that this stands for."""
        self.value: Tensor = model.rvs_to_values[variable]
        """The input that stands for it in the step's graphs."""

    def parts(self) -> Parts:
        return self.prior.parts(self.value, *self.parameters)

    def substitutes(self) -> dict[Tensor, Tensor]:
        """The value of each owned variable in the step's graphs."""
        return {self.variable: self.value}

    def in_terms_of_value(self, graphs: list[Tensor], smooth: bool) -> list[Tensor]:
        """Graphs whose only owned variable is `value`; if `smooth`, as if every term were in."""
        return graphs

    def update_record(self, model: pm.Model) -> None:
        """Write the variable's record, if only the step knows what it must say."""

    def read(self, point: Point) -> np.ndarray:
        return point[self.value.name]

    def write(self, point: Point, values: np.ndarray) -> None:
        point[self.value.name] = values.astype(self.value.dtype)

    def complete(self, point: Point, rng: np.random.Generator) -> None:
        """Fill in whatever else of the point this variable owns, after every `write`."""
