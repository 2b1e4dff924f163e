"""Tables, diagnostics and plots. They know the fit, not who made it."""

from pymc_moms.results.centralities import centrality
from pymc_moms.results.comparisons import bayes_factor, inclusion_bayes_factor, matched_models
from pymc_moms.results.credible import credible_sets
from pymc_moms.results.discoveries import select_by_fdr
from pymc_moms.results.intervals import estimates
from pymc_moms.results.models import joint_inclusion, median_model, model_size, top_models
from pymc_moms.results.networks import adjacency, to_networkx
from pymc_moms.results.reporting import report
from pymc_moms.results.reweighting import sensitivity
from pymc_moms.results.summary_table import indicator_ess, summary

__all__ = [
    "adjacency",
    "bayes_factor",
    "centrality",
    "credible_sets",
    "estimates",
    "inclusion_bayes_factor",
    "indicator_ess",
    "joint_inclusion",
    "matched_models",
    "median_model",
    "model_size",
    "report",
    "select_by_fdr",
    "sensitivity",
    "summary",
    "to_networkx",
    "top_models",
]
