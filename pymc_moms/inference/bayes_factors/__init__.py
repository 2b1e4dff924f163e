"""Bayes factors that visits cannot count, for any PyMC model (docs/evidence.md)."""
