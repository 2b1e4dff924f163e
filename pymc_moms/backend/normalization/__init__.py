"""The normalizing constant of a model's prior, which a sampler never needs and PyMC may not have.

The integral of PyMC's joint density is the marginal likelihood only if the prior, with its
transforms' Jacobians, integrates to 1. Start at `constants`, which says what to divide by, or
refuses. It asks `marginals` about each variable, and `joint` about those that a Potential ties
together. `catalogue` lists what is known to be normalized, and `closed_forms` what is known not to
be. The rest is evaluated in `terms`, and integrated by `elementwise` and `quadrature`.
"""
