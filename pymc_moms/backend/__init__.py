"""From a PyMC model to compiled functions: its log density, its gradient and its structure.

Start at `density`, which splits the log density of the `variables` that a step samples into the
parts that the moves need. It asks `analysis` what the graph shows, `gradient` for derivatives, and
`compiler` for machine code. `reference` evaluates the same density independently, for checks, and
`prior_draws` gives starting points for the search for modes. `normalization` finds the constant
that a prior lacks.
"""
