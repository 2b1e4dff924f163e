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


class _Pipeline(Compiler):
    """numba's compiler, with `optimize` in place of its last optimization pass."""

    def compile_extra(self, function: Any) -> Any:
        if self.state.library is None:
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            optimize = library._optimize_final_module
            library._optimize_final_module = lambda: self.optimize(library, optimize)
            self.state.library = library
        return super().compile_extra(function)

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

    def optimize(self, library: Any, as_usual: Any) -> None:
        for function in library._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and "pymc_moms" in function.name[:16]:
                # The linker lists private names too, and would hand other callers this copy, whose
                # arguments the optimizer may have changed.
                function.linkage, function.name = "internal", f"{function.name}.own"
        as_usual()
