"""Data that a prior derives from other data of its model, and renews when sampling starts."""

import copy
import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_moms.priors.symbolic import Tensor, has_data, is_data, value_of


def can_change(tensor: Any, model: pm.Model) -> bool:
    """Whether `pm.set_data` or `pm.do` could give this another value."""
    named = set(model.root.named_vars.values())
    symbolic = isinstance(tensor, Variable)
    return symbolic and (has_data(tensor) or not named.isdisjoint(ancestors([tensor])))


def counterpart(graph: Tensor, model: pm.Model) -> Tensor:
    """A graph from an ancestor of this model, on this model's variables of the same names."""
    known = model.dim_lengths | model.named_vars
    named = [v for v in ancestors([graph]) if v.name in known]
    same = {}
    for old in set(named).intersection(ancestors([graph], blockers=named)):
        new = known[old.name]
        # This is what `pm.do` calls an intervention that is a function of what it replaces.
        while (done := known.get(f"do_{new.name}")) is not None and new in ancestors([done]):
            new = done
        same[old] = new
    if graph in same:
        return same[graph]
    changed = {old: new for old, new in same.items() if old is not new}
    return clone_replace(graph, changed, rebuild_strict=False) if changed else graph


def keep_copy(name: str, value: Any) -> Tensor:
    """Add data to the model that stay renewable when the model is frozen.

    Frozen, they would be compiled into the other steps before this package hears of sampling.
    PyMC asks a datum's type for the constant that is to replace it.
    """
    data = pm.Data(name, value)
    data.type = copy.copy(data.type)
    data.type.constant_type = functools.partial(_unfrozen, data.name)
    return data


def _unfrozen(own_name: str, type: Any, data: Any, name: str | None = None) -> Tensor:
    if name != own_name:
        return pt.TensorConstant(type, data, name)
    shared = pytensor.shared(data, name=name)
    shared.type = type
    return shared


def renew(data: Tensor, value: Any) -> None:
    value, held = np.asarray(value, data.dtype), value_of(data)
    if is_data(data):
        data.set_value(value)
    elif value.shape != held.shape or not np.allclose(value, held, rtol=1e-9, atol=0):
        raise ValueError(
            f"{data.name!r} was frozen with other data than the model now has. Build the model "
            "again with these data."
        )
