"""A fit's selectable variables, behind one interface for all their kinds.

A variable is a list of *choices*, and a model settles each. In a `Selection` a choice is whether
one term is in. In a `SubspaceChoice` it is which subspace holds one element. The summary has a row
for each *term*: a term proper, or one subspace of one element.
"""

import abc
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import Record, SelectionRecord, SubspacesRecord, read_records
from pymc_moms.fit.slabs import AnovaSlab, LinearSlab
from pymc_moms.space.model_space import ModelSpace

OWN_STATISTICS = {"model_size", "flip_accept", "walk_accept", "surrogate_accept"}
"""Every driver in this package reports at least one of these."""
MISSED_DROPS = 50
"""A term that should have been out in this many draws, and never was, is no accident."""


class Variable(abc.ABC):
    """One selectable variable of a fit. Arrays of draws have the axes chain, draw and element."""

    terms_per_choice = 1

    def __init__(self, fit: Fit, name: str, record: Record, alone: bool) -> None:
        self.fit, self.name, self.record = fit, name, record
        self.posterior = get_group(fit, "posterior")
        self.constants = get_group(fit, "constant_data")
        self.exact = get_group(fit, "enumeration")
        array = self.array(name)
        self.dims, self.shape = array.dims[2:], array.shape[2:]
        self.ticks = [[str(tick) for tick in array[dim].values] for dim in self.dims]
        self.elements = [", ".join(each) for each in itertools.product(*self.ticks)]
        self.bare = alone and len(self.dims) == 1 and array[self.dims[0]].dtype.kind not in "iu"
        if len(self.elements) != len(self.choice_of_element):
            raise ValueError(
                f"The fit holds {len(self.elements)} of the {len(self.choice_of_element)} elements "
                f"of {name!r}. Pass the whole fit, and select rows from the result."
            )

    @property
    @abc.abstractmethod
    def terms(self) -> list[str]:
        """The label of each term."""

    @property
    @abc.abstractmethod
    def prior(self) -> np.ndarray:
        """The prior probability of each term."""

    @property
    @abc.abstractmethod
    def included(self) -> np.ndarray:
        """Whether each term is in, by chain, draw and term."""

    @property
    @abc.abstractmethod
    def choice_of_element(self) -> np.ndarray:
        """For each element, the position of the choice that governs it."""

    @abc.abstractmethod
    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        """Whether the draws show that their sampler could not reach a point mass."""

    @property
    def is_safe_from_other_samplers(self) -> bool:
        return False

    @property
    def is_anova(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the fit holds all that the exact evidence of its models needs."""
        return False

    def array(self, name: str) -> Any:
        if self.posterior is None or name not in self.posterior:
            raise ValueError(
                f"The fit's posterior lacks {name!r}. Keep it in `var_names` when you sample."
            )
        array = self.posterior[name]
        array = array.expand_dims([dim for dim in ("chain", "draw") if dim not in array.dims])
        return array.transpose("chain", "draw", ...)

    def flat(self, name: str) -> np.ndarray:
        """Another variable's draws, broadcast to this one's elements."""
        values = self.array(name).values
        padded = values.reshape(
            *values.shape[:2], *[1] * (len(self.shape) + 2 - values.ndim), *values.shape[2:]
        )
        return np.broadcast_to(padded, (*values.shape[:2], *self.shape)).reshape(
            *values.shape[:2], -1
        )

    def label(self, element: str) -> str:
        return element if self.bare else f"{self.name}[{element}]" if element else self.name

    @property
    def labels(self) -> list[str]:
        return [self.label(element) for element in self.elements]

    @cached_property
    def values(self) -> np.ndarray:
        switch = self.record.indicator
        return self.flat(self.name) if switch is None else self.flat(self.name) * self.flat(switch)


class Selection(Variable):
    """A variable whose terms are each in or out: `SpikeSlab`, `JZS`, `GPrior` or a linear fit."""

    record: SelectionRecord

    @property
    def space(self) -> ModelSpace:
        return self.record.space

    @cached_property
    def terms(self) -> list[str]:
        space = self.space
        named = self.record.design is not None or self.is_anova
        grouped = named or len(space.names) < len(space.term)
        return [self.label(name) for name in space.names] if grouped else self.labels

    @property
    def prior(self) -> np.ndarray:
        return np.array(self.record.prior) if self.exact is None else self.exact["prior"].values

    @cached_property
    def included(self) -> np.ndarray:
        recorded = self.record.indicator or f"{self.name}_included"
        flags = (self.flat(recorded) if recorded in self.posterior else self.values) != 0
        return flags if len(self.space.names) == flags.shape[2] else flags[:, :, self.space.first]

    @property
    def choice_of_element(self) -> np.ndarray:
        return self.space.term

    @property
    def log_odds(self) -> np.ndarray | None:
        """By term, the conditional log odds of inclusion, if the sampler recorded them."""
        stats, name = get_group(self.fit, "sample_stats"), f"{self.name}_log_odds"
        if stats is None or name not in stats or stats[name].shape != self.included.shape:
            return None
        return stats[name].values

    @property
    def is_linear(self) -> bool:
        return isinstance(self.record.slab, LinearSlab)

    @property
    def is_anova(self) -> bool:
        return isinstance(self.record.slab, AnovaSlab)

    @property
    def mixing(self) -> list[Any]:
        """In a linear fit, the fields of the `Mixing` that is the prior on g."""
        assert isinstance(self.record.slab, LinearSlab)
        return self.record.slab.mixing

    @property
    def is_safe_from_other_samplers(self) -> bool:
        # Any sampler can switch a Bernoulli variable, and the linear ones are this package's own.
        return bool(self.record.indicator or self.record.method) or self.exact is not None

    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        included = self.values[:, :, self.space.first] != 0
        suspect = self.space.free.any() and not (included[:, :-1] > included[:, 1:]).any()
        return bool(suspect) and (only_other_samplers or _steps_over_zero(self, included))


class SubspaceChoice(Variable):
    """A `Subspaces` variable. Its terms run by element and then by subspace."""

    record: SubspacesRecord

    @property
    def terms_per_choice(self) -> int:  # type: ignore[override]
        return len(self.record.labels)

    @cached_property
    def terms(self) -> list[str]:
        return [
            f"{self.name}[{f'{element}, ' * bool(element)}{label}]"
            for element in self.elements
            for label in self.record.labels
        ]

    @property
    def prior(self) -> np.ndarray:
        return np.tile(self.record.prior, len(self.elements))

    @cached_property
    def included(self) -> np.ndarray:
        inside = self.flat(f"{self.name}_subspace")[..., None] == np.arange(self.terms_per_choice)
        return inside.reshape(*inside.shape[:2], -1)

    @property
    def choice_of_element(self) -> np.ndarray:
        return np.arange(len(self.elements))

    def misses_point_mass(self, only_other_samplers: bool) -> bool:
        if not only_other_samplers:
            return False
        found = self.flat(f"{self.name}_subspace")
        entered = found[:, 1:][found[:, 1:] != found[:, :-1]]
        return len(np.unique(entered)) < self.terms_per_choice


_KINDS: dict[str, Callable[..., Variable]] = {
    SelectionRecord.kind: Selection,
    SubspacesRecord.kind: SubspaceChoice,
}


def read_variables(fit: Fit, var_names: Any = None) -> list[Variable]:
    records = read_records(fit)
    wanted = as_list(var_names)
    if unknown := [name for name in wanted if name not in records]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which is not selectable. "
            f"{suggestion(unknown[0], list(records))}"
        )
    names = [name for name in records if name in wanted or not wanted]
    variables = [
        _KINDS[records[name].kind](fit, name, records[name], len(names) == 1) for name in names
    ]
    for variable in variables:
        _check_sampler(variable)
    return variables


def read_selections(fit: Fit, var_names: Any = None) -> list[Selection]:
    """The variables that have a model space, which `Subspaces` do not."""
    found = [each for each in read_variables(fit, var_names) if isinstance(each, Selection)]
    if not found:
        raise ValueError(
            "The fit has only Subspaces, and no terms that are in or out. Use `summary`."
        )
    return found


def _check_sampler(variable: Variable) -> None:
    """Refuse draws from a sampler that cannot land on a point mass.

    The priors refuse such samplers when their density is asked for, which a cached density gets
    past. This looks at the fit alone. A chain that was never seen to drop a term is only suspect,
    as all its terms may be strong: it is refused if it also shows that it could not have.
    """
    if variable.is_safe_from_other_samplers:
        return
    statistics = get_group(variable.fit, "sample_stats")
    names = set() if statistics is None else set(statistics.data_vars)
    own = not names.isdisjoint(OWN_STATISTICS)
    if own and len(read_records(variable.fit)) == 1:
        return
    if variable.misses_point_mass(only_other_samplers=bool(names) and not own):
        raise ValueError(
            f"The draws of {variable.name!r} never land on its point mass. They come from a "
            "sampler that cannot reach one, such as Metropolis, Slice or NUTS, so every result "
            "would be wrong. Sample again without `step` or `nuts_sampler`, or give the variable "
            "to moms.MoMS."
        )


def _steps_over_zero(variable: Selection, included: np.ndarray) -> bool:
    """Whether a coefficient keeps passing through 0 without ever stopping there.

    If its likelihood has one peak, then on one side of 0 it is nowhere higher than at 0. Whatever
    the slab, the Bayes factor for exclusion is then at least the posterior mass of the rarer sign.
    """
    space, model = variable.space, included[0, -1]
    if (weight := space.log_weight(model)) == -np.inf:
        return True
    for term in np.flatnonzero(space.free & (space.width == 1) & included.all(axis=(0, 1))):
        draws = variable.values[:, :, space.first[term]]
        rarer_sign = np.count_nonzero((draws[:, :-1] > 0) & (draws[:, 1:] < 0))
        # Peaks on both sides, as a loading of unknown sign has, leave a gap around 0.
        gap = np.quantile(np.abs(draws), 0.05) > 0.2 * np.median(np.abs(draws))
        if rarer_sign and not gap:
            without = model & (np.arange(len(model)) != term)
            if np.log(rarer_sign / MISSED_DROPS) + space.log_weight(without) > weight:
                return True
    return False
