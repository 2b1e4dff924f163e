"""Orders, intervals and equalities among a fit's parameters, and which of its levels differ.

hypothesis.py      `hypothesis`: the posterior odds of an event over its prior odds.
equality.py        The density ratio of many contrasts, for post hoc comparisons.
syntax.py          From text to comparisons of linear combinations.
parameters.py      From a name to the elements of the fit's variables.
regions.py         Those comparisons as disjoint regions, and which of them the prior allows.
switches.py        Those that only say which terms are in, and have inclusion Bayes factors.
distributions.py   Chooses how a fit's prior and posterior are each worked with.
one_effect.py      Those of a test in `stats`, by quadrature.
normal/            A distribution that is normal given the model and its scales.
pymc_model/        Any other: its draws are counted, and penalized chains reach what they miss.

marginal_means.py  `marginal_means`: the mean at each level of a factor.
post_hoc.py        `post_hoc`: every pair of levels, by `equality` or by `pairwise_t_tests`.
cells.py           For both, the levels of a term as weights on the fit's coefficients.
"""
