"""All that depends on the version of another library, or on its private parts.

`versions` bridges PyMC 5 and 6, and `pymc_internals` reaches into PyMC. `numba_internals` and
`numba_linking` reach into numba, behind a version gate.
"""
