"""The drivers that run chains on a PyMC model: `sample`, `MoMS` and `compute_bayes_factors`."""
