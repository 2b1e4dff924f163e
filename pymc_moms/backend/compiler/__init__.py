"""A small compiler from a PyTensor graph to machine code, for known shapes and data.

It compiles a density much sooner than numba does, to the same values (docs/compiling.md). The
rest of the package needs only `function.Compiled`, which falls back on PyTensor's own back end
(`through_numba`) where this compiler cannot cope. `program` runs the stages:

1. `rewrites` makes the graph numerically stable.
2. `lowering` and `scalars` translate it into the expressions of `ir`, with the help of `arrays`,
   `indexing`, `linear_algebra` and `elementary`. `numba_ops` supplies operations without a rule.
3. `redundancy` and `sufficient_statistics` save work that the data make unnecessary.
4. `loops` fuses the expressions into loops, and `storage` places their buffers.
5. `codegen` writes the loops as LLVM `instructions`, and `machine` assembles them.
"""
