"""The spike-and-slab prior as a `VariableFactory` of pymc-extras, and its form as JSON data."""

import contextlib
import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_moms.common.checks import as_list, listing, require
from pymc_moms.interop import registry
from pymc_moms.priors.graphs import Tensor
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.space.model_space import BetaBinomial


class SpikeSlabPrior:
    """A `SpikeSlab` that goes wherever a `Prior` of pymc-extras goes.

    That includes PyMC-Marketing's `model_config`, CausalPy's `priors`, and the parameters of
    another `Prior`. To load a saved model that holds one, first import this package.

    Parameters
    ----------
    slab : pymc_extras.prior.Prior or distribution
        The prior of an element that is in. Its parameters may be priors too, which become
        ``NAME_sigma`` and so on. It always has the centred parameterization. A ``.dist()`` works
        without pymc-extras, but cannot be serialized.
    inclusion : float, array, DataArray, dict, Prior or BetaBinomial, default 0.5
        The prior probability of being in. A `Prior` becomes ``NAME_inclusion``.
    dims : str or tuple of str, optional
        The variable's dimensions. By default, those of `slab`.
    groups : array or dict, optional
        Elements that enter and leave together, as one term: a label for each element, or
        ``{"group": [members]}``. Any other element is a term by itself.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents.
    always : list, optional
        Terms that are in every model. With several `dims`, a label of one of them stands for all
        the elements that carry it.
    never : list, optional
        Terms that are in no model, named in the same way.
    max_size : int, optional
        The most terms in a model, counting those that are always in.

    Examples
    --------
    >>> prior = moms.SpikeSlabPrior(pm.HalfNormal.dist(2), dims="channel")
    >>> with pm.Model(coords={"channel": ["tv", "radio"]}):
    ...     beta = prior.create_variable("beta")
    """

    def __init__(
        self,
        slab: Any,
        inclusion: Any = 0.5,
        dims: Any = None,
        *,
        groups: Any = None,
        requires: Any = None,
        always: Any = None,
        never: Any = None,
        max_size: int | None = None,
    ) -> None:
        if not (hasattr(slab, "pymc_distribution") or isinstance(slab, pt.TensorVariable)):
            raise TypeError(
                "`slab` must be a Prior of pymc-extras, such as Prior('Normal', sigma=1), or a "
                f"distribution made with .dist(), not {slab!r}."
            )
        self.slab, self.inclusion = slab, inclusion
        self.dims = getattr(slab, "dims", None) if dims is None else dims
        given = dict(
            groups=groups, requires=requires, always=always, never=never, max_size=max_size
        )
        self.restrictions = {name: value for name, value in given.items() if value is not None}

    @property
    def dims(self) -> tuple[str, ...] | None:
        """The variable's dimensions. PyMC-Marketing fills them in where they are None."""
        return self._dims

    @dims.setter
    def dims(self, dims: Any) -> None:
        self._dims = None if dims is None else tuple(as_list(dims))

    def create_variable(self, name: str, xdist: bool = False) -> Tensor:
        """Add the variable to the model. With `xdist`, return it as `pymc.dims` would."""
        dims, slab, restrictions = self.dims or (), self.slab, dict(self.restrictions)
        if not isinstance(slab, pt.TensorVariable):
            self._check_dims("`slab`", slab.dims or ())
            parameters = {
                key: self._argument(f"{name}_{key}", f"The slab's `{key}`", value, xdist)
                for key, value in slab.parameters.items()
            }
            slab = _transformed(slab.pymc_distribution.dist(**parameters), slab.transform)
        inclusion = self._argument(f"{name}_inclusion", "`inclusion`", self.inclusion, xdist)
        for key in restrictions.keys() & {"always", "never"}:
            restrictions[key] = _expand_labels(restrictions[key], dims)
        variable = SpikeSlab(name, slab, inclusion, dims=dims or None, **restrictions)
        if not xdist:
            return variable
        if variable.ndim != len(dims):
            raise ValueError(f"{name!r} is an array here, so its SpikeSlabPrior needs `dims`.")
        from pytensor.xtensor import as_xtensor

        return as_xtensor(variable, dims=dims)

    def _argument(self, name: str, argument: str, value: Any, xdist: bool) -> Any:
        """A parameter as `SpikeSlab` takes it, with its axes in the order of `dims`."""
        own = getattr(value, "dims", None)
        if hasattr(value, "create_variable"):
            own = as_list(own)
            self._check_dims(argument, own)
            value = value.create_variable(name, **({"xdist": True} if xdist else {}))
        if isinstance(value, xr.DataArray):
            _check_labels(argument, value)
        if hasattr(value, "dims"):
            own, value = value.dims, value.values
        if not own:
            return value
        self._check_dims(argument, own)
        dims = self.dims or ()
        value = value.transpose([own.index(dim) for dim in dims if dim in own])
        return value[tuple(slice(None) if dim in own else None for dim in dims)]

    def _check_dims(self, argument: str, dims: Any) -> None:
        if extra := [dim for dim in dims if dim not in (self.dims or ())]:
            raise ValueError(
                f"{argument} has the dimension {listing(extra)}, and the SpikeSlabPrior's `dims` "
                f"are {self.dims}. Add it to them."
            )

    def _arguments(self) -> dict[str, Any]:
        return dict(slab=self.slab, inclusion=self.inclusion, dims=self.dims) | self.restrictions

    def to_dict(self) -> dict[str, Any]:
        """The prior as JSON data, which `pymc_extras.deserialize.deserialize` reads."""
        arguments = {key: _serialize(key, each) for key, each in self._arguments().items()}
        return {"class": "SpikeSlabPrior", "__type__": registry.TYPE, "data": arguments}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "SpikeSlabPrior":
        """The prior that `to_dict` described."""
        return cls(**{key: _deserialize(each) for key, each in data["data"].items()})

    def sample_prior(self, coords: Any = None, name: str = "variable", **options: Any) -> Any:
        """Draws from the prior, as `Prior.sample_prior` returns them."""
        extras = require("pymc_extras.prior", "pymc-extras", "`sample_prior`")
        return extras.sample_prior(self, coords=coords, name=name, **options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SpikeSlabPrior):
            return NotImplemented
        try:
            return self is other or self.to_dict() == other.to_dict()
        except TypeError:  # It holds a graph, which equals only itself.
            return False

    def __repr__(self) -> str:
        # PyMC-Marketing hashes this, and compares the hash when it loads a model.
        arguments = self._arguments()
        for key, value in arguments.items():
            if not hasattr(value, "create_variable"):
                with contextlib.suppress(TypeError):
                    arguments[key] = _deserialize(_serialize(key, value))
        return f"SpikeSlabPrior({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"


