"""Network models, in which each edge may be in or out.

`model` reads the data and builds the model, and `ordinal` and `gaussian` are its likelihoods.
"""
