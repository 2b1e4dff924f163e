"""Savings from repeated values in the data, and from outputs that the caller does not want."""

from collections.abc import Sequence

import numpy as np

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.ir import Buffer, Node, Write
from pymc_moms.backend.compiler.loops import needed, places_read

_FEWEST_ROWS, _FEWEST_COLUMNS, _REPEATS = 32, 13, 8


def call_once_for_each_value(name: str, *args: Node) -> Node:
    """Call a library function. In ``gammaln(counts + alpha)``, equal counts share one call."""
    whole = ir.apply("call", *args, detail=name)
    parts = [each for each in ir.walk([whole]) if each.shape]
    leaves = [each for each in parts if each.op in ("known", "read", "gather")]
    if len(leaves) != 1 or leaves[0].op != "known" or leaves[0].detail.size < _FEWEST_ROWS:
        return whole
    data = leaves[0].detail
    # By their bits, so that 0 and −0 stay apart.
    _, first, which = np.unique(
        np.ascontiguousarray(data).view(f"u{data.itemsize}"), return_index=True, return_inverse=True
    )
    if not 1 < len(first) <= data.size // 2:
        return whole
    shorter = {leaves[0]: ir.known(data.ravel()[first])}
    for part in parts:
        if part not in shorter:
            shorter[part] = ir.rebuilt(part, [shorter.get(each, each) for each in part.args])
    if shorter[whole].shape != (len(first),):
        return whole
    return ir.gather(ir.stored(shorter[whole]).detail.buffer, ir.known(which.reshape(data.shape)))


def distinct_rows(data: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """If a finite matrix has few distinct rows: these, and which of them each row is."""
    if len(data) < _FEWEST_ROWS * _REPEATS or data.shape[1] < 4:
        return None
    fingerprints = np.zeros(len(data))
    for k, column in enumerate(data.T):
        fingerprints += np.sin(k + 1) * column
    _, first, which = np.unique(fingerprints, return_index=True, return_inverse=True)
    few = 1 < len(first) <= len(data) // _REPEATS
    return (data[first], which) if few and np.array_equal(data[first][which], data) else None


def skip_unwanted(result: Buffer, wanted: Buffer, results: Sequence[Buffer]) -> None:
    """Where `wanted` is 0, leave out the sums that serve only that entry of `result`.

    In a regression's gradient, these are the columns of the excluded coefficients.
    """
    size = result.size
    if size < _FEWEST_COLUMNS or len(result.steps) != 1:
        return
    (output,) = result.steps
    if not isinstance(output, Write) or output.place.detail[1:] != (0, (1,)):
        return
    elsewhere = {
        place.buffer
        for step in needed(results)
        if step is not output
        for place in places_read(step)
    }
    own = places_read(output)
    for buffer in {place.buffer for place in own} - elsewhere:
        if any(place[1:] != (0, (1,)) for place in own if place.buffer is buffer):
            continue
        for step in buffer.steps:
            if isinstance(step, Write) and _sums_rows(step, size):
                step.axis, step.unless_zero = -1, ir.read(wanted, 0, (1, 0), (size, 1))


def _sums_rows(step: Write, rows: int) -> bool:
    """Whether a write accumulates the sum of each row of a matrix with this many rows."""
    if step.running or step.combine != "add":
        return False
    by_row = step.place.op == "read" and step.place.detail[1:] == (0, (1, 0))
    return by_row and len(step.shape) == 2 and step.shape[0] == rows
