"""Everything that differs between PyMC 5 and 6, or ArviZ 0 and 1."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import dict_to_dataset
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_moms._process import filtering_warnings

Fit = Any
"""What `pm.sample` returns: `arviz.InferenceData` on PyMC 5, `xarray.DataTree` on PyMC 6."""

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

TUNE_STATISTIC = "tune" in pm.NUTS.stats_dtypes_shapes
"""Early releases of 5.28 find the end of warm-up in the first step's statistics."""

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


def set_group(fit: Fit, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a fit in either container, or replace it."""
    if isinstance(fit, _TREE):
        fit[name] = xr.DataTree(dataset)
    elif name in fit.groups():
        setattr(fit, name, dataset)
    else:
        fit.add_groups({name: dataset})


def new_rng() -> Any:
    """A shared random generator, for a random variable to take as an input."""
    if PYMC_6:
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())


def uniform(rng: Any, size: int) -> tuple[Any, Any]:
    """Symbolic standard uniform draws, and the generator's next state."""
    if PYMC_6:
        return pt.random.uniform(size=(size,), rng=rng, return_next_rng=True)
    return tuple(pt.random.uniform(size=(size,), rng=rng).owner.outputs)


def seed_step(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Start a new chain with any step, as `pm.sample` would."""
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.reset_tuning()


class Step(BlockedStep):
    """A step that hears of each new chain in one way on both versions."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.start_chain(get_random_generator(rng, copy=False))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)
