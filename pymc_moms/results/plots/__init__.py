"""Figures. Each function takes `ax` and returns it."""

from pymc_moms.results.plots.evidence import plot_evidence
from pymc_moms.results.plots.loadings import (
    plot_factor_structure,
    plot_median_loadings,
    plot_shrinkage,
)
from pymc_moms.results.plots.means import plot_means
from pymc_moms.results.plots.network import plot_network
from pymc_moms.results.plots.terms import (
    plot_coefficients,
    plot_inclusion,
    plot_running_inclusion,
    plot_sensitivity,
)
from pymc_moms.results.plots.whole_models import plot_model_size, plot_top_models

__all__ = [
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
]
