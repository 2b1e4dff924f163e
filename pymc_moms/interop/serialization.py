"""A `SpikeSlabPrior`'s arguments to and from JSON data, in the style of pymc-extras."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_moms.common.checks import require
from pymc_moms.space.beta_binomial import BetaBinomial


def write(argument: str, value: Any) -> Any:
    if isinstance(value, BetaBinomial):
        return {"class": "BetaBinomial", "data": [value.a, value.b]}
    if isinstance(value, xr.DataArray):
        return {"class": "DataArray", "data": value.values.tolist(), "dims": list(value.dims)}
    if isinstance(value, np.ndarray):
        return {"class": "array", "data": value.tolist()}
    if isinstance(value, pd.Series):
        return {"class": "Series", "data": _plain(argument, [value.values, value.index])}
    if isinstance(value, Mapping):
        # As pairs, because a key may be a position or a tuple, and JSON has only text for keys.
        return {"class": "dict", "data": _plain(argument, list(value.items()))}
    return _plain(argument, value)


def _plain(argument: str, value: Any) -> Any:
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


def read(value: Any) -> Any:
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
    return require("pymc_extras.prior", "pymc-extras", "Reading a serialized prior").deserialize(
        value
    )
