"""From a PyMC model to compiled functions: its log density, its gradient and its structure."""
