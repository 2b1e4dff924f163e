"""What the selectable distributions share: one free variable, one density, one record."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob

from pymc_moms.common.checks import as_list, listing
from pymc_moms.compat.call_stack import guarded
from pymc_moms.compat.versions import new_rng, uniform
from pymc_moms.fit.record import SUFFIX, ModelDescription, Record, read_record
from pymc_moms.priors.inclusion import Inclusion
from pymc_moms.priors.symbolic import Tensor, is_data, value_of


class Parts(NamedTuple):
    """A prior's log density in the pieces that the step treats differently."""

    slabs: Tensor
    """One entry for each element, which depends on no other element."""
    typical: Tensor
    """A value for each element at which its slab has density."""
    log_odds: Tensor = None
    """By term. The restrictions and the normalizer are left out."""
    joint: Tensor = None
    """Entries of a sum that ties the elements together."""
    columns: Tensor = None
    """Vectors whose volume, over the included ones, multiplies the density."""


class Prior:
    """A selectable distribution. `parameters` are the tensors that it was declared with."""

    shape: tuple[int, ...]
    inclusion: Inclusion | None
    position: int | None = None
    """The variable's place in the model that declared it. A copy of a model has another order."""
    declared_labels: list[str] | None = None
    fitted: ModelDescription | None = None
    """What the function that built the model says of it, for `report`."""

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `draw` needs."""
        raise NotImplementedError

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        raise NotImplementedError

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        raise NotImplementedError

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        raise NotImplementedError

    def start(self, *parameters: Tensor) -> Tensor:
        raise NotImplementedError

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        """The prior as a fit describes it, under the model's present data."""
        raise NotImplementedError

    def sources(self, model: pm.Model) -> list[Tensor]:
        """What else in the model the prior depends on, beside its parameters."""
        return []

    def follow(self, model: pm.Model, name: str, *parameters: Tensor) -> None:
        """Work out again what the prior took from the model when declared, or refuse the model."""


class SelectableRV(SymbolicRandomVariable):
    prior: Prior
    default_output = 1

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(SelectableRV)
def _selectable_logp(op: SelectableRV, values: Any, rng: Any, *parameters: Any, **_: Any) -> Tensor:
    return op.prior.logp(guarded(values[0]), *parameters)


@_support_point.register(SelectableRV)
def _selectable_start(op: SelectableRV, rv: Tensor, rng: Any, *parameters: Any) -> Tensor:
    return op.prior.start(*parameters)


def prior_of(variable: Tensor) -> Prior | None:
    op = getattr(variable.owner, "op", None)
    return op.prior if isinstance(op, SelectableRV) else None


def smallest_model(chances: Tensor, inclusion: Inclusion, typical: Tensor) -> Tensor:
    """A start with only what must be in, which no scale of the predictors can overflow."""
    forced = pt.eq(chances, 1)[inclusion.space.term].reshape(inclusion.shape)
    return pt.switch(forced, pt.switch(pt.eq(typical, 0), 1e-12, typical), 0.0)


def read_shape(
    model: pm.Model, dims: Any, shape: Any, implied: tuple[int, ...]
) -> tuple[tuple[int, ...], list[str]]:
    """A variable's shape, and a label for each of its elements."""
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
    op.prior, op.name, op._print_name = prior, label, (label, rf"\operatorname{{{label}}}")
    record = prior.record(model, model.name_for(name), *outer[1:])
    variable = model.register_rv(op(*outer), name, dims=convert_dims(dims), initval=initval)
    prior.position = model.root.free_RVs.index(variable)
    prior.declared_labels = read_shape(model, dims, prior.shape, ())[1]
    write_record(model, variable, record)
    return variable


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
    """Add to a selectable variable's record what the rest of its model is (docs/format.md)."""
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
    """Record vectors with the centred predictors' inner products, for `credible_sets`."""
    model = pm.modelcontext(None)
    if model.name_for(f"{name}_design") not in model.named_vars:
        pm.Data(f"{name}_design", columns)
