"""MCMC for the linear model: the collapsed sampler, MoMS and reversible jump."""
