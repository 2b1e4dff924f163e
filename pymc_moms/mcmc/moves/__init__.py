"""One move a file. They know arrays and numba, not PyMC."""
