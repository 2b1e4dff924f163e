"""One Markov chain: how a draw is made, from the functions that `backend` compiles for a model.

1. `chain.Chain` lays a point out as one vector, and binds the model's compiled log density to it.
2. `sampler` chooses the sweeps that the model needs: first the moves between models, then NUTS.
3. `sweeps.run`, a compiled loop, calls them in turn for each draw. `moves/` has one move a file,
   and `state/` has the named tuples that they act on.
4. Between batches of warm-up draws, `adaptation/` refits the proposals. No move adapts itself.

Before all that, `modes/` searches for separate modes where the posterior may have any.

The *selectable values* are the coefficients that can be exactly 0, and the elements of `Subspaces`
variables. "Van den Bergh et al." is van den Bergh, Clyde, Raftery and Marsman, *Reversible Jump
MCMC With No Regrets*.
"""
