"""What a fit of `sample` remembers of its model until it is saved, so that it needs no `model`."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.evidence import store
from pymc_moms.fit.groups import Fit
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.priors.graphs import Tensor, is_data
from pymc_moms.sampling.modes import Modes

MOST_KEPT_NUMBERS = 2e6
"""More points than this are not kept, but worked out again from the fit's draws."""


class Sampler(NamedTuple):
    """The compiled model, and what its chains learnt before they drew."""

    density: Density
    start: Point
    warmup: Warmup | None
    modes: Modes


class SampledModel:
    """A model, with the data that it had when it was sampled.

    Unless it went through PyMC's loop, there is also its `sampler`, and perhaps its `points`.
    """

    def __init__(
        self, model: pm.Model, sampler: Sampler | None = None, points: np.ndarray | None = None
    ) -> None:
        self.model, self.sampler, self._factors = model, sampler, _factors(model)
        self.points = points if points is not None and points.size <= MOST_KEPT_NUMBERS else None
        graphs = [*self._factors, *model.rvs_to_values.values(), *model.data_vars]
        self._data = {v: v.get_value(borrow=True) for v in ancestors(graphs) if is_data(v)}

    def attach_to(self, fit: Fit) -> None:
        store.attach(fit, "posterior", self)

    @staticmethod
    def of(fit: Fit) -> "SampledModel | None":
        return store.attached(fit, "posterior")

    @property
    def has_grown(self) -> bool:
        """Whether variables have been added to the model since, as they are for prediction."""
        return _factors(self.model) != self._factors

    @contextlib.contextmanager
    def with_its_data(self) -> Iterator[None]:
        """Undo any later `pm.set_data` for the length of a block."""
        later = {v: v.get_value(borrow=True) for v in self._data}
        try:
            _set_values(self._data)
            yield
        finally:
            _set_values(later)


def _factors(model: pm.Model) -> set[Tensor]:
    return {*model.basic_RVs, *model.potentials}


def _set_values(values: dict[Tensor, np.ndarray]) -> None:
    for variable, value in values.items():
        if variable.get_value(borrow=True) is not value:
            variable.set_value(value, borrow=True)
