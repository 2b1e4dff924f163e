"""Terms that are in or out by their SD: random effects with ``select_groups=True``, and curves.

Each kind has one `SpikeSlab` of SDs, which multiply standard Normal effects. This file divides the
options of `regression` between those variables and ``beta``, and describes them for `report`.
"""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.record import ModelDescription
from pymc_moms.formula.design import Design
from pymc_moms.priors.graphs import Tensor, declare_unimodal, value_of
from pymc_moms.priors.selectable import describe_model
from pymc_moms.priors.slab import check_slab, log_density
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.space.model_space import BetaBinomial

FIXED, CURVES, RANDOM = "beta", "curve_sd", "random_sd"
_KINDS = {FIXED: "a fixed term", CURVES: "a curve", RANDOM: "a random effect"}

Options = dict[str, Any]
"""The arguments that set one selectable variable's prior over models."""
Share = tuple[Any, dict[str, str]]
"""Some terms' share of the predictor, and their variable's own fields of a `ModelDescription`."""


def _key(name: str) -> tuple[frozenset[str], ...]:
    """A term's name without its spaces, backticks, outer brackets and order of variables."""
    text = name.replace("`", "").replace(" ", "").replace("**", "^")
    text = text[1:-1] if text.startswith("(") and text.endswith(")") and "|" in text else text
    return tuple(frozenset(side.split(":")) for side in text.replace("||", "|").split("|"))


class _Terms:
    """The terms of a regression's selectable variables. `names` has those of the SDs."""

    def __init__(self, design: Design, names: Mapping[str, list[str]]) -> None:
        self.design, self.names = design, {FIXED: list(dict.fromkeys(design.groups)), **names}
        self.all = [name for each in self.names.values() for name in each]
        if twice := [name for name in self.all if self.all.count(name) > 1]:
            raise ValueError(f"The formula makes two terms named {twice[0]!r}. Rename a column.")
        self.known = {_key(name): (kind, name) for kind, own in names.items() for name in own}
        self.known |= {_key(each.call.name): (CURVES, each.name) for each in design.formula.smooths}

    def find(self, argument: str, key: Any) -> tuple[str, Any]:
        """The variable that has a term, and the term as that variable takes it."""
        if isinstance(key, str) and _key(key) in self.known:
            return self.known[_key(key)]
        (fixed,) = self.design.find([key])
        if isinstance(fixed, str) and fixed not in (*self.design.groups, *self.design.labels):
            hint = suggestion(key, self.all)
            if "|" in key and RANDOM not in self.names:
                hint = "Random effects are terms only with select_groups=True."
            raise ValueError(f"`{argument}` names {key!r}, which is no term. {hint}")
        return FIXED, fixed

    def divide(self, argument: str, keys: Any) -> dict[str, list[Any]]:
        """A list of terms, or a flag for each, by variable."""
        keys = as_list(keys)
        if len(keys) == len(self.all) and all(isinstance(k, bool | np.bool_) for k in keys):
            keys = [name for name, flag in zip(self.all, keys) if flag]
        found = [self.find(argument, key) for key in keys]
        return {kind: [name for own, name in found if own == kind] for kind in self.names}

    def divide_inclusion(self, inclusion: Any) -> dict[str, Any]:
        if isinstance(inclusion, pd.Series) and not isinstance(inclusion.index, pd.RangeIndex):
            inclusion = inclusion.to_dict()
        if not isinstance(inclusion, Mapping):
            if isinstance(inclusion, BetaBinomial | numbers.Real) or not np.ndim(inclusion):
                return dict.fromkeys(self.names, inclusion)
            if np.shape(inclusion) != (len(self.all),):
                raise ValueError(
                    f"`inclusion` has shape {np.shape(inclusion)}, and there are {len(self.all)} "
                    f"terms: {listing(self.all)}. Give one number, one for each, or a dict."
                )
            inclusion = dict(zip(self.all, inclusion))
        found = {self.find("inclusion", key): value for key, value in inclusion.items()}
        return {kind: {n: p for (k, n), p in found.items() if k == kind} for kind in self.names}

    def divide_requires(self, requires: Any) -> dict[str, dict[Any, list[Any]]]:
        found: dict[str, dict[Any, list[Any]]] = {kind: {} for kind in self.names}
        for key, parents in (requires or {}).items():
            kind, child = self.find("requires", key)
            for other, parent in (self.find("requires", each) for each in as_list(parents)):
                if other != kind:
                    raise ValueError(
                        f"`requires` ties {child!r}, which is {_KINDS[kind]}, to {parent!r}, which "
                        f"is {_KINDS[other]}. It can tie only terms of one kind. To keep "
                        f"{parent!r} in every model, name it in `always`."
                    )
                found[kind].setdefault(child, []).append(parent)
        return found


def divide_options(
    design: Design,
    random: Mapping[str, list[str]],
    inclusion: Any,
    always: Any,
    never: Any,
    requires: Any,
    max_size: int | None,
) -> dict[str, Options]:
    """The options of each selectable variable. `random` has each random term's requirements."""
    names = {CURVES: [each.name for each in design.smooths], RANDOM: list(random)}
    fixed = dict(groups=design.groups, max_size=max_size)
    if not (names := {kind: own for kind, own in names.items() if own}):
        fixed |= dict(inclusion=inclusion, always=design.find(always), never=design.find(never))
        return {FIXED: fixed | {"requires": design.requirements(requires)}}
    terms = _Terms(design, names)
    divided: dict[str, dict[str, Any]] = {
        "inclusion": terms.divide_inclusion(inclusion),
        "always": terms.divide("always", always),
        "never": terms.divide("never", never),
        "requires": terms.divide_requires(requires),
    }
    options = {kind: {key: each[kind] for key, each in divided.items()} for kind in terms.names}
    options[FIXED] |= fixed | {"requires": design.requirements(options[FIXED]["requires"])}
    for child, parents in random.items():
        options[RANDOM]["requires"].setdefault(child, []).extend(parents)
    return options


def read_slab(priors: Mapping[str, Any], name: str, default: Tensor) -> Tensor:
    """The slab of some SDs: the user's, if it can be one, or else the `default`."""
    if (prior := priors.get(name)) is None:
        return default
    check_slab(prior, f"`priors[{name!r}]`", pm.modelcontext(None))
    negative = pt.as_tensor(-np.logspace(-12, 12, 25))
    if prior.ndim or (value_of(log_density(prior, negative)) > -np.inf).any():
        raise ValueError(
            f"`priors[{name!r}]` is the slab of an SD, so it must be one distribution of positive "
            "numbers, such as pm.HalfNormal.dist(1)."
        )
    return prior


def add_sds(name: str, terms: list[str], slab: Any, options: Options) -> Tensor:
    """Declare the selectable SDs of these terms."""
    pm.modelcontext(None).add_coord(dim := name.replace("_sd", "_term"), terms)
    declare_unimodal(sds := SpikeSlab(name, slab, dims=dim, **options))
    return sds


def describe(description: ModelDescription, own: Mapping[str, Mapping[str, str]]) -> None:
    """Give each selectable variable the model's description, with any fields of its `own`."""
    model = pm.modelcontext(None)
    for name in filter(model.named_vars.__contains__, _KINDS):
        describe_model(model[name], replace(description, **own.get(name, {})))  # type: ignore[arg-type]
