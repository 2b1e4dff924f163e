"""A fit's groups, in the container of either ArviZ 0 or ArviZ 1."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_moms.common.process import filtering_warnings
from pymc_moms.compat.installed import PYMC_6

Fit = Any
"""What `pm.sample` returns: `arviz.InferenceData` on PyMC 5, `xarray.DataTree` on PyMC 6."""

_TREE = getattr(xr, "DataTree", ())  # PyMC 5 also runs on an xarray from before 2024.10.


def make_fit(groups: dict[str, xr.Dataset]) -> Fit:
    """Put datasets into the container that `pm.sample` returns."""
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz  # PyMC 6 does not import it, and it is slow to.

    return arviz.InferenceData(**groups)


def make_dataset(
    arrays: dict[str, Any], coords: dict, dims: dict, attrs: dict, sampled: bool = True
) -> xr.Dataset:
    """One group of a fit, labelled as PyMC labels it. `sampled` arrays are by chain and draw."""
    import pymc as pm  # The linear model's fits, and all results, do without it.
    from pymc.backends.arviz import dict_to_dataset

    options: dict[str, Any] = {"inference_library" if PYMC_6 else "library": pm}
    if not sampled:
        options["sample_dims" if PYMC_6 else "default_dims"] = []
    with filtering_warnings("ignore", "More chains|Found chain dimension"):
        return dict_to_dataset(arrays, coords=coords, dims=dims, attrs=attrs, **options)


def get_group(fit: Fit, name: str) -> Any:
    """One group of a fit in either container, as a Dataset; or None if the fit lacks it."""
    if isinstance(fit, _TREE):
        return fit[name].to_dataset() if name in fit.children else None
    if type(fit).__name__ == "InferenceData":
        return fit[name] if name in fit.groups() else None
    raise TypeError(
        f"`fit` is a {type(fit).__name__}. Pass what pm.sample, linear.sample or "
        "linear.enumerate_models returned, with all its groups."
    )


def get_draws(fit: Fit, name: str) -> np.ndarray:
    """A variable's posterior draws, with the chains joined."""
    posterior = get_group(fit, "posterior")
    if name not in posterior:
        raise ValueError(
            f"The fit's posterior lacks {name!r}. Keep it in `var_names` when you sample."
        )
    values = posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def set_group(fit: Fit, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a fit in either container, or replace it."""
    if isinstance(fit, _TREE):
        fit[name] = xr.DataTree(dataset)
    elif name in fit.groups():
        setattr(fit, name, dataset)
    else:
        fit.add_groups({name: dataset})
