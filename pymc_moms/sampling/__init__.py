"""The drivers that run chains on a PyMC model: `sample`, `MoMS` and `compute_bayes_factors`.

`sample` compiles the whole chain, runs its `chains` and collects their `output`. `step` makes the
same moves inside `pm.sample`, whose check `convergence` adapts. Both first look for `modes`, and
store a `fingerprint` by which the model is recognized later.
"""
