"""The selectable priors that a user declares in a PyMC model.

The public distributions are in `spike_slab`, `g_prior` (with `JZS`) and `subspaces`. Each
implements the interface in `selectable`, which is all that the sampler knows of them: start there.

They are built from `inclusion`, the prior over models, and `slab`, the continuous part. `updates`
keeps them true of a model whose data change. `graphs` has the tools for PyTensor graphs.
`stretch` makes any variable's prior wider or narrower.
"""
