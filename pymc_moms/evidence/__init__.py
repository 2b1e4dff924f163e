"""Probabilities too small to count: how they are estimated, and how a fit keeps them."""
