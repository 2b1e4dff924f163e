"""Figures. Each function takes `ax` and returns it."""

from pymc_moms.results.plots.loadings import (
    plot_factor_structure,
    plot_median_loadings,
    plot_shrinkage,
)
from pymc_moms.results.plots.terms import (
    plot_coefficients,
    plot_inclusion,
    plot_running_inclusion,
    plot_sensitivity,
)
from pymc_moms.results.plots.whole_models import plot_model_size, plot_top_models

__all__ = [
    "plot_coefficients",
    "plot_factor_structure",
    "plot_inclusion",
    "plot_median_loadings",
    "plot_model_size",
    "plot_running_inclusion",
    "plot_sensitivity",
    "plot_shrinkage",
    "plot_top_models",
]
