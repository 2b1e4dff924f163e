"""The estimator for any PyMC model: constrained chains, joined by bridge sampling.

estimator.py           The `Estimator`: its budget, and which of the next two methods it uses.
chain_rule.py          Reduces a question to counts, and to the odds of one term at a time.
mixture_reference.py   With several modes, instead: a bridge from each chain to a mixture of them.
normal_reference.py    For a small model, then: a bridge from each side to a Normal in each model.
latent_reference.py    For a selectable SD: a bridge from a model of each side to a reference.
bridge_sequence.py     The bridges from a chain that has a term to one that lacks it.
transport.py           The map that moves draws across one bridge, so that its two sides overlap.
screening.py           Many weak terms at once, by importance sampling and without new chains.
constrained_chain.py   A chain that is held inside a set of models.
target.py              The posterior density, and the sampler that those chains run.
"""
