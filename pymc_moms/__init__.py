"""Exact Bayesian variable selection for PyMC, by mixtures of mutually singular distributions.

The public interface is `__all__` here and in `linear`, `models`, `datasets` and `calibration`.
Every other module is private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_moms import datasets
from pymc_moms.priors.beta_binomial import BetaBinomial
from pymc_moms.priors.g_prior import JZS, GPrior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.subspaces import Subspaces
from pymc_moms.step.moms import MoMS

if TYPE_CHECKING:
    from pymc_moms import calibration, linear, models
    from pymc_moms.results import (
        bayes_factor,
        estimates,
        inclusion_bayes_factor,
        indicator_ess,
        joint_inclusion,
        matched_models,
        median_model,
        model_size,
        sensitivity,
        summary,
        top_models,
    )
    from pymc_moms.results.plots import (
        plot_coefficients,
        plot_factor_structure,
        plot_inclusion,
        plot_median_loadings,
        plot_model_size,
        plot_running_inclusion,
        plot_sensitivity,
        plot_shrinkage,
        plot_top_models,
    )

__version__ = "0.1.0"

__all__ = [
    "JZS",
    "BetaBinomial",
    "GPrior",
    "MoMS",
    "SpikeSlab",
    "Subspaces",
    "bayes_factor",
    "calibration",
    "datasets",
    "estimates",
    "inclusion_bayes_factor",
    "indicator_ess",
    "joint_inclusion",
    "linear",
    "matched_models",
    "median_model",
    "model_size",
    "models",
    "plot_coefficients",
    "plot_factor_structure",
    "plot_inclusion",
    "plot_median_loadings",
    "plot_model_size",
    "plot_running_inclusion",
    "plot_sensitivity",
    "plot_shrinkage",
    "plot_top_models",
    "sensitivity",
    "summary",
    "top_models",
]


def __getattr__(name: str) -> Any:
    # These bring numba, formulae, matplotlib and much of SciPy, so they load when first used.
    if name in ("linear", "models", "calibration"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        home = "results.plots" if name.startswith("plot_") else "results"
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
