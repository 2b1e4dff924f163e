"""Updates to the selectable priors of a model that has changed since they were declared.

`pm.set_data` changes a model in place; `pm.observe`, `pm.do` and freezing make a changed copy. None
of them tells a distribution, so whatever was worked out at its declaration is worked out again.
"""

import hashlib
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_moms.common.checks import listing
from pymc_moms.compat.pymc_internals import keep_unfrozen, printed_name
from pymc_moms.fit.record import SUFFIX, Record, SelectionRecord
from pymc_moms.priors.graphs import Tensor, is_data, value_of, with_observations
from pymc_moms.priors.selectable import Prior, prior_of, read_shape, remove_named, write_record

_digests: WeakKeyDictionary[Tensor, bytes] = WeakKeyDictionary()
"""Each variable's `_digest` when it was last refreshed. A copy of a variable is not in here."""


def refresh_priors(model: pm.Model) -> None:
    """Bring the records and the priors' own copies of data up to date, or raise ValueError.

    Call it before a chain starts. It costs little if nothing has changed since the last call.
    """
    model = model.root
    free = {rv.name for rv in model.free_RVs}
    for data in list(model.data_vars):
        if _is_record(data) and data.name.removesuffix(SUFFIX) not in free:
            remove_named(model, data)
    for variable in model.free_RVs:
        prior = prior_of(variable)
        if prior is not None and _digests.get(variable) != _digest(model, variable, prior):
            _refresh(model, variable, prior)


def _is_record(data: Tensor) -> bool:
    return data.name.endswith(SUFFIX) and np.ravel(value_of(data))[:2].tolist() == list(b'{"')


def _refresh(model: pm.Model, variable: Tensor, prior: Prior) -> None:
    """Bring one variable's prior and record up to date."""
    # Copies of a model share the prior, which is about to describe this one.
    for other in [each for each in _digests if prior_of(each) is prior]:
        del _digests[other]
    labels, parameters = _labels(model, variable, prior), variable.owner.inputs[1:]
    prior.refresh(model, variable.name, *parameters)
    record = prior.record(model, variable.name, *parameters)
    if isinstance(record, SelectionRecord) and prior.declared_labels not in (None, labels):
        record = _relabelled(record, labels, variable.name)
    dependents = [rv for rv in model.observed_RVs if variable in ancestors([rv])]
    likelihood = {rv.name: printed_name(rv) for rv in dependents}
    write_record(model, variable, replace(record, likelihood=likelihood))
    _digests[variable] = _digest(model, variable, prior)


def _digest(model: pm.Model, variable: Tensor, prior: Prior) -> bytes:
    """A digest of everything about a variable's prior that can change in place."""
    dims = model.named_vars_to_dims.get(variable.name, ())
    digest = hashlib.blake2b(repr([model.coords.get(dim) for dim in dims]).encode())
    digest.update(repr([rv.name for rv in model.observed_RVs]).encode())
    graphs = [*variable.owner.inputs[1:], *prior.sources(model)]
    graphs += [model.dim_lengths[dim] for dim in dims if dim is not None]
    for data in filter(is_data, ancestors(with_observations(graphs, model))):
        value = value_of(data)
        value = np.ascontiguousarray(value.toarray() if hasattr(value, "toarray") else value)
        digest.update(repr(value.shape).encode())
        digest.update(value.data)
    return digest.digest()


def _labels(model: pm.Model, variable: Tensor, prior: Prior) -> list[str]:
    """The present label of each element. Raises ValueError if their number has changed."""
    try:
        dims = model.named_vars_to_dims.get(variable.name)
        return read_shape(model, dims, prior.shape, ())[1]
    except ValueError as error:
        raise ValueError(
            f"The dimensions of {variable.name!r} have changed since it was declared. {error} "
            "Build the model again with these data."
        ) from None


def _relabelled(record: SelectionRecord, labels: list[str], name: str) -> Record:
    """The record under new labels, if the prior over models treats all elements alike."""
    space = record.space
    if len(space.names) < len(labels) or space.requires or len(set(space.log_odds)) > 1:
        raise ValueError(
            f"The coordinates of {name!r} are now {listing(labels)}, but its groups, restrictions "
            "or inclusion probabilities were declared for other labels. Build the model again."
        )
    return replace(record, space=replace(space, names=tuple(labels)))


def counterpart(graph: Tensor, model: pm.Model) -> Tensor:
    """A graph from the model that this one was copied from, on the variables of this one."""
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
    """Add data that a prior derives from other data, and that `update_copy` can always change.

    Were they frozen, they would be compiled into the other steps before they could be updated.
    """
    return keep_unfrozen(pm.Data(name, value))


def update_copy(data: Tensor, value: Any) -> None:
    """Give the data of `keep_copy` a new value, or refuse it if they have become constant."""
    value, held = np.asarray(value, data.dtype), value_of(data)
    if is_data(data):
        data.set_value(value)
    elif value.shape != held.shape or not np.allclose(value, held, rtol=1e-9, atol=0):
        raise ValueError(
            f"{data.name!r} was frozen with other data than the model now has. Build the model "
            "again with these data."
        )
