"""The search for a posterior's modes, in every model that matters (docs/modes-method.md).

`multistart` runs the search over a `domain` of models. In each it maximizes an `objective`, and
fits Laplace's approximation at the modes. `mode_mixture` turns these into the proposal for jumps
between them. `profiles` covers the scales and integers that the search holds fixed.

The search works on the *unconstrained scale*: each value's interval is mapped onto the real line.
"""
