"""The exact posterior, by visiting every model."""
