"""The prior and the posterior of any PyMC model.

counts.py     A region's share of some draws.
chains.py     Chains that a penalty pulls into a region that the draws miss, and their bridges.
penalty.py    That penalty, and how it grows.
graphs.py     The contrasts as graphs, the model of the prior alone, and draws from it.
source.py     Finds the model of a fit, and makes all these from it.
"""
