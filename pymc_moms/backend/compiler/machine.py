"""LLVM: its instructions as text, the outside functions that they may call, and machine code."""

import ctypes
import functools
import importlib
import os
import re
import struct
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from pymc_moms.backend.compiler.ir import COMPARISONS, Unsupported, kind_of

_TYPES = {"f": "double", "i": "i64", "b": "i1"}
_OF_FLOATS = {
    **{name: f"f{name}" for name in ("add", "sub", "mul", "div", "neg")},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
}
_OF_INTEGERS = {
    **{name: name for name in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr")},
    **{"div": "sdiv", "lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"},
}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}
_CONVERSIONS = {"bits": "bitcast", "to_float": "sitofp", "to_int": "fptosi"}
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


def vector(element: str, width: int) -> str:
    return element if width == 1 else f"<{width} x {element}>"


def _in_memory(dtype: np.dtype) -> str:
    return {"float64": "double", "float32": "float"}.get(dtype.name, f"i{8 * dtype.itemsize}")


class Value(NamedTuple):
    """An LLVM register or literal: one number, or a vector of `width` lanes."""

    name: str
    kind: str
    width: int = 1

    @property
    def type(self) -> str:
        return vector(_TYPES[self.kind], self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def literal(number: float, kind: str = "i", width: int = 1) -> Value:
    text = f"0x{struct.pack('>d', number).hex()}" if kind == "f" else str(int(number))
    if width > 1:
        text = f"<{', '.join([f'{_TYPES[kind]} {text}'] * width)}>"
    return Value(text, kind, width)


def ramp(width: int, start: int = 0, element: str = "i64") -> str:
    """The literal vector start, start + 1, and so on."""
    lanes = ", ".join(f"{element} {k}" for k in range(start, start + width))
    return f"<{lanes}>" if width > 1 else str(start)


class Builder:
    """The body of one function."""

    def __init__(self) -> None:
        self.lines: list[str] = ["entry:"]
        self.block = "entry"
        self.declarations: dict[str, str] = {}

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def label(self) -> str:
        return f"b{len(self.lines)}"

    def start(self, block: str, ending: str) -> None:
        self.lines += [ending, f"{block}:"]
        self.block = block

    def phi(self, first: Value, before: str) -> Value:
        """A value that changes around a loop, which `close` completes."""
        return first._replace(name=self.emit(f"phi {first.type} [{first.name}, %{before}]"))

    def close(self, phi: Value, following: Value) -> None:
        self.lines[int(phi.name[2:])] += f", [{following.name}, %{self.block}]"

    def call(self, name: str, result: str, arguments: list[str]) -> str:
        types = ", ".join(argument.rsplit(" ", 1)[0] for argument in arguments)
        self.declarations.setdefault(name, f"declare {result} @{name}({types})")
        text = f"call {result} @{name}({', '.join(arguments)})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def operate(self, op: str, *args: Value, kind: str | None = None) -> Value:
        """Emit the instruction for one of the operations that expressions have."""
        a = args[-1]
        result = Value("", kind or ("b" if op in COMPARISONS else a.kind), a.width)
        if op in ("max", "min"):
            first = self.operate("lt", *(args[::-1] if op == "max" else args))
            if a.kind == "f":  # A NaN wins, as in numpy.
                first = self.operate("or", first, self.operate("ne", args[0], args[0]))
            return self.operate("select", first, *args)
        if op == "neg" and a.kind != "f":
            return self.operate("sub", literal(0, "i", a.width), a)
        if op in (table := _OF_FLOATS if a.kind == "f" else _OF_INTEGERS):
            text = f"{table[op]} {a.type} {', '.join(each.name for each in args)}"
        elif op == "select":
            text = f"select {', '.join(map(str, args))}"
        elif op in _CONVERSIONS:
            text = f"{_CONVERSIONS[op]} {a} to {result.type}"
        elif op == "to_single":
            single = vector("float", a.width)
            text = f"fpext {single} {self.emit(f'fptrunc {a} to {single}')} to {a.type}"
        else:
            name = f"llvm.{_INTRINSICS.get(op, op)}.{f'v{a.width}' if a.width > 1 else ''}f64"
            types = ", ".join([a.type] * len(args))
            self.declarations[name] = f"declare {a.type} @{name}({types})"
            text = f"call {a.type} @{name}({', '.join(map(str, args))})"
        return result._replace(name=self.emit(text))

    def splat(self, value: Value, width: int) -> Value:
        """A vector with this number in every lane."""
        if width == 1:
            return value
        wide = value._replace(width=width).type
        first = self.emit(f"insertelement {wide} undef, {value}, i32 0")
        text = f"shufflevector {wide} {first}, {wide} undef, <{width} x i32> zeroinitializer"
        return Value(self.emit(text), value.kind, width)

    def lanes(self, value: Value) -> list[Value]:
        if value.width == 1:
            return [value]
        texts = (f"extractelement {value}, i32 {k}" for k in range(value.width))
        return [Value(self.emit(text), value.kind) for text in texts]

    def pack(self, lanes: list[Value]) -> Value:
        packed = Value("undef", lanes[0].kind, len(lanes))
        for k, lane in enumerate(lanes if len(lanes) > 1 else ()):
            packed = packed._replace(name=self.emit(f"insertelement {packed}, {lane}, i32 {k}"))
        return packed if len(lanes) > 1 else lanes[0]

    def fold(self, combine: str, value: Value) -> Value:
        """Reduce a vector to one number, by combining half of its lanes with the other half."""
        while (half := value.width // 2) > 1:
            start = f"shufflevector {value}, {value.type} undef, <{half} x i32>"
            halves = (self.emit(f"{start} {ramp(half, k, 'i32')}") for k in (0, half))
            value = self.operate(combine, *(Value(name, value.kind, half) for name in halves))
        return self.operate(combine, *self.lanes(value)) if value.width > 1 else value

    def offset(self, address: str, count: Value, size: int) -> str:
        """The address `count` entries of `size` bytes further on."""
        if count.name == "0" or size == 0:
            return address
        if count.name.startswith("%"):
            count = count if size == 1 else self.operate("mul", count, literal(size))
        else:
            count = literal(int(count.name) * size)
        return self.emit(f"getelementptr i8, i8* {address}, {count}")

    def load(self, address: str, dtype: np.dtype, width: int = 1) -> Value:
        held, result = vector(_in_memory(dtype), width), Value("", kind_of(dtype), width)
        pointer = self.emit(f"bitcast i8* {address} to {held}*")
        name = self.emit(f"load {held}, {held}* {pointer}, align 1")
        if result.kind == "b":
            name = self.emit(f"icmp ne {held} {name}, zeroinitializer")
        elif held != result.type:
            widen = {"f": "fpext", "i": "sext", "u": "zext"}[dtype.kind]
            name = self.emit(f"{widen} {held} {name} to {result.type}")
        return result._replace(name=name)

    def store(self, address: str, value: Value) -> None:
        held, name = value.type, value.name
        if value.kind == "b":
            held = vector("i8", value.width)
            name = self.emit(f"zext {value} to {held}")
        pointer = self.emit(f"bitcast i8* {address} to {held}*")
        self.lines.append(f"store {held} {name}, {held}* {pointer}, align 1")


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
    library = "blas" if name in ("dgemm", "dtrmm") else "lapack"
    return _from_scipy(f"linalg.cython_{library}", name, r"void \(((char|int|\w+_d) \*(, )?)+\)")


def processor() -> tuple[str, str]:
    """This processor's name and features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


@functools.lru_cache(maxsize=256)
def assemble(text: str) -> tuple[int, Any]:
    """The address of the function in this text, and the engine that owns the memory there.

    The text holds no data or addresses, so equal graphs share their code.
    """
    context = llvm.create_context()
    module = llvm.parse_assembly(text, context)
    module.triple = llvm.get_process_triple()
    module.verify()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*processor(), opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address("evaluate"), engine
