"""The interface of a selectable prior, and how one becomes a variable of a PyMC model.

A selectable prior mixes point masses (*atoms*) with continuous distributions (*slabs*). The sampler
has two families of moves between them. A prior gets flips if it has a model `space`, and subspace
jumps if it has a `partition`. A new kind subclasses `Prior` or `TermPrior`, and calls `declare`.
"""

import abc
import importlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import convert_dims

from pymc_moms.common.checks import as_list, listing
from pymc_moms.compat import pymc_internals
from pymc_moms.compat.versions import new_rng, uniform
from pymc_moms.fit.record import SUFFIX, ModelDescription, Record, read_record
from pymc_moms.priors.graphs import Tensor, is_data, value_of
from pymc_moms.priors.inclusion import Inclusion
from pymc_moms.priors.slab import log_density
from pymc_moms.space.model_space import ModelSpace


class Parts(NamedTuple):
    """A prior's log density, in the pieces that the sampler evaluates separately."""

    slabs: Tensor
    """For each element, the log density that depends on no other element."""
    typical: Tensor
    """For each element, a value at which its slab has density."""
    log_odds: Tensor = None
    """Each term's log prior odds of inclusion, without the restrictions or their normalizer."""
    joint: Tensor = None
    """Summands of the log density that tie the elements together, as in a g-prior."""
    columns: Tensor = None
    """A vector for each element. The volume that the included ones span multiplies the density."""


@dataclass
class Partition:
    """A division of each element's support into numbered subspaces: points and regions."""

    shape: tuple[int, ...]
    points: dict[int, float]
    """The value of each subspace that is a point, by its number."""
    regions: list[int]
    """The numbers of the other subspaces. Each is the support of one slab."""
    quartiles: np.ndarray
    """The slabs' quartiles, by quartile, region and element. They guide the proposals."""

    def locate(self, value: Tensor, *slabs: Tensor) -> Tensor:
        """The number of the subspace that holds each element, or −1."""
        found = pt.full(self.shape, -1, dtype="int16")
        for k, slab in zip(self.regions, slabs):
            found = pt.switch(log_density(slab, value) > -np.inf, k, found)
        for k, point in self.points.items():
            found = pt.switch(pt.eq(value, np.asarray(point, value.dtype)), k, found)
        return found


