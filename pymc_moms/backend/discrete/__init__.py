"""Discrete unknowns: summing them out of a density, or splitting them into independent blocks.

support.py      The values that each element of a discrete variable can take.
terms.py        A density's terms, as arrays of entries with known shapes.
dependence.py   Which elements each entry depends on.
batching.py     The terms for many values of the unknowns at once.
summation.py    Which variables are summed out, and the density without them.
runs.py         A short cut for that sum over change points.
blocks.py       The other variables, in blocks of elements that can be updated together.
plan.py         The choice between the two, which is all that a `Density` calls.
"""
