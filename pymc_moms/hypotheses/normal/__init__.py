"""Priors and posteriors that are normal given the model, the g's and σ.

mixture.py     The interface of such a distribution, and the one algebra of a g-prior.
priors.py      The g-priors, the ANOVA's prior, and normal, t and Cauchy slabs.
posteriors.py  The posteriors of `linear`.
ghk.py         A region's probability or density under one normal distribution.
tempering.py   Its mean over the mixture, also where that is tiny.
"""
