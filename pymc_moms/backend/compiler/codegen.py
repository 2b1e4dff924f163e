"""Loops as one LLVM function, vectorized here so that LLVM need not optimize it.

A loop takes `width` entries a turn. Where that does not divide the length, the last turn steps back
and overlaps the one before: it stores the same values again, and leaves the repeats out of sums. So
no loop reads past an end, and none needs a second body for the remainder.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pymc_moms.backend.compiler import ir, machine
from pymc_moms.backend.compiler.arrays import identity
from pymc_moms.backend.compiler.elementary import IN_LIBRARY, INLINE
from pymc_moms.backend.compiler.ir import Call, Node, Strided, Write
from pymc_moms.backend.compiler.loops import Loop
from pymc_moms.backend.compiler.machine import Builder, Value, literal, ramp

SCRATCH, DATA, FIRST_ARRAY = 1, 2, 3
"""Entries of the table of addresses. Entry 0 is the function's own."""
_LINE = 64
_MOST_IN_CACHE = 20_000
_WIDEST = 8
_FEWEST_FOR_RECIPROCAL = 3
_LARGE = 2.0**500


def aligned(size: int) -> np.ndarray:
    """Zeroed bytes that share no cache line with anything that another thread may write."""
    block = np.zeros(size + 2 * _LINE, np.uint8)
    return block[-block.ctypes.data % _LINE :][:size]


def _narrowest(data: np.ndarray) -> np.dtype:
    """A type that holds the data exactly. Dummies, counts and indices then take less bandwidth."""
    if data.dtype.kind == "f":
        exact = data.size > _MOST_IN_CACHE and np.array_equal(data, data.astype(np.float32))
        return np.dtype(np.float32 if exact else np.float64)
    if data.dtype.kind == "b":
        return data.dtype
    return np.dtype(np.int32 if -(2**31) <= data.min() <= data.max() < 2**31 else np.int64)


class Storage:
    """Where each buffer lies: in the caller's arrays, in a block of scratch, or in one of data."""

    def __init__(self) -> None:
        self.sizes = {SCRATCH: 0, DATA: 0}
        self._offsets: dict[ir.Buffer, int] = {}
        self._laid_out: dict[object, ir.Buffer] = {}

    def locate(self, buffer: ir.Buffer) -> tuple[int, int]:
        """An entry of the table, and a number of bytes from the address there."""
        if buffer.slot is not None:
            return buffer.slot, 0
        block = SCRATCH if buffer.data is None else DATA
        if buffer not in self._offsets:
            size = buffer.size * buffer.dtype.itemsize
            alignment = _LINE if size >= _LINE else 8
            self._offsets[buffer] = start = self.sizes[block] + -self.sizes[block] % alignment
            self.sizes[block] = start + size
        return block, self._offsets[buffer]

    def lay_out(self, node: Node, axis: int) -> Strided:
        """Known data with `axis` contiguous. A matrix and its transpose may share the copy."""
        data = node.detail
        axis = axis if data.ndim >= -axis else -1
        ordered = np.moveaxis(data, axis, -1).squeeze()
        key = (ordered.ctypes.data, ordered.shape, ordered.strides, ordered.dtype)
        if key not in self._laid_out:
            self._laid_out[key] = ir.Buffer(_narrowest(data), data.size, data=ordered)
        strides = tuple(s * (n > 1) for s, n in zip(ir.layout(data.shape, axis), data.shape))
        return Strided(self._laid_out[key], 0, strides)

    def pack(self) -> np.ndarray:
        """The block of constant data, once every buffer has been located."""
        block = aligned(self.sizes[DATA])
        for buffer, offset in self._offsets.items():
            if buffer.data is not None:
                np.ndarray(buffer.data.shape, buffer.dtype, block, offset)[...] = buffer.data
        return block


def _width(loop: Loop) -> int:
    """How many entries one turn of a loop takes."""
    length = loop.shape[loop.axis]
    calls = any(node.op == "call" and node.shape for node in loop.nodes())
    if loop.running or (calls and length < 64):
        return 1
    # Wider turns hide the latency of long formulas, and take longer to compile.
    widest = 4 if length < 64 or calls else _WIDEST
    return min(widest, 1 << (length.bit_length() - 1))


