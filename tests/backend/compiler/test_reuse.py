"""A Cholesky factor that is kept between calls never outlives its inputs."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_moms.backend.compiler.function import Compiled
from tests.backend.compiler.comparing import assert_agrees

ROWS = 20
_rng = np.random.default_rng(0)
DISTANCES = abs(np.subtract.outer(*[_rng.uniform(0, 10, ROWS)] * 2))


def test_any_order_of_changes_gives_the_values_of_a_first_call():
    rates, noise, power, y = pt.vector(shape=(2,)), pt.scalar(), pt.lscalar(), pt.vector()
    smooth = pt.exp(-rates[0] * DISTANCES) * rates[1] + np.eye(ROWS)
    factors = [pt.linalg.cholesky(x) for x in (smooth, smooth + noise**power * np.eye(ROWS))]
    solved = [pt.linalg.solve_triangular(each, y, lower=True) for each in factors]
    outputs = [solved[0] * noise, solved[1], factors[0].diagonal()]
    start = {rates: np.zeros(2), noise: np.zeros(()), power: np.zeros((), int), y: np.zeros(ROWS)}
    # The second program shares expressions of the data with the first.
    for compiled in [Compiled(list(start), outputs) for _ in range(2)]:
        point, rng = {v: x.copy() for v, x in start.items()}, np.random.default_rng(1)
        kept, fresh = np.zeros((2, 3, ROWS))
        function, failures = compiled.bind(point, list(kept)), 0
        for changing in rng.integers(4, size=60):
            assert function() and compiled.bind(point, list(fresh))()
            np.testing.assert_array_equal(kept, fresh)
            failures += np.isnan(kept).any()
            values = list(point.values())[changing]
            values.flat[rng.integers(values.size)] = rng.uniform(-1, 3)
        assert 0 < failures < 50
        (program,) = compiled._programs.values()
        lines = program.text.splitlines()
        calls = [k for k, line in enumerate(lines) if line.startswith("call") and "dpotrf" in line]
        branches = [[x for x in lines[:k] if x.startswith("br")][-1] for k in calls]
        assert len(calls) == 2 and all(each.endswith(".end") for each in branches)


@pytest.mark.parametrize(("order", "lower"), [(1, True), (16, False), (37, True), (150, False)])
def test_the_inverse_from_a_factor(order, lower):
    factor, rng = pt.matrix(), np.random.default_rng(order)
    inverse = pt.linalg.cho_solve((factor, lower), np.eye(order))
    assert_agrees([inverse], {factor: rng.normal(size=(order, order)) + order * np.eye(order)})
