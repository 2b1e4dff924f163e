"""The Markov moves, one a file. Each leaves the posterior invariant, and none knows PyMC."""