class Prior(abc.ABC):
    """A selectable prior. `parameters` are always the tensors that were passed to `declare`."""

    shape: tuple[int, ...]
    space: ModelSpace | None = None
    """The models that its terms can form, if it has terms that are in or out."""
    partition: Partition | None = None
    """Otherwise, the subspaces among which each element chooses."""
    position: int | None = None
    """The variable's place in the model that declared it. A copy of a model has another order."""
    declared_labels: list[str] | None = None
    fitted: ModelDescription | None = None
    """The description of the whole model, for `report`, if a model builder gave one."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # However a prior comes to be, by unpickling too, `pm.sample` must from then on know its
        # step. The step imports this file, so it is loaded by name.
        importlib.import_module("pymc_moms.sampling.step")
        return super().__new__(cls)

    @property
    @abc.abstractmethod
    def atoms(self) -> list[float]:
        """The values at which each element has a point mass."""

    @property
    @abc.abstractmethod
    def uniforms(self) -> int:
        """How many standard uniform numbers `draw` needs."""

    @abc.abstractmethod
    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        """One flat draw from the prior."""

    @abc.abstractmethod
    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The log density, as PyMC sees it: an array of the variable's shape, to be summed."""

    @abc.abstractmethod
    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        """The log density, as the sampler sees it."""

    @abc.abstractmethod
    def start(self, *parameters: Tensor) -> Tensor:
        """The default starting value."""

    @abc.abstractmethod
    def slabs(self, *parameters: Tensor) -> list[Tensor]:
        """The distributions of the continuous part, if that is independent across elements."""

    @abc.abstractmethod
    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        """The description of the prior that a fit keeps, under the model's present data."""

    def log_model_prior(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The part of `logp` that `parts` gives only as `log_odds`."""
        return pt.zeros(self.shape)

    def off_atoms(self, values: np.ndarray) -> np.ndarray:
        """Which of these values lie on no point mass."""
        return ~np.equal.outer(values, self.atoms).any(axis=-1)

    def draw_slabs(self, *parameters: Tensor) -> list[Tensor]:
        """A rough draw from each continuous part, from which to search for modes."""
        return self.slabs(*parameters)

    def sources(self, model: pm.Model) -> list[Tensor]:
        """What else in the model the prior depends on, beside its parameters."""
        return []

    def refresh(self, model: pm.Model, name: str, *parameters: Tensor) -> None:  # noqa: B027
        """Recompute what the prior took from the model when it was declared, or refuse it."""


@dataclass
class TermPrior(Prior):
    """A prior whose terms are each exactly 0 or not. Its last parameter belongs to `inclusion`."""

    shape: tuple[int, ...]
    inclusion: Inclusion

    def __post_init__(self) -> None:
        self.space = self.inclusion.space

    @property
    def atoms(self) -> list[float]:
        return [0.0]

    def log_model_prior(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self.inclusion.log_prior(parameters[-1], pt.neq(value, 0))

    def smallest_model(self, probability: Tensor, typical: Tensor) -> Tensor:
        """A start with only the terms that must be in, which no scale of the data can overflow."""
        forced = pt.eq(self.inclusion.by_term(probability), 1)[self.inclusion.space.term]
        nonzero = pt.switch(pt.eq(typical, 0), 1e-12, typical)
        return pt.switch(forced.reshape(self.shape), nonzero, 0.0)


class SelectableRV(SymbolicRandomVariable):
    """The PyTensor operation behind every selectable variable. It defers to its `prior`."""

    prior: Prior
    default_output = 1

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


@pymc_internals.register_logp(SelectableRV)
def _selectable_logp(op: SelectableRV, values: Any, rng: Any, *parameters: Any, **_: Any) -> Tensor:
    return op.prior.logp(pymc_internals.guarded(values[0]), *parameters)


@pymc_internals.register_support_point(SelectableRV)
def _selectable_start(op: SelectableRV, rv: Tensor, rng: Any, *parameters: Any) -> Tensor:
    return op.prior.start(*parameters)


def prior_of(variable: Tensor) -> Prior | None:
    """The prior of a selectable variable, or None for any other variable."""
    op = getattr(variable.owner, "op", None)
    return op.prior if isinstance(op, SelectableRV) else None


def read_shape(
    model: pm.Model, dims: Any, shape: Any, implied: tuple[int, ...]
) -> tuple[tuple[int, ...], list[str]]:
    """A variable's shape and a label for each element. `implied` is the shape by default."""
    dims = as_list(dims)
    if shape is not None:
        lengths = [shape] if pt.as_tensor(shape).ndim == 0 else shape
        implied = tuple(int(value_of(pt.as_tensor(length))) for length in lengths)
    if unknown := [dim for dim in dims if dim is not None and dim not in model.dim_lengths]:
        if len(implied) != len(dims):
            raise ValueError(
                f"`dims` names {listing(unknown)}, which the model lacks. Add it to the model's "
                "`coords`, or give `shape`."
            )
    elif dims and None not in dims:
        named = tuple(int(value_of(model.dim_lengths[dim])) for dim in dims)
        if shape is not None and implied != named:
            raise ValueError(f"The shape is {implied}, but `dims` {dims} has shape {named}.")
        implied = named
    if any(length < 1 for length in implied):
        raise ValueError(f"The shape is {implied}, so there is nothing to select.")
    axes = [model.coords.get(dim) for dim in dims] or [None] * len(implied)
    ticks = [range(length) if axis is None else axis for axis, length in zip(axes, implied)]
    labels = pd.Index([", ".join(map(str, each)) for each in itertools.product(*ticks)])
    if labels.has_duplicates:
        raise ValueError(
            f"The coordinates of {dims} have duplicate labels: "
            f"{listing(labels[labels.duplicated()])}. Give each a name of its own."
        )
    return implied, list(labels)


def declare(
    name: str, prior: Prior, parameters: Sequence[Tensor], label: str, dims: Any, initval: Any
) -> Tensor:
    """Add a selectable variable and its record to the model on the context stack."""
    model = pm.modelcontext(None)
    outer = [new_rng(), *map(pt.as_tensor, parameters)]
    inner = [each.type() for each in outer]
    next_rng, uniforms = uniform(inner[0], prior.uniforms)
    draw = pt.specify_shape(prior.draw(uniforms, *inner[1:]).reshape(prior.shape), prior.shape)
    op = SelectableRV(inner, [next_rng, draw.astype(pytensor.config.floatX)], ndim_supp=0)
    op.prior = prior
    pymc_internals.set_printed_name(op, label)
    record = prior.record(model, model.name_for(name), *outer[1:])
    variable = model.register_rv(op(*outer), name, dims=convert_dims(dims), initval=initval)
    prior.position = model.root.free_RVs.index(variable)
    prior.declared_labels = read_shape(model, dims, prior.shape, ())[1]
    write_record(model, variable, record)
    return variable


def record_indicators(name: str, variable: Tensor, dims: Any) -> None:
    """Add the Deterministic ``NAME_included``, which is 1 where the variable is not 0."""
    included = pt.neq(variable, 0).astype("int8")
    pm.Deterministic(f"{name}_included", included, dims=convert_dims(dims))


def write_record(model: pm.Model, variable: Tensor, record: Record) -> None:
    """Keep a record as data of the model, which `pm.sample` copies into the fit."""
    root, name = model.root, variable.name + SUFFIX
    position = getattr(prior_of(variable), "position", None)
    position = root.free_RVs.index(variable) if position is None else position
    if fitted := getattr(prior_of(variable), "fitted", None):
        record = replace(record, fitted=fitted)
    codes = replace(record, position=position).to_codes()
    if (data := root.named_vars.get(name)) is not None:
        if is_data(data):
            data.set_value(codes.astype(data.dtype))
            return
        remove_named(root, data)
    # A frozen model takes no new variables, but nothing that it has compiled reads this one.
    root.data_vars.append(data := pytensor.shared(codes.astype("int32"), name=name))
    root.named_vars[name] = data


def describe_model(variable: Tensor, fitted: ModelDescription) -> None:
    """Add a description of the whole model to a selectable variable's record (docs/format.md)."""
    model, prior = pm.modelcontext(None), prior_of(variable)
    assert prior is not None
    prior.fitted = fitted
    write_record(model, variable, read_record(value_of(model.root[variable.name + SUFFIX])))


def remove_named(model: pm.Model, variable: Tensor) -> None:
    """Stop a model from recording a datum or a Deterministic."""
    (model.data_vars if variable in model.data_vars else model.deterministics).remove(variable)
    del model.named_vars[variable.name]
    model.named_vars_to_dims.pop(variable.name, None)


def keep_design(name: str, columns: np.ndarray) -> None:
    """Add ``NAME_design``, vectors with the centred predictors' inner products, to the model."""
    model = pm.modelcontext(None)
    if model.name_for(f"{name}_design") not in model.named_vars:
        pm.Data(f"{name}_design", columns)
