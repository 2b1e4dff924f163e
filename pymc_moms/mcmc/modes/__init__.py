"""The search for a posterior's modes, in every model that matters (docs/modes-method.md).

`multistart` runs the search. It maximizes an `objective` over a `domain` of models, and fits a
`laplace` approximation at each mode. `mode_mixture` turns the modes into the proposal for jumps
between them. `profiles` covers the scales and integers that the search holds fixed.

The search works on the *unconstrained scale*: each value's interval is mapped onto the real line.
"""
