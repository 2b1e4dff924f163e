"""The moves, and the parts that they share. They know arrays and numba, not PyMC."""
