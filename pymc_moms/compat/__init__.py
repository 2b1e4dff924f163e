"""All that depends on the version of another library, or on its private parts.

`installed` finds which versions there are. `versions` bridges PyMC 5 and 6, and `pymc_internals`
reaches into PyMC. `numba_internals`, `numba_linking` and `numba_lowering` reach into numba, behind
a version gate.
"""
