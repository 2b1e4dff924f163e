"""Multimodal posteriors on simulated data, and their Bayes factors found without this package."""
