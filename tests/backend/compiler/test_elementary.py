"""The vectorized functions against the C library's and SciPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_expit

from pymc_moms.backend.compiler import machine
from pymc_moms.backend.compiler.function import Compiled
from tests.backend.compiler.comparing import evaluate

EDGES = [0, 5e-324, 2e-308, 1e-300, 1e-17, 0.3466, 0.5**0.5, 1 - 1e-16, 1, 1 + 3e-16, 2**0.5, 36.8]
EDGES += [707.9, 708.1, 709.7, 709.8, 745, 750, 1e300, 1.7e308, np.inf, np.nan]
FUNCTIONS = [
    (pt.exp, np.exp),
    (pt.expm1, np.expm1),
    (pt.log, np.log),
    (pt.log1p, np.log1p),
    (pt.tanh, np.tanh),
    (pt.sigmoid, expit),
    (pt.softplus, lambda x: -log_expit(-x)),
    (lambda x: pt.log(pt.sigmoid(x)), log_expit),
    (pt.log1mexp, lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))),
]


@pytest.fixture(scope="module")
def compiled():
    x = pt.dvector()
    return Compiled([x], [function(x) for function, _ in FUNCTIONS])


def assert_agrees(compiled, values):
    x = np.append(values, np.negative(values))
    results = evaluate(compiled, {compiled.inputs[0]: x}, [len(x)] * len(FUNCTIONS))
    for result, (_, truth) in zip(results, FUNCTIONS):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(result, truth(x), rtol=1e-15, atol=3e-308)
    assert compiled.fallback_reason is None


def test_the_whole_range(compiled):
    wide, near = np.geomspace(1e-320, 1e308, 20_001), np.geomspace(1e-6, 800, 50_001)
    assert_agrees(compiled, [*EDGES, *wide, *near, *np.linspace(0.5, 2, 5_001)])


def test_a_processor_without_extensions(compiled, monkeypatch):
    monkeypatch.setattr(machine, "processor", lambda: ("", ""))
    assert_agrees(compiled, [*EDGES, *np.geomspace(1e-6, 800, 1_234)])


@given(st.lists(st.floats(), min_size=9, max_size=9))
def test_any_numbers(compiled, values):
    assert_agrees(compiled, values)
