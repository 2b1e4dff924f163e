"""Network models, in which each edge may be in or out.

`nodes` reads the data, `edges` builds the model, and `ordinal` and `gaussian` are its likelihoods.
"""
