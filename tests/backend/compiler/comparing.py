"""The back end beside PyTensor's own evaluation, in Python."""

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode

from pymc_moms.backend.compiler.function import Compiled

AS_WRITTEN = Mode("py", None)
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")


def reference(inputs, outputs, mode=REWRITTEN):
    with pytensor.config.change_flags(cxx=""):  # Inner graphs would be compiled to C.
        function = pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore")
    return np.errstate(all="ignore")(function.__call__)


def evaluate(compiled, values, sizes):
    """The results, or None if the call failed. Nothing beside the outputs may be written."""
    rooms = [np.full(size + 32, 7.25) for size in sizes]
    buffers = {variable: np.array(value, order="C") for variable, value in values.items()}
    bound = compiled.bind(buffers, [room[16:-16] for room in rooms])
    worked = bound()
    first = [room.copy() for room in rooms]
    assert bound() == worked
    for room, before in zip(rooms, first):
        np.testing.assert_array_equal(room, before)
        assert (room[:16] == 7.25).all() and (room[-16:] == 7.25).all()
    return [room[16:-16] for room in rooms] if worked else None


def assert_agrees(outputs, *points, mode=REWRITTEN, rtol=1e-11, atol=1e-11, native=True):
    inputs = list(points[0])
    compiled, function = Compiled(inputs, outputs), reference(inputs, outputs, mode)
    for point in points:
        expected = function(*point.values())
        results = evaluate(compiled, point, [np.size(each) for each in expected])
        assert (compiled.fallback_reason is None) == native, compiled.fallback_reason
        for result, truth in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, np.ravel(truth).astype(float), rtol, atol)
    return compiled
