"""The drivers that run a chain on a PyMC model."""
