"""Keeping a Cholesky factor from one call to the next, while its matrix's inputs stay the same.

The moves between models change a mean's coefficients, and not the covariance. No buffer is shared
or cleared, so a step that is skipped leaves its last result in place.
"""

from collections.abc import Sequence

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Write
from pymc_moms.backend.compiler.loops import needed, places_read

_SMALLEST = 12**2  # Entries of the matrix.
_RESET, _COMPARE, _REMEMBER = -4, -3, -2
"""Levels before that of any other step."""


def _sources(steps: Sequence[Write | Call]) -> dict[Write | Call, set[Buffer]]:
    """For each step, the caller's arrays on which the buffers that it writes depend or lie."""
    touched = {step: {place.buffer for place in places_read(step)} for step in steps}
    for step in steps:
        if isinstance(step, Write):
            touched[step].add(step.place.detail.buffer)
            touched[step] |= {step.unless_zero.detail.buffer} if step.unless_zero else set()
    found = {step: {x for x in touched[step] if x.slot is not None} for step in steps}
    count = -1
    while count < (count := sum(map(len, found.values()))):
        for step in steps:
            found[step].update(*(found[x] for buffer in touched[step] for x in buffer.steps))
    return found


def _has_changed(inputs: set[Buffer]) -> Node:
    """Whether this is the first call, or one of these arrays differs from the last call's."""
    changed, called = ir.scratch("i", ()), ir.scratch("i", ())
    verdict, before = ir.read(changed, 0, (), ()), ir.read(called, 0, (), ())
    changed.steps.append(Write(verdict, ir.constant(1, "i") - before, (), _RESET))
    called.steps.append(Write(before, ir.constant(1, "i"), (), _REMEMBER))
    for buffer in sorted(inputs, key=lambda each: each.slot or 0):
        shape = ir.trimmed((buffer.size,))
        now = ir.read(buffer, 0, (1,), (buffer.size,))
        # By their bits, so that 0 and −0 stay apart.
        now = ir.apply("bits", now, kind="i") if now.kind == "f" else ir.convert(now, "i")
        copy = ir.scratch("i", shape)
        last = ir.read(copy, 0, (1,), (buffer.size,))
        differs = ir.convert(ir.apply("ne", now, last), "i")
        changed.steps.append(Write(verdict, differs, shape, _COMPARE, "or"))
        copy.steps.append(Write(last, now, shape, _REMEMBER))
    return ir.convert(ir.read(changed, 0, (), ()), "b")


def _entries(call: Call) -> int:
    return max(place.buffer.size for place in call.arguments)


def skip_unchanged(results: Sequence[Buffer]) -> int:
    """Let the steps that depend on no more than a factorization does run only if that changes.

    Returns the number of entries in the matrices whose factors are kept.
    """
    steps = needed(results)
    calls = [step for step in steps if isinstance(step, Call) and step.name == "dpotrf"]
    calls = [call for call in calls if _entries(call) >= _SMALLEST]
    sources = _sources(steps) if calls else {}
    for call in sorted(calls, key=lambda each: len(sources[each])):
        if call.only_if is None:
            condition = _has_changed(sources[call])
            for step in steps:
                # A step without sources may be another program's too, so it is left as it is.
                if step.only_if is None and sources[step] and sources[step] <= sources[call]:
                    step.only_if = condition
    return sum(map(_entries, calls))
