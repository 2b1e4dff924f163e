"""A variable whose terms are each in or out."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from pymc_moms.fit.groups import Fit
from pymc_moms.fit.kinds.base import Intervals, Variable, chunks
from pymc_moms.fit.record import (
    SelectionRecord,
)
from pymc_moms.fit.slabs import AnovaSlab, LinearSlab, describe_value
from pymc_moms.space.model_space import ModelSpace

MISSED_DROPS = 50
"""A term that should have been out in this many draws, and never was, is no accident."""


class TermSelection(Variable):
    """A variable whose terms are each in or out: `SpikeSlab`, `JZS`, `GPrior` or a linear fit."""

    record: SelectionRecord
    legend = "estimates are posterior means over all models"

    def __init__(self, fit: Fit, name: str, record: SelectionRecord, alone: bool) -> None:
        super().__init__(fit, name, record, alone)
        self.space, self.method = record.space, record.method
        if len(self.elements) != len(self.space.term):
            raise ValueError(
                f"The fit holds {len(self.elements)} of the {len(self.space.term)} elements "
                f"of {name!r}. Pass the whole fit, and select rows from the result."
            )
        self.is_anova = isinstance(record.slab, AnovaSlab)
        self.is_linear = isinstance(record.slab, LinearSlab)
        grouped = len(self.space.names) < len(self.elements)
        named = grouped or record.design is not None or self.is_anova
        self.terms = list(map(self._label, self.space.names)) if named else self.labels
        self.prior = np.array(record.prior) if self.exact is None else self.exact["prior"].values
        self.estimands = self.labels
        self.term_of_estimand = self.choice_of_element = self.space.term

    @property
    def mixing(self) -> list[Any]:
        """In a linear fit, the fields of the `Mixing` that is the prior on g."""
        assert isinstance(self.record.slab, LinearSlab)
        return self.record.slab.mixing

    @cached_property
    def included(self) -> np.ndarray:
        recorded = self.record.indicator or f"{self.name}_included"
        flags = (self.flat(recorded) if recorded in self.posterior else self.values) != 0
        return flags if len(self.terms) == flags.shape[2] else flags[:, :, self.space.first]

    def terms_never_dropped(self) -> tuple[np.ndarray, np.ndarray]:
        terms = np.flatnonzero(self.included.all(axis=(0, 1)) & (self.prior < 1))
        return terms, self.values[..., self.space.first[terms]]

    def reported_estimands(self) -> np.ndarray:
        if not isinstance(slab := self.record.slab, AnovaSlab):
            return super().reported_estimands()
        # An interaction has an effect for every cell, and those would bury the terms.
        is_main = np.array([len(each) == 1 for each in slab.variables])
        return np.flatnonzero((is_main | (self.space.width == 1))[self.space.term])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.exact is not None:
            return self.exact["mean"].values, self.exact["sd"].values
        sds = [self.values[..., part].std(axis=(0, 1), ddof=1) for part in chunks(self.values)]
        return self.values.mean(axis=(0, 1)), np.concatenate(sds)

    def intervals(self, tail: float) -> Intervals:
        parts = (self.values[..., part] for part in chunks(self.values))
        ends = np.hstack([np.quantile(each, [tail, 1 - tail], axis=(0, 1)) for each in parts])
        return Intervals(*self.moments(), *ends)

    def log_prior(self, models: np.ndarray) -> Any:
        return self.space.log_weight(models) - self.space.log_total

    def choices(self, flags: Mapping[int, int]) -> dict[int, int]:
        return {term: bool(inside) for term, inside in flags.items()}

    def describe_prior(self) -> str:
        slab, models = self.record.describe_slab(), self._describe_model_prior()
        elements = self.record.fitted and self.record.fitted.elements
        subject = elements or f"The included coefficients of {self.name}"
        return f"{subject} had {slab}, and {models}."

    def _describe_model_prior(self) -> str:
        space = self.space
        if not space.free.any():
            return "the prior fixed every term in or out"
        sizes = np.flatnonzero(np.isfinite(space.size_weight))
        if np.ptp(space.size_weight[sizes]) > 0 or not self.record.joint:
            chance = describe_value(self.prior[space.free])
            text = f"the probability of inclusion had a prior of its own, giving each term {chance}"
        else:
            chance = describe_value(expit(space.log_odds[space.free]))
            text = f"each term had prior inclusion probability {chance}"
        limits = {
            "no term without those that it requires": space.requires,
            f"at most {sizes[-1]} terms": space.size_weight[-1] == -np.inf,
            f"at most {space.max_columns:,} columns": space.max_columns < len(space.term),
            "only models of full rank": space.excludes,
        }
        in_force = "; ".join(limit for limit, holds in limits.items() if holds)
        return text + (f" before restrictions ({in_force})" if in_force else "")

    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        # Any sampler can switch a Bernoulli variable, and the linear ones are this package's own.
        if self.record.indicator or self.method or self.exact is not None:
            return False
        included = self.values[:, :, self.space.first] != 0
        # Chains that never dropped a term are only suspect, as all their terms may be strong.
        if not self.space.free.any() or (included[:, :-1] > included[:, 1:]).any():
            return False
        return only_other_samplers or _steps_over_zero(self.space, self.values, included)


def _steps_over_zero(space: ModelSpace, values: np.ndarray, included: np.ndarray) -> bool:
    """Whether a coefficient keeps passing through 0 without ever stopping there.

    If its likelihood has one peak, then on one side of 0 it is nowhere higher than at 0. Whatever
    the slab, the Bayes factor for exclusion is then at least the posterior mass of the rarer sign.
    """
    model = included[0, -1]
    if (weight := space.log_weight(model)) == -np.inf:
        return True
    for term in np.flatnonzero(space.free & (space.width == 1) & included.all(axis=(0, 1))):
        draws = values[:, :, space.first[term]]
        rarer_sign = np.count_nonzero((draws[:, :-1] > 0) & (draws[:, 1:] < 0))
        # Peaks on both sides, as a loading of unknown sign has, leave a gap around 0.
        gap = np.quantile(np.abs(draws), 0.05) > 0.2 * np.median(np.abs(draws))
        if rarer_sign and not gap:
            without = model & (np.arange(len(model)) != term)
            if np.log(rarer_sign / MISSED_DROPS) + space.log_weight(without) > weight:
                return True
    return False
