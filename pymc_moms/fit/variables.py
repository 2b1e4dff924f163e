"""A fit, or an enumeration, as its selectable variables."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import Record, read_records
from pymc_moms.space.model_space import ModelSpace


class Variable:
    """One selectable variable of a fit. Arrays of draws have the axes chain, draw and element."""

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
        expected = len(record["space"]["term"]) if "space" in record else len(self.elements)
        if len(self.elements) != expected:
            raise ValueError(
                f"The fit holds {len(self.elements)} of the {expected} elements of {name!r}. "
                "Pass the whole fit, and select rows from the result."
            )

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
        switch = self.record.get("indicator")
        return self.flat(self.name) if switch is None else self.flat(self.name) * self.flat(switch)

    @cached_property
    def space(self) -> ModelSpace:
        return ModelSpace.from_record(self.record["space"])

    @cached_property
    def terms(self) -> list[str]:
        space = self.space
        grouped = len(space.names) < len(space.term) or "design" in self.record or self.is_anova
        return [self.label(name) for name in space.names] if grouped else self.labels

    @property
    def is_anova(self) -> bool:
        return (self.record.get("slab") or {}).get("family") == "anova"

    @property
    def prior(self) -> np.ndarray:
        return np.array(self.record["prior"]) if self.exact is None else self.exact["prior"].values

    @cached_property
    def included(self) -> np.ndarray:
        """By term."""
        recorded = self.record.get("indicator", f"{self.name}_included")
        flags = (self.flat(recorded) if recorded in self.posterior else self.values) != 0
        return flags if len(self.space.names) == flags.shape[2] else flags[:, :, self.space.first]

    @property
    def log_odds(self) -> np.ndarray | None:
        """By term, the conditional log odds of inclusion, if the sampler recorded them."""
        stats, name = get_group(self.fit, "sample_stats"), f"{self.name}_log_odds"
        if stats is None or name not in stats or stats[name].shape != self.included.shape:
            return None
        return stats[name].values


def read_variables(fit: Fit, var_names: Any = None) -> list[Variable]:
    records = read_records(fit)
    wanted = as_list(var_names)
    if unknown := [name for name in wanted if name not in records]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which is not selectable. "
            f"{suggestion(unknown[0], list(records))}"
        )
    names = [name for name in records if name in wanted or not wanted]
    variables = [Variable(fit, name, records[name], len(names) == 1) for name in names]
    for variable in variables:
        check_sampler(variable)
    return variables


def read_selections(fit: Fit, var_names: Any = None) -> list[Variable]:
    """The variables that have a model space, which `Subspaces` do not."""
    found = [each for each in read_variables(fit, var_names) if each.record["kind"] == "selection"]
    if not found:
        raise ValueError(
            "The fit has only Subspaces, and no terms that are in or out. Use `summary`."
        )
    return found


OWN_STATISTICS = {"model_size", "flip_accept", "walk_accept", "surrogate_accept"}
"""Every driver in this package reports at least one of these."""
MISSED_DROPS = 50
"""A term that should have been out in this many draws, and never was, is no accident."""


def check_sampler(variable: Variable) -> None:
    """Refuse draws from a sampler that cannot land on a point mass.

    The priors refuse such samplers when their density is asked for, which a cached density gets
    past. This looks at the fit alone. A chain that was never seen to drop a term is only suspect,
    as all its terms may be strong: it is refused if it also shows that it could not have.
    """
    record = variable.record
    # Any sampler can switch a Bernoulli variable, and the linear ones are this package's own.
    if "indicator" in record or "method" in record or variable.exact is not None:
        return
    statistics = get_group(variable.fit, "sample_stats")
    names = set() if statistics is None else set(statistics.data_vars)
    own = not names.isdisjoint(OWN_STATISTICS)
    if own and len(read_records(variable.fit)) == 1:
        return
    only_others = bool(names) and not own
    if record["kind"] == "subspaces":
        wrong = only_others and not _enters_every_subspace(variable)
    else:
        included = variable.values[:, :, variable.space.first] != 0
        suspect = variable.space.free.any() and not (included[:, :-1] > included[:, 1:]).any()
        wrong = bool(suspect) and (only_others or _steps_over_zero(variable, included))
    if wrong:
        raise ValueError(
            f"The draws of {variable.name!r} never land on its point mass. They come from a "
            "sampler that cannot reach one, such as Metropolis, Slice or NUTS, so every result "
            "would be wrong. Sample again without `step` or `nuts_sampler`, or give the variable "
            "to moms.MoMS."
        )


def _enters_every_subspace(variable: Variable) -> bool:
    found = variable.flat(f"{variable.name}_subspace")
    entered = found[:, 1:][found[:, 1:] != found[:, :-1]]
    return len(np.unique(entered)) == len(variable.record["labels"])


def _steps_over_zero(variable: Variable, included: np.ndarray) -> bool:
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


def membership(variable: Variable) -> tuple[np.ndarray, list[str]]:
    """Whether each draw lies in each subspace of each element, and a label for each."""
    names = variable.record["labels"]
    inside = variable.flat(f"{variable.name}_subspace")[..., None] == np.arange(len(names))
    labels = [
        f"{variable.name}[{f'{element}, ' * bool(element)}{name}]"
        for element in variable.elements
        for name in names
    ]
    return inside.reshape(*inside.shape[:2], -1), labels
