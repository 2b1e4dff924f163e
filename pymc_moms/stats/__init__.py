"""The everyday tests, with exact Bayes factors."""
