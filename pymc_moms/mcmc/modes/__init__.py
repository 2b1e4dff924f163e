"""Finding the modes of a posterior, in every model that matters, for `state.mixture`."""
