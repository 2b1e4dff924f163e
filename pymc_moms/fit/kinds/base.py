"""What every kind of selectable variable offers to the results."""

import abc
import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import (
    Record,
)


class Intervals(NamedTuple):
    """The posterior mean, SD and interval of each estimand."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def chunks(series: np.ndarray) -> list[slice]:
    """Ranges of the last axis, small enough to work on in double precision."""
    step = max(1, 2_000_000 // (series.shape[0] * series.shape[1]))
    return [slice(start, start + step) for start in range(0, series.shape[2], step)]


class Variable(abc.ABC):
    """One selectable variable of a fit. Arrays of draws have the axes chain, draw and element."""

    terms: list[str]
    """The label of each term."""
    prior: np.ndarray
    """The prior probability of each term."""
    estimands: list[str]
    """The label of each estimand."""
    term_of_estimand: np.ndarray
    choice_of_element: np.ndarray
    terms_per_choice = 1
    legend: str
    """What the estimates mean, as a clause for the report."""

    is_anova = False
    is_linear = False
    """Whether the fit holds all that the exact evidence of its models needs."""
    method: str | None = None
    """How a fit of `pymc_moms.linear` was made. Other fits have none."""

    def __init__(self, fit: Fit, name: str, record: Record, alone: bool) -> None:
        self.fit, self.name, self.record = fit, name, record
        self.posterior = get_group(fit, "posterior")
        self.constants = get_group(fit, "constant_data")
        self.exact = get_group(fit, "enumeration")
        """An enumeration's exact results, or None for a sampled fit."""
        array = self.array(name)
        self.dims, self.shape = array.dims[2:], array.shape[2:]
        self.coords = [[str(each) for each in array[dim].values] for dim in self.dims]
        self.elements = [", ".join(each) for each in itertools.product(*self.coords)]
        # The only variable of a table, if its coordinates are names, shows as "BMI", not "b[BMI]".
        self._bare = alone and len(self.dims) == 1 and array[self.dims[0]].dtype.kind not in "iu"
        self.labels = [self._label(element) for element in self.elements]

    def _label(self, element: str) -> str:
        return element if self._bare else f"{self.name}[{element}]" if element else self.name

    def array(self, name: str) -> Any:
        """The draws of any variable of the fit, as a DataArray with chain and draw first."""
        if self.posterior is None or name not in self.posterior:
            raise ValueError(
                f"The fit's posterior lacks {name!r}. Keep it in `var_names` when you sample."
            )
        array = self.posterior[name]
        array = array.expand_dims([dim for dim in ("chain", "draw") if dim not in array.dims])
        return array.transpose("chain", "draw", ...)

    def flat(self, name: str) -> np.ndarray:
        """The draws of any variable of the fit, broadcast to this one's elements."""
        values = self.array(name).values
        sample, own = values.shape[:2], values.shape[2:]
        padded = values.reshape(*sample, *[1] * (len(self.shape) - len(own)), *own)
        return np.broadcast_to(padded, (*sample, *self.shape)).reshape(*sample, -1)

    @cached_property
    def values(self) -> np.ndarray:
        """The variable's draws. In a ``z * b`` model they are those of the product."""
        switch = self.record.indicator
        return self.flat(self.name) if switch is None else self.flat(self.name) * self.flat(switch)

    @property
    def log_odds(self) -> np.ndarray | None:
        """By term, the conditional log odds of inclusion, if the sampler recorded them."""
        stats, name = get_group(self.fit, "sample_stats"), f"{self.name}_log_odds"
        if stats is None or name not in stats or stats[name].shape != self.included.shape:
            return None
        return stats[name].values

    def terms_never_dropped(self) -> tuple[np.ndarray, np.ndarray]:
        """The free terms that are in every draw, and the draws of one coefficient of each."""
        return np.arange(0), self.values[..., :0]

    def reported_estimands(self) -> np.ndarray:
        """The positions of the estimands that a report lists."""
        return np.arange(len(self.estimands))

    @property
    @abc.abstractmethod
    def included(self) -> np.ndarray:
        """Whether each term is in, by chain, draw and term."""

    @abc.abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and SD of each estimand."""

    @abc.abstractmethod
    def intervals(self, tail: float) -> Intervals:
        """Equal-tailed intervals that leave out the probability `tail` at each end."""

    @abc.abstractmethod
    def describe_prior(self) -> str:
        """The prior, as a sentence for the report."""

    def log_prior(self, models: np.ndarray) -> Any:
        """The log prior probability of models, given as flags by term on the last axis."""
        raise NotImplementedError

    def choices(self, flags: Mapping[int, int]) -> dict[int, int]:
        """The outcome of each choice that these flags, by term, decide."""
        raise NotImplementedError

    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        """Whether the draws show that their sampler could not reach a point mass."""
        return False
