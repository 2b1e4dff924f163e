"""Keeping what a model says of its selectable variables true of the model that is sampled.

`pm.set_data` changes a model in place; `pm.observe`, `pm.do` and freezing make a changed copy. None
of them tells a distribution, so whatever was worked out at its declaration is worked out again.
"""

import hashlib
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.common.checks import listing
from pymc_moms.fit.record import SUFFIX, Record, SelectionRecord
from pymc_moms.priors.descriptions import family_of
from pymc_moms.priors.selectable import Prior, prior_of, read_shape, remove_named, write_record
from pymc_moms.priors.symbolic import Tensor, is_data, value_of, with_observations

_followed: WeakKeyDictionary[Tensor, bytes] = WeakKeyDictionary()
"""The data under which each variable was last described. A copy of a variable is not in here."""


def follow_model(model: pm.Model) -> None:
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
        if prior is not None and _followed.get(variable) != _stamp(model, variable, prior):
            _follow(model, variable, prior)


def _is_record(data: Tensor) -> bool:
    return data.name.endswith(SUFFIX) and np.ravel(value_of(data))[:2].tolist() == list(b'{"')


def _follow(model: pm.Model, variable: Tensor, prior: Prior) -> None:
    # Copies of a model share the prior, which is about to describe this one.
    for other in [each for each in _followed if prior_of(each) is prior]:
        del _followed[other]
    labels, parameters = _labels(model, variable, prior), variable.owner.inputs[1:]
    prior.follow(model, variable.name, *parameters)
    record = prior.record(model, variable.name, *parameters)
    if isinstance(record, SelectionRecord) and prior.declared_labels not in (None, labels):
        record = _relabelled(record, labels, variable.name)
    write_record(model, variable, replace(record, likelihood=_likelihood(model, variable)))
    _followed[variable] = _stamp(model, variable, prior)


def _likelihood(model: pm.Model, variable: Tensor) -> dict[str, str]:
    """The family of each observed variable that depends on this one."""
    return {rv.name: family_of(rv) for rv in model.observed_RVs if variable in ancestors([rv])}


def _stamp(model: pm.Model, variable: Tensor, prior: Prior) -> bytes:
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
    try:
        dims = model.named_vars_to_dims.get(variable.name)
        return read_shape(model, dims, prior.shape, ())[1]
    except ValueError as error:
        raise ValueError(
            f"The dimensions of {variable.name!r} have changed since it was declared. {error} "
            "Build the model again with these data."
        ) from None


def _relabelled(record: SelectionRecord, labels: list[str], name: str) -> Record:
    """New labels, which are harmless only if the prior over models treats all elements alike."""
    space = record.space
    if len(space.names) < len(labels) or space.requires or len(set(space.log_odds)) > 1:
        raise ValueError(
            f"The coordinates of {name!r} are now {listing(labels)}, but its groups, restrictions "
            "or inclusion probabilities were declared for other labels. Build the model again."
        )
    return replace(record, space=replace(space, names=tuple(labels)))
