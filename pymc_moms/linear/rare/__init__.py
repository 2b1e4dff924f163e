"""Bayes factors that rest on models which a chain seldom or never visits."""
