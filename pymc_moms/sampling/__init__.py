"""The drivers that run chains on a PyMC model.

`sample` compiles the whole chain, runs its `chains` and collects their `output`. `step` makes the
same moves inside `pm.sample`, whose check `convergence` adapts. Both first look for `modes`, and
store a `fingerprint` by which the model is recognized later.

`bayes_factors` and `marginal_likelihood` add to a fit. They use what it remembers of its
`sampled_model`, or else `restart` a chain. `posterior_draws` decides whether the fit's
`stored_draws` will do for a marginal likelihood.
"""
