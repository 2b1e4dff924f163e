"""The vectorized softplus and sigmoid against SciPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_expit

from pymc_moms.step.compiled import Compiled

EDGES = [0.0, 1e-300, 1e-17, 0.3466, 36.8, 707.9, 708.1, 750.0, 1e300, np.inf, np.nan]


@pytest.fixture(scope="module")
def compiled():
    x = pt.dmatrix()
    outputs = [pt.softplus(x), pt.sigmoid(x), pt.log(pt.sigmoid(x.T)), pt.sigmoid(-x[:, 0])]
    function = Compiled([x], outputs).function
    assert "Softplus" not in function.dprint(file="str")
    return function


def assert_agrees(function, values):
    x = np.array([values, np.negative(values)])
    with np.errstate(invalid="ignore"):
        expected = [-log_expit(-x), expit(x), log_expit(x.T), expit(-x[:, 0])]
    for result, truth in zip(function(x), expected):
        np.testing.assert_allclose(result, truth.ravel(), rtol=2e-15, atol=1e-307)


def test_the_whole_range(compiled):
    assert_agrees(compiled, [*EDGES, *np.geomspace(1e-6, 800, 20_001)])


@given(st.lists(st.floats(), min_size=1, max_size=40))
def test_any_numbers(compiled, values):
    assert_agrees(compiled, values)
