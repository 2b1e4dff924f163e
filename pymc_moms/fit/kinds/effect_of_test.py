"""The effect of a test in `stats`."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import Intervals, Variable
from pymc_moms.fit.record import (
    ExactTestRecord,
)


class EffectOfTest(Variable):
    """The effect of a test in `stats`. A term is in if the first of its two hypotheses holds."""

    record: ExactTestRecord

    def __init__(self, fit: Fit, name: str, record: ExactTestRecord, alone: bool) -> None:
        super().__init__(fit, name, record, alone)
        if self.exact is None or get_group(fit, "bayes_factors") is None:
            raise ValueError("The fit of this test has lost a group. Pass it with all its groups.")
        outside = {"greater": "above", "less": "below"}.get(record.alternative, "outside")
        words = {"alternative": outside, "null": "inside", "point": f"{record.null:g}"}
        pairs = [f"{words[one]} vs {words[other]}" for one, other in record.comparisons]
        self.terms = self.estimands = pairs if record.ends else [name]
        self.prior = np.full(len(pairs), record.prior[0])
        self.term_of_estimand = np.arange(len(pairs))
        self.log_bf = get_group(fit, "bayes_factors")[f"{name}_log_bf"].values

    @property
    def included(self) -> np.ndarray:
        """Only the first comparison has draws."""
        return self.flat(f"{self.name}_included") != 0

    def given(self, hypothesis: str, tail: float) -> Intervals:
        """The effect's posterior under one hypothesis."""
        own = self.exact.sel(hypothesis=[hypothesis])
        ends = np.interp([tail, 1 - tail], own["share"].values, own["quantiles"].values[0])
        return Intervals(own["mean"].values, own["sd"].values, *ends[:, None])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the two hypotheses of each comparison."""
        names = self.exact["hypothesis"].values.tolist()
        pairs = [[names.index(each) for each in pair] for pair in self.record.comparisons]
        means, sds = self.exact["mean"].values[pairs], self.exact["sd"].values[pairs]
        weights = expit((self.log_bf + logit(self.prior))[:, None] * [1, -1])
        between = weights.prod(axis=1) * np.diff(means)[:, 0] ** 2
        return (weights * means).sum(axis=1), np.sqrt((weights * sds**2).sum(axis=1) + between)

    def intervals(self, tail: float) -> Intervals:
        """Of the first comparison alone."""
        # The draws are quantiles at the middles of equal shares, as this method takes them to be.
        ends = np.quantile(self.values, [tail, 1 - tail], axis=(0, 1), method="hazen")
        return Intervals(*(each[:1] for each in self.moments()), *ends)

    def estimates(self, tail: float) -> dict[str, Any]:
        """The columns of `estimates`, in which "in" stands for the alternative."""
        given = self.given("alternative", tail)._asdict()
        columns = self.intervals(tail)._asdict() | {f"{k}_if_in": v for k, v in given.items()}
        return columns | {"draws_in": np.count_nonzero(self.included)}

    def describe_prior(self) -> str:
        record = self.record
        cut = ", truncated to the alternative's side" * (record.alternative != "two-sided")
        cut = ", truncated to each hypothesis" if record.ends else cut
        return f"{record.fitted and record.fitted.slab}{cut}."
