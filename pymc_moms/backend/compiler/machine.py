"""LLVM's text as machine code for this processor, and the outside functions that it may call."""

import ctypes
import functools
import importlib
import os
import re
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from pymc_moms.backend.compiler.ir import Unsupported

_IN_C = {
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "pow", "fmod", "erf", "erfc"),
    *(f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")),
    "atan2",
}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _from_c(name: str) -> str:
    """Make a C library function known to LLVM, which would abort if it did not find one itself."""
    library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    if not hasattr(library, name):
        raise Unsupported(f"the C library's {name}")
    llvm.add_symbol(f"pymc_moms_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    return f"pymc_moms_{name}"


def _from_scipy(module: str, name: str, signature: str) -> str:
    """Make one of SciPy's functions for Cython known to LLVM, and give its symbol."""
    exported = importlib.import_module(f"scipy.{module}").__pyx_capi__
    for key, capsule in exported.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key):
            declared = _capsule_name(capsule)
            if re.fullmatch(signature, declared.decode()):
                llvm.add_symbol(f"pymc_moms_{name}", _capsule_pointer(capsule, declared))
                return f"pymc_moms_{name}"
    raise Unsupported(f"SciPy's {name}")


@functools.cache
def scalar_function(name: str, arguments: int) -> tuple[str, list[str]]:
    """The symbol of a function of doubles, and any arguments that it takes after them."""
    if name in _IN_C:
        return _from_c(name), []
    signature = rf"double \({'double, ' * arguments}int __pyx_skip_dispatch\)"
    return _from_scipy("special.cython_special", name, signature), ["i32 0"]


@functools.cache
def routine(name: str) -> str:
    """The symbol of a BLAS or LAPACK routine."""
    library = "blas" if name == "dgemm" else "lapack"
    return _from_scipy(f"linalg.cython_{library}", name, r"void \(((char|int|\w+_d) \*(, )?)+\)")


def processor() -> tuple[str, str]:
    """This processor's name and features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*processor(), opt=1, jit=True)


class Code(NamedTuple):
    """The address of a compiled function."""

    address: int
    engine: Any
    """Owns the memory at that address."""


@functools.lru_cache(maxsize=256)
def assemble(text: str) -> Code:
    """Compile LLVM's text. It holds no data or addresses, so equal graphs share their code."""
    context = llvm.create_context()
    module = llvm.parse_assembly(text, context)
    module.triple = llvm.get_process_triple()
    module.verify()
    engine = llvm.create_mcjit_compiler(module, _target())
    engine.finalize_object()
    return Code(engine.get_function_address("evaluate"), engine)