class _Function(Builder):
    """The LLVM function that is being written, with its buffers and its scalar values."""

    def __init__(self, storage: Storage) -> None:
        super().__init__()
        self.storage = storage
        self.numbers: dict[Node, Value] = {}
        """Expressions with one value. They are computed between loops, and stay in reach."""

    def address(self, place: Strided) -> str:
        slot, offset = self.storage.locate(place.buffer)
        entry = self.emit(f"getelementptr i8*, i8** %table, i64 {slot}")
        start = self.emit(f"load i8*, i8** {entry}, !invariant.load !{{}}")
        return self.offset(start, literal(offset + place.offset * place.buffer.dtype.itemsize), 1)

    def external(self, name: str, args: list[Value]) -> Value:
        """Call a function of the C library or SciPy on each lane of a vector."""
        symbol, extra = machine.scalar_function(name, len(args))
        lanes = zip(*map(self.lanes, args))
        calls = [self.call(symbol, "double", [*map(str, lane), *extra]) for lane in lanes]
        return self.pack([Value(result, "f") for result in calls])

    def borrowed(self, status: Strided, function: Strided, *rest: Strided | int) -> None:
        """Fill in the table of a function from `numba_ops`, call it and store its status."""
        table = self.address(Strided(ir.scratch("i", (1 + len(rest),)), 0, ()))
        for k, entry in enumerate(rest, 1):
            if isinstance(entry, Strided):
                value = Value(self.emit(f"ptrtoint i8* {self.address(entry)} to i64"), "i")
            else:
                value = literal(entry)
            self.store(self.offset(table, literal(k), 8), value)
        address = self.load(self.address(function), function.buffer.dtype)
        pointer = self.emit(f"inttoptr {address} to i64 (i8*)*")
        self.store(self.address(status), Value(self.emit(f"call i64 {pointer}(i8* {table})"), "i"))

    def compute(self, node: Node, args: list[Value]) -> Value:
        if node.op == "call" or node.op in INLINE:
            return self.external(node.detail or IN_LIBRARY.get(node.op, node.op), args)
        return self.operate(node.op, *args, kind=node.kind)

    def number(self, root: Node) -> Value:
        """Emit an expression that has one value, unless that has been done."""
        for node in ir.walk([root], self.numbers):
            args = [self.numbers[each] for each in node.args]
            if node.op == "constant":
                self.numbers[node] = literal(node.detail, node.kind)
            elif node.op in ("read", "gather"):
                address, dtype = self.address(node.detail), node.detail.buffer.dtype
                address = self.offset(address, args[0], dtype.itemsize) if args else address
                self.numbers[node] = self.load(address, dtype)
            else:
                self.numbers[node] = self.compute(node, args)
        return self.numbers[root]

    @contextlib.contextmanager
    def repeat(self, stop: Value, step: int = 1) -> Iterator[tuple[Value, str]]:
        """A loop that runs at least once. Gives its counter, and the block before it."""
        before, head = self.block, self.label()
        self.start(head, f"br label %{head}")
        counter = self.phi(literal(0), before)
        yield counter, before
        following = self.operate("add", counter, literal(step))
        self.close(counter, following)
        again, after = self.operate("lt", following, stop), self.label()
        self.start(after, f"br {again}, label %{head}, label %{after}")

    @contextlib.contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        inside, after = self.label(), f"{self.label()}.end"
        self.start(inside, f"br {condition}, label %{inside}, label %{after}")
        yield
        self.start(after, f"br label %{after}")

    def guarded(self, condition: Node | None) -> contextlib.AbstractContextManager[None]:
        """The block for a step, which runs always or `only_if` its condition holds."""
        return self.only_if(self.number(condition)) if condition else contextlib.nullcontext()


