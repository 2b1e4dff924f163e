"""The selectable distributions that a user declares in a PyMC model."""
