"""LLVM's instructions as text, on numbers and on vectors of them."""

import struct
from typing import NamedTuple

import numpy as np

from pymc_moms.backend.compiler.ir import kind_of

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
        result = Value("", kind or ("b" if op in ("lt", "le", "eq", "ne") else a.kind), a.width)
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