class _LoopNest:
    """Writes one `Loop`: plain loops over the other axes, around a vectorized one."""

    def __init__(self, function: _Function, loop: Loop) -> None:
        self.code, self.loop, self.width = function, loop, _width(loop)
        self.values: dict[Node, Value] = {}
        self.counters: dict[int, Value] = {}
        self.rows: dict[Node, tuple[str, int, np.dtype]] = {}
        """For each array in memory: where the inner loop starts, its stride, and the type."""
        self.divisors: Counter[Node] = Counter()

    def write(self) -> None:
        """Emit the scalar values, the outer loops, and then the vectorized loop."""
        code, loop, nodes = self.code, self.loop, self.loop.nodes()
        self.divisors.update(x.args[1] for x in nodes if (x.op, x.kind) == ("div", "f") and x.shape)
        for node in nodes:
            if not node.shape:
                code.number(node)
        with contextlib.ExitStack() as outer:
            outer.enter_context(code.guarded(loop.only_if))
            for axis in range(-len(loop.shape), 0):
                if axis != loop.axis and loop.shape[axis] > 1:
                    stop = literal(loop.shape[axis])
                    self.counters[axis] = outer.enter_context(code.repeat(stop))[0]
            leaves = [node for node in nodes if node.shape and not node.args]
            places = [step.place for step in loop.writes if not step.place.args]
            guard = [loop.unless_zero] if loop.unless_zero else []
            for node in (*leaves, *loop.reloaded.values(), *places, *guard):
                self.rows[node] = self._row(node)
            if loop.unless_zero is not None:
                address, _, dtype = self.rows[loop.unless_zero]
                nonzero = code.operate("ne", code.load(address, dtype), literal(0, "f"))
                outer.enter_context(code.only_if(nonzero))
            self._inner()

    def _row(self, node: Node) -> tuple[str, int, np.dtype]:
        loop = self.loop
        place = self.code.storage.lay_out(node, loop.axis) if node.op == "known" else node.detail
        address, dtype = self.code.address(place), place.buffer.dtype
        strides = ir.padded(place.strides, len(loop.shape), 0)
        for axis, counter in self.counters.items():
            address = self.code.offset(address, counter, strides[axis] * dtype.itemsize)
        return address, strides[loop.axis], dtype

    def _inner(self) -> None:
        """Emit the vectorized loop, and then fold each of its running totals into memory."""
        code, loop, width = self.code, self.loop, self.width
        length = loop.shape[loop.axis]
        sums = [step for step in loop.writes if step.combine and not step.place.args]
        totals = [step for step in sums if step.running or not self.rows[step.place][1]]
        results = {}
        with code.repeat(literal(length), width) as (counter, before):
            partial = {step: code.phi(self._identity(step), before) for step in totals}
            rescalings = {x: code.phi(self._identity(x), before) for x in totals if x.logarithms}
            self.start, fresh = counter, None
            if length % width:
                self.start = code.operate("min", counter, literal(length - width))
                repeats = code.splat(code.operate("sub", counter, self.start), width)
                fresh = code.operate("le", repeats, Value(ramp(width), "i", width))
            for step in loop.writes:
                value = self.value(step.value)
                if step.combine and fresh:
                    value = code.operate("select", fresh, value, self._identity(step))
                if step.logarithms:
                    results[step], count = self._multiply(partial[step], rescalings[step], value)
                    code.close(rescalings[step], count)
                    rescalings[step] = count
                elif step in partial:
                    results[step] = value = code.operate(step.combine or "", partial[step], value)
                if step not in partial or step.running:
                    self._store(step.place, value, None if step.running else step.combine)
            for step, value in results.items():
                code.close(partial[step], value)
        for step, value in results.items() if not loop.running else ():
            address, _, dtype = self.rows[step.place]
            if step.logarithms:
                logs = literal(math.log(_LARGE), "f", width), code.external("log1p", [value])
                value = code.operate("fma", rescalings[step], *logs)
            self._update(address, dtype, code.fold(step.combine or "", value), step.combine)

    def _multiply(self, excess: Value, rescalings: Value, value: Value) -> tuple[Value, Value]:
        """Multiply 1 + `excess` by 1 + `value`, counting the divisions by `_LARGE`."""
        operate = self.code.operate
        numbers = (0, 1, -1, _LARGE, 1 / _LARGE)
        zero, one, minus_one, large, small = (literal(x, "f", self.width) for x in numbers)
        excess = operate("fma", excess, operate("add", value, one), value)
        over = operate("lt", large, excess)
        excess = operate("select", over, operate("fma", excess, small, minus_one), excess)
        return excess, operate("add", rescalings, operate("select", over, one, zero))

    def _identity(self, step: Write) -> Value:
        kind = step.value.kind
        return literal(identity(step.combine or "", kind).detail, kind, self.width)

    def _addresses(self, node: Node) -> tuple[list[str], np.dtype]:
        """One address if the lanes are neighbours in memory, or else one for each."""
        code = self.code
        if node.op == "gather":
            start, dtype = code.address(node.detail), node.detail.buffer.dtype
            return [code.offset(start, i, dtype.itemsize) for i in self._lanes(node.args[0])], dtype
        _, stride, dtype = self.rows[node]
        return self._along_row(node, 1 if stride == 1 else self.width), dtype

    def _along_row(self, node: Node, count: int) -> list[str]:
        """The addresses of the first `count` lanes of a strided array in this turn."""
        address, stride, dtype = self.rows[node]
        first = self.code.offset(address, self.start, step := stride * dtype.itemsize)
        return [self.code.offset(first, literal(k), step) for k in range(count)]

    def _lanes(self, node: Node) -> list[Value]:
        node = self.loop.reloaded.get(node, node)
        if node not in self.rows:
            return self.code.lanes(self.value(node))
        # Loading indices one by one is quicker than taking a vector of them apart.
        return [self.code.load(x, self.rows[node][2]) for x in self._along_row(node, self.width)]

    def _load(self, node: Node) -> Value:
        code = self.code
        if not node.args and not self.rows[node][1]:
            address, _, dtype = self.rows[node]
            return code.splat(code.load(address, dtype), self.width)
        addresses, dtype = self._addresses(node)
        if len(addresses) == 1:
            return code.load(addresses[0], dtype, self.width)
        return code.pack([code.load(address, dtype) for address in addresses])

    def _update(self, address: str, dtype: np.dtype, value: Value, combine: str | None) -> None:
        if combine:
            value = self.code.operate(combine, self.code.load(address, dtype, value.width), value)
        self.code.store(address, value)

    def _store(self, place: Node, value: Value, combine: str | None) -> None:
        addresses, dtype = self._addresses(place)
        parts = [value] if len(addresses) == 1 else self.code.lanes(value)
        for address, part in zip(addresses, parts):
            self._update(address, dtype, part, combine)

    def value(self, root: Node) -> Value:
        """Emit an expression for the present turn of the inner loop."""
        pending = [root]
        while pending:
            node = pending[-1]
            if node in self.values:
                pending.pop()
                continue
            plain = node.shape and node.op != "gather" and node not in self.loop.reloaded
            if plain and (missing := [x for x in node.args if x not in self.values]):
                pending += missing[::-1]
            else:
                self.values[node] = self._compute(node)
        return self.values[root]

    def _shares_divisor(self, node: Node) -> bool:
        """Whether enough divisions share this one's divisor to multiply by its reciprocal."""
        many = node.op == "div" and self.divisors[node.args[1]] >= _FEWEST_FOR_RECIPROCAL
        return many and node is not 1 / node.args[1]

    def _compute(self, node: Node) -> Value:
        if node.op == "constant":
            return literal(node.detail, node.kind, self.width)
        if not node.shape:
            if node in self.code.numbers:
                return self.code.splat(self.code.numbers[node], self.width)
        elif node in self.loop.reloaded or node.op in ("known", "read", "gather"):
            return self._load(self.loop.reloaded.get(node, node))
        elif node.op in INLINE and self.width > 1:
            return self.value(INLINE[node.op](*node.args))
        elif self._shares_divisor(node):
            return self.code.operate("mul", self.value(node.args[0]), self.value(1 / node.args[1]))
        return self.code.compute(node, [self.value(each) for each in node.args])


def emit(steps: list[Loop | Call], failed: Node, storage: Storage) -> str:
    """The text of a function of the table of addresses. It returns 0 if `failed`, or else 1."""
    code = _Function(storage)
    for step in steps:
        if isinstance(step, Loop):
            _LoopNest(code, step).write()
            continue
        with code.guarded(step.only_if):
            if step.name is None:
                code.borrowed(*step.arguments)
            else:
                arguments = [f"i8* {code.address(place)}" for place in step.arguments]
                code.call(machine.routine(step.name), "void", arguments)
    code.lines.append(f"ret {code.operate('select', code.number(failed), literal(0), literal(1))}")
    head = "define i64 @evaluate(i8** %table) nounwind {"
    return "\n".join([head, *code.lines, "}", *code.declarations.values()])
