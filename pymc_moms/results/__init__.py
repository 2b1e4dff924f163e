"""Tables, text, plots and diagnostics, computed from a fit alone.

Each part builds on those above it:

- `inclusion`: the probability of each term, with its error and its Bayes factor.
- `posterior`: the posterior over whole models.
- `tables`: the public functions that return pandas objects.
- `diagnostics`: the warnings about convergence that follow sampling.
- `comparison_report`, `stats_report`, `report`: the table and methods paragraph for a manuscript.
- `plots`: the public functions that draw.
"""
