"""Compiler pipelines that optimize each numba kernel once, inside the function that Python calls.

numba optimizes and assembles every function by itself, and then again within each caller, however
deep. That would be two thirds of the wait before the first draw. It would also let a freshly
compiled function call another copy of a kernel than a cached one does, which may round differently.

This reaches into numba's code generator, so only `numba_internals` imports it, behind its gate.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering

from pymc_moms.common.process import without_garbage_collection
from pymc_moms.compat.numba_lowering import DirectLowering, remembering_call_types


class _Pipeline(Compiler):
    """numba's compiler, with `optimize` in place of its optimization passes."""

    def compile_extra(self, function: Any) -> Any:
        if self.state.library is None:
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            optimize = library._optimize_final_module
            library._optimize_final_module = lambda: self.optimize(library, optimize)
            self.prepare(library)
            self.state.library = library
        with remembering_call_types(), without_garbage_collection:
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (DirectLowering if step is NativeLowering else step, title)
            for step, title in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def prepare(self, library: Any) -> None:
        """Leave out the first pass over each function, which the last one repeats."""
        library._optimize_functions = lambda module: None

    def optimize(self, library: Any, as_usual: Any) -> None:
        raise NotImplementedError


class Deferred(_Pipeline):
    """For a kernel: hand callers its code as it is, and assemble nothing but its globals."""

    def optimize(self, library: Any, as_usual: Any) -> None:
        code, stub = library._final_module, library.codegen._create_empty_module(library.name)
        for function in code.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        for variable in code.global_variables:
            if "NumbaEnv" in variable.name:
                environment = ir.GlobalVariable(stub, ir.IntType(64), variable.name)
                environment.linkage, environment.initializer = "common", ir.IntType(64)(0)
        library._shared_module, library._final_module = code, llvm.parse_assembly(str(stub))


class Whole(_Pipeline):
    """For a function that runs by itself: optimize it with private copies of its kernels."""

    def prepare(self, library: Any) -> None:
        """Keep the first pass, which takes needless reference counting out of loops."""

    def optimize(self, library: Any, as_usual: Any) -> None:
        _own_kernels(library._final_module)
        as_usual()


class Compact(_Pipeline):
    """`Whole` for a routine. Its loops are short, so unrolling them would only cost time."""

    def optimize(self, library: Any, as_usual: Any) -> None:
        _own_kernels(library._final_module)
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        passes = llvm.create_pass_builder(library.codegen._tm, options)
        passes.getModulePassManager().run(library._final_module, passes)


def _own_kernels(module: Any) -> None:
    """Make a module's copies of this package's kernels private."""
    for function in module.functions:
        if function.linkage == llvm.Linkage.linkonce_odr and "pymc_moms" in function.name[:16]:
            # The linker lists private names too, and would hand other callers this copy, whose
            # arguments the optimizer may have changed.
            function.linkage, function.name = "internal", f"{function.name}.own"
