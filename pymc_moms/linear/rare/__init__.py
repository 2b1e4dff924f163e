"""The linear model's estimator for Bayes factors of models that a chain seldom or never visits.

`total` sums over all models, visited or not, by a bridge to a `reference`.
"""
