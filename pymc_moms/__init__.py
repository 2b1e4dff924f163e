"""Exact Bayesian variable selection for PyMC, by mixtures of mutually singular distributions.

The public interface is `__all__` here and in `linear`, `models`, `datasets`, `calibration` and
`sklearn`. Every other module is private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_moms import datasets
from pymc_moms.inference import convergence as _convergence
from pymc_moms.inference.step import MoMS
from pymc_moms.interop import registering as _registering
from pymc_moms.priors.beta_binomial import BetaBinomial
from pymc_moms.priors.g_prior import JZS, GPrior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.subspaces import Subspaces

if TYPE_CHECKING:
    from pymc_moms import calibration, linear, models
    from pymc_moms import sklearn as sklearn
    from pymc_moms.inference.bayes_factors.computing import compute_bayes_factors
    from pymc_moms.inference.sample import sample
    from pymc_moms.interop.bambi import select
    from pymc_moms.interop.factory import SpikeSlabPrior
    from pymc_moms.results import (
        adjacency,
        bayes_factor,
        centrality,
        credible_sets,
        estimates,
        inclusion_bayes_factor,
        indicator_ess,
        joint_inclusion,
        matched_models,
        median_model,
        model_size,
        report,
        select_by_fdr,
        sensitivity,
        summary,
        to_networkx,
        top_models,
    )
    from pymc_moms.results.plots import (
        plot_coefficients,
        plot_evidence,
        plot_factor_structure,
        plot_inclusion,
        plot_means,
        plot_median_loadings,
        plot_model_size,
        plot_network,
        plot_running_inclusion,
        plot_sensitivity,
        plot_shrinkage,
        plot_top_models,
    )

__version__ = "0.2.0"

__all__ = [
    "JZS",
    "BetaBinomial",
    "GPrior",
    "MoMS",
    "SpikeSlab",
    "SpikeSlabPrior",
    "Subspaces",
    "adjacency",
    "bayes_factor",
    "calibration",
    "centrality",
    "compute_bayes_factors",
    "credible_sets",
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
    "plot_evidence",
    "plot_factor_structure",
    "plot_inclusion",
    "plot_means",
    "plot_median_loadings",
    "plot_model_size",
    "plot_network",
    "plot_running_inclusion",
    "plot_sensitivity",
    "plot_shrinkage",
    "plot_top_models",
    "report",
    "sample",
    "select",
    "select_by_fdr",
    "sensitivity",
    "summary",
    "to_networkx",
    "top_models",
]

_HOMES = {
    "compute_bayes_factors": "inference.bayes_factors.computing",
    "sample": "inference.sample",
    "select": "interop.bambi",
    "SpikeSlabPrior": "interop.factory",
}

_convergence.install()
_registering.install()


def __getattr__(name: str) -> Any:
    # These bring numba, formulae, matplotlib and much of SciPy, so they load when first used.
    if name in ("linear", "models", "calibration", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        home = _HOMES.get(name, "results.plots" if name.startswith("plot_") else "results")
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
