"""What depends on the version or the private parts of PyMC, ArviZ or numba."""
