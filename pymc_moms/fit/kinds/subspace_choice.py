"""A variable whose elements each lie in one of several subspaces."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moms.fit.groups import Fit
from pymc_moms.fit.kinds.base import Intervals, Variable
from pymc_moms.fit.record import (
    SubspacesRecord,
)


class SubspaceChoice(Variable):
    """A `Subspaces` variable. Its terms run by element and then by subspace."""

    record: SubspacesRecord
    legend = "a subspace's estimate is conditional on it"

    def __init__(self, fit: Fit, name: str, record: SubspacesRecord, alone: bool) -> None:
        super().__init__(fit, name, record, alone)
        self.terms = self.estimands = [
            f"{name}[{element}, {label}]" if element else f"{name}[{label}]"
            for element in self.elements
            for label in record.labels
        ]
        self.prior = np.tile(record.prior, len(self.elements))
        self.term_of_estimand = np.arange(len(self.terms))
        self.choice_of_element = np.arange(len(self.elements))
        self.terms_per_choice = len(record.labels)

    @cached_property
    def included(self) -> np.ndarray:
        inside = self.flat(f"{self.name}_subspace")[..., None] == np.arange(self.terms_per_choice)
        return inside.reshape(*inside.shape[:2], -1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        draws = np.ma.array(self.values.repeat(self.terms_per_choice, axis=2), mask=~self.included)
        return draws.mean(axis=(0, 1)).filled(np.nan), draws.std(axis=(0, 1)).filled(np.nan)

    def intervals(self, tail: float) -> Intervals:
        rows = []
        for t in range(len(self.terms)):
            draws = self.values[..., t // self.terms_per_choice][self.included[..., t]]
            draws = draws if len(draws) else np.full(1, np.nan)
            # The SD sets the digits that are shown, so a point is given a nominal one.
            sd = draws.std() if np.ptp(draws) else 0.1 * abs(draws[0])
            rows.append([draws.mean(), sd, *np.quantile(draws, [tail, 1 - tail])])
        return Intervals(*np.transpose(rows))

    def log_prior(self, models: np.ndarray) -> Any:
        """An element none of whose subspaces is flagged may lie in any."""
        return models @ np.log(self.prior)

    def choices(self, flags: Mapping[int, int]) -> dict[int, int]:
        return dict(divmod(term, self.terms_per_choice) for term in flags if flags[term])

    def describe_prior(self) -> str:
        shares = (f"{label} {p:.3g}" for label, p in zip(self.record.labels, self.record.prior))
        return f"The subspaces of {self.name} had prior probabilities {', '.join(shares)}."

    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        if not only_other_samplers:
            return False
        found = self.flat(f"{self.name}_subspace")
        entered = found[:, 1:][found[:, 1:] != found[:, :-1]]
        return len(np.unique(entered)) < self.terms_per_choice
