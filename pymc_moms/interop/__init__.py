"""Selection inside other libraries. None of them is imported until it is used.

- `bambi` holds `select`, which adds selection to a Bambi model.
- `factory` holds `SpikeSlabPrior`, for pymc-extras and the libraries built on it.
- `registry` lets those libraries load a saved `SpikeSlabPrior`.
"""
