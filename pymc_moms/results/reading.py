"""A fit, or an enumeration, as its selectable variables."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moms._checks import as_list, listing, suggestion
from pymc_moms._compat import Fit, get_group
from pymc_moms._record import Record, read_records
from pymc_moms.priors.space import ModelSpace
from pymc_moms.results.unreachable import check_sampler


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
