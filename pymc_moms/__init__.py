"""Exact Bayesian variable selection for PyMC, by mixtures of mutually singular distributions.

The public interface is `__all__` here and in `linear`, `models`, `stats`, `datasets`,
`calibration` and `sklearn`. Every other module is private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pymc_moms.common import notices as _notices
from pymc_moms.common.process import without_garbage_collection as _without_garbage_collection
from pymc_moms.interop import registry as _registry

if TYPE_CHECKING:
    from pymc_moms import calibration, datasets, linear, models, stats
    from pymc_moms import sklearn as sklearn
    from pymc_moms.comparisons.average import average
    from pymc_moms.comparisons.compare import compare
    from pymc_moms.comparisons.model_sets import (
        bayes_factor,
        inclusion_bayes_factor,
        matched_models,
    )
    from pymc_moms.comparisons.prior_sensitivity import prior_sensitivity
    from pymc_moms.hypotheses.hypothesis import hypothesis
    from pymc_moms.hypotheses.marginal_means import marginal_means
    from pymc_moms.hypotheses.post_hoc import post_hoc
    from pymc_moms.interop.bambi import select
    from pymc_moms.interop.factory import SpikeSlabPrior
    from pymc_moms.priors.g_prior import JZS, GPrior
    from pymc_moms.priors.spike_slab import SpikeSlab
    from pymc_moms.priors.subspaces import Subspaces
    from pymc_moms.results.plots.coefficients import plot_coefficients, plot_means
    from pymc_moms.results.plots.comparison import plot_comparison
    from pymc_moms.results.plots.inclusion import (
        plot_evidence,
        plot_inclusion,
        plot_model_size,
        plot_running_inclusion,
        plot_sensitivity,
        plot_top_models,
    )
    from pymc_moms.results.plots.loadings import (
        plot_factor_structure,
        plot_median_loadings,
        plot_shrinkage,
    )
    from pymc_moms.results.plots.network import plot_network
    from pymc_moms.results.plots.smooth import plot_smooth
    from pymc_moms.results.report import report
    from pymc_moms.results.tables.models import joint_inclusion, model_size, top_models
    from pymc_moms.results.tables.networks import adjacency, centrality, to_networkx
    from pymc_moms.results.tables.selection import credible_sets, median_model, select_by_fdr
    from pymc_moms.results.tables.sensitivity import sensitivity
    from pymc_moms.results.tables.summary import estimates, indicator_ess, summary
    from pymc_moms.sampling.bayes_factors import compute_bayes_factors
    from pymc_moms.sampling.marginal_likelihood import marginal_likelihood
    from pymc_moms.sampling.sample import sample
    from pymc_moms.sampling.step import MoMS
    from pymc_moms.space.model_space import BetaBinomial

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
    "average",
    "bayes_factor",
    "calibration",
    "centrality",
    "compare",
    "compute_bayes_factors",
    "credible_sets",
    "datasets",
    "estimates",
    "hypothesis",
    "inclusion_bayes_factor",
    "indicator_ess",
    "joint_inclusion",
    "linear",
    "marginal_likelihood",
    "marginal_means",
    "matched_models",
    "median_model",
    "model_size",
    "models",
    "plot_coefficients",
    "plot_comparison",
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
    "plot_smooth",
    "plot_top_models",
    "post_hoc",
    "prior_sensitivity",
    "report",
    "sample",
    "select",
    "select_by_fdr",
    "sensitivity",
    "stats",
    "summary",
    "to_networkx",
    "top_models",
]

_HOMES = {
    "comparisons.average": ["average"],
    "comparisons.compare": ["compare"],
    "comparisons.model_sets": ["bayes_factor", "inclusion_bayes_factor", "matched_models"],
    "comparisons.prior_sensitivity": ["prior_sensitivity"],
    "hypotheses.hypothesis": ["hypothesis"],
    "hypotheses.marginal_means": ["marginal_means"],
    "hypotheses.post_hoc": ["post_hoc"],
    "interop.bambi": ["select"],
    "interop.factory": ["SpikeSlabPrior"],
    "priors.g_prior": ["JZS", "GPrior"],
    "priors.spike_slab": ["SpikeSlab"],
    "priors.subspaces": ["Subspaces"],
    "results.plots.coefficients": ["plot_coefficients", "plot_means"],
    "results.plots.comparison": ["plot_comparison"],
    "results.plots.inclusion": [
        "plot_evidence",
        "plot_inclusion",
        "plot_model_size",
        "plot_running_inclusion",
        "plot_sensitivity",
        "plot_top_models",
    ],
    "results.plots.loadings": ["plot_factor_structure", "plot_median_loadings", "plot_shrinkage"],
    "results.plots.network": ["plot_network"],
    "results.plots.smooth": ["plot_smooth"],
    "results.report": ["report"],
    "results.tables.models": ["joint_inclusion", "model_size", "top_models"],
    "results.tables.networks": ["adjacency", "centrality", "to_networkx"],
    "results.tables.selection": ["credible_sets", "median_model", "select_by_fdr"],
    "results.tables.sensitivity": ["sensitivity"],
    "results.tables.summary": ["estimates", "indicator_ess", "summary"],
    "sampling.bayes_factors": ["compute_bayes_factors"],
    "sampling.marginal_likelihood": ["marginal_likelihood"],
    "sampling.sample": ["sample"],
    "sampling.step": ["MoMS"],
    "space.model_space": ["BetaBinomial"],
}
"""Where each name is defined."""

_notices.show_the_log()
_registry.install()


def __getattr__(name: str) -> Any:
    # Each name loads when first used, so that no script waits for a library that it does not need.
    with _without_garbage_collection:
        if name in ("linear", "models", "stats", "datasets", "calibration", "sklearn"):
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
