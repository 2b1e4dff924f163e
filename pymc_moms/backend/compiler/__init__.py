"""A small compiler from a PyTensor graph to machine code, for known shapes and data.

It compiles a density much sooner than numba does, to the same values (docs/compiling.md). The
rest of the package needs only `function.Compiled`, which falls back on PyTensor's own back end
(`through_numba`) where this compiler cannot cope. `function.Program` runs the stages:

1. `rewrites` makes the graph numerically stable.
2. `lowering` and `scalars` translate it into the expressions of `ir`, with the help of `arrays`,
   `linear_algebra` and `elementary`. `numba_ops` supplies operations without a rule.
3. `redundancy` saves work that the data make unnecessary, and `reuse` what the last call has done.
4. `loops` fuses the expressions into loops.
5. `codegen` places their buffers and writes them as LLVM's text, which `machine` assembles.
"""
