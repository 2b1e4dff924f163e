"""The linear model's estimator for Bayes factors of models that a chain seldom or never visits.

`bridges` join one `model_chain` to another by a `move`, which has a `scan` in it. A `reduction`
makes a chain cheap, and `weights` gives each model its exact weight.
`total` sums over all models, visited or not, by a bridge to a `reference`.
"""
