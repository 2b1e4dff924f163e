"""A fit's selectable variables, behind one interface for all their kinds.

Results see a variable as three lists, which each kind fills in its own way:

============  ======================  ====================  ===============================
list          meaning                 in a `TermSelection`  in a `SubspaceChoice`
============  ======================  ====================  ===============================
*terms*       what has a probability  groups of elements    each subspace of each element
*estimands*   what has a mean         the elements          an element, given its subspace
*choices*     what a model decides    whether a term is in  which subspace holds an element
============  ======================  ====================  ===============================

The effect of a test has a term for each comparison of two hypotheses, and no models.

A new kind needs a `Record` that `read_record` knows, a `Variable`, and an entry in `_KINDS`.
"""

import abc
import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import (
    ExactTestRecord,
    Record,
    SelectionRecord,
    SubspacesRecord,
    is_test,
    read_records,
    refuse_test,
)
from pymc_moms.fit.slabs import AnovaSlab, LinearSlab, describe_value
from pymc_moms.space.model_space import ModelSpace

Names = str | Iterable[str] | None
"""One name, several, or None for all."""

OWN_STATISTICS = {"model_size", "flip_accept", "walk_accept", "surrogate_accept"}
"""Every sampler in this package reports at least one of these."""
MISSED_DROPS = 50
"""A term that should have been out in this many draws, and never was, is no accident."""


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


_KINDS: dict[str, Callable[..., Variable]] = {
    SelectionRecord.kind: TermSelection,
    SubspacesRecord.kind: SubspaceChoice,
    ExactTestRecord.kind: EffectOfTest,
}


def read_variables(fit: Fit, var_names: Names = None) -> list[Variable]:
    """A fit's selectable variables, or those of them that are named, in the model's order."""
    records = read_records(fit)
    wanted = as_list(var_names)
    if unknown := [name for name in wanted if name not in records]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which is not selectable. "
            f"{suggestion(unknown[0], list(records))}"
        )
    names = [name for name in records if name in wanted or not wanted]
    # The terms of one formula have distinct names, whichever variable holds them.
    described = [records[name].fitted for name in names]
    alone = len(names) == 1 or all(each and each.formula for each in described)
    variables = [_KINDS[records[name].kind](fit, name, records[name], alone) for name in names]
    for variable in variables:
        _check_sampler(variable, is_only_variable=len(records) == 1)
    return variables


def read_selections(fit: Fit, var_names: Names = None) -> list[TermSelection]:
    """The variables whose terms are in or out, for the results that only those have."""
    found = [each for each in read_variables(fit, var_names) if isinstance(each, TermSelection)]
    if not found:
        refuse_test(fit, "terms to select")
        raise ValueError(
            "The fit has only Subspaces, and no terms that are in or out. Use `summary`."
        )
    return found


def read_test(fit: Fit, var_names: Names = None) -> EffectOfTest | None:
    """The effect, if the fit is of a test in `stats`."""
    if not is_test(fit):
        return None
    (effect,) = read_variables(fit, var_names)
    assert isinstance(effect, EffectOfTest)
    return effect


def in_choice_order(variables: Iterable[Variable]) -> list[Variable]:
    """The variables in the order in which a fit numbers their choices: selections first."""
    return sorted(variables, key=lambda each: list(_KINDS).index(each.record.kind))


def _check_sampler(variable: Variable, is_only_variable: bool) -> None:
    """Refuse draws from a sampler that cannot land on a point mass.

    The priors refuse such samplers when their density is asked for, but a cached density gets
    past that check. This one looks at the fit alone.
    """
    statistics = get_group(variable.fit, "sample_stats")
    names = set() if statistics is None else set(statistics.data_vars)
    own = not names.isdisjoint(OWN_STATISTICS)
    if own and is_only_variable:
        return
    if variable.misses_point_mass(only_other_samplers=bool(names) and not own):
        raise ValueError(
            f"The draws of {variable.name!r} never land on its point mass. They come from a "
            "sampler that cannot reach one, such as Metropolis, Slice or NUTS, so every result "
            "would be wrong. Sample again without `step` or `nuts_sampler`, or give the variable "
            "to moms.MoMS."
        )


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
