"""Comparing and averaging models, which may take new draws.

- `model_sets`: Bayes factors between sets of models within one fit.
- `compare`: separate fits' probabilities, from their `marginals`, given their `comparability`.
- `average`: their model-averaged draws. `shared` finds what they have in common, `alignment`
  matches a variable's elements, and `mixing` chooses the draws.
- `prior_sensitivity`: their Bayes factors under wider or narrower priors, from `prior_ratios`.
"""
