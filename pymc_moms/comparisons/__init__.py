"""Bayes factors for a user's own questions, which may take new draws to answer."""
