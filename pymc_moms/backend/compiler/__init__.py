"""A PyTensor graph as machine code, for known shapes and data.

`rewriting` stabilizes the graph. `lowering` and `scalars` translate its operations into `arrays`,
`indexing` and `linear_algebra`, which build `expressions`; `borrowing` gets the rest from numba.
`loops` fuses these, `emitting` writes the loops as LLVM's vector instructions, and `machine`
compiles them. `program` runs the stages.
"""
