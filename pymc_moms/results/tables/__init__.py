"""Results as pandas objects."""
