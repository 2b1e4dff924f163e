"""The PyMC step: reading the graph, compiling the target, warm-up and the chain's state."""