def _transformed(dist: Tensor, transform: str | None) -> Tensor:
    """Apply the `transform` of a `Prior`, looked up as pymc-extras does."""
    if transform is None:
        return dist
    from pymc_extras.prior import CUSTOM_TRANSFORMS

    function = CUSTOM_TRANSFORMS.get(transform) or getattr(pt, transform, None)
    return (function or getattr(pm.math, transform))(dist)


def _check_labels(argument: str, array: xr.DataArray) -> None:
    """Refuse labels in another order: pymc-extras goes by position, and saves no labels."""
    coords = pm.modelcontext(None).coords
    for dim, labels in array.indexes.items():
        if coords.get(dim) is not None and list(labels) != list(coords[dim]):
            raise ValueError(
                f"{argument} labels {dim!r} as {listing(labels)}, and the model as "
                f"{listing(coords[dim])}. Put it in the model's order, with `.sel`."
            )


def _expand_labels(keys: Any, dims: tuple[str, ...]) -> Any:
    """Replace each label of a single dimension by the elements that carry it."""
    axes = [pm.modelcontext(None).coords.get(dim) for dim in dims]
    if len(axes) < 2 or None in axes:
        return keys
    elements = list(itertools.product(*axes))
    found = [[each for each in elements if key in each] or [key] for key in as_list(keys)]
    named = all(isinstance(key, str) for key in as_list(keys))
    return list(itertools.chain(*found)) if named else keys


def _serialize(argument: str, value: Any) -> Any:
    """An argument as JSON data, tagged with its class in the style of pymc-extras."""
    if isinstance(value, BetaBinomial):
        return {"class": "BetaBinomial", "data": [value.a, value.b]}
    if isinstance(value, xr.DataArray):
        return {"class": "DataArray", "data": value.values.tolist(), "dims": list(value.dims)}
    if isinstance(value, np.ndarray):
        return {"class": "array", "data": value.tolist()}
    if isinstance(value, pd.Series):
        return {"class": "Series", "data": _as_json(argument, [value.values, value.index])}
    if isinstance(value, Mapping):
        # As pairs, because a key may be a position or a tuple, and JSON has only text for keys.
        return {"class": "dict", "data": _as_json(argument, list(value.items()))}
    return _as_json(argument, value)


def _as_json(argument: str, value: Any) -> Any:
    """Nested priors, arrays and collections as plain lists and dicts."""

    def convert(each: Any) -> Any:
        if hasattr(each, "create_variable") and hasattr(each, "to_dict"):
            return each.to_dict()
        if isinstance(each, set | range | pd.Index | pd.api.extensions.ExtensionArray):
            return list(each)
        if isinstance(each, np.ndarray | np.generic):
            return each.tolist()
        raise TypeError(
            f"`{argument}` holds {each!r}, which cannot be serialized. Write a distribution as a "
            "Prior of pymc-extras, such as Prior('Normal', sigma=1)."
        )

    return json.loads(json.dumps(value, default=convert))


def _deserialize(value: Any) -> Any:
    """The argument that `_serialize` wrote."""
    if not isinstance(value, Mapping):
        return value
    match value.get("class"):
        case "BetaBinomial":
            return BetaBinomial(*value["data"])
        case "DataArray":
            return xr.DataArray(value["data"], dims=value["dims"])
        case "array":
            return np.array(value["data"])
        case "Series":
            values, index = value["data"]
            return pd.Series(values, None if index == list(range(len(index))) else index)
        case "dict":
            return {tuple(k) if isinstance(k, list) else k: v for k, v in value["data"]}
    # That module teaches pymc-extras to read its own priors.
    extras = require("pymc_extras.prior", "pymc-extras", "Reading a serialized prior")
    return extras.deserialize(value)
