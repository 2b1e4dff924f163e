import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_moms.numerics.lanes import LANES, any_lane, exp, lanes, new_lanes, total, where


@numba.njit
def compute(rows):
    row = lanes(rows)
    x = row[0]
    row[1], row[2] = exp(x), where(x > -3, 1 - x / 2, x * (x <= -9))
    return total(x), any_lane(x >= 5)


@given(st.lists(st.floats(-800, 699) | st.floats(-10, 6), min_size=LANES, max_size=LANES))
def test_lanes_agree_with_numpy(values):
    rows, x = new_lanes(3), np.array(values)
    rows[0] = x
    summed, large = compute(rows)
    np.testing.assert_allclose(rows[1], np.exp(x) * (x > -700), rtol=1e-15)
    np.testing.assert_array_equal(rows[2], np.where(x > -3, 1 - x / 2, x * (x <= -9)))
    np.testing.assert_allclose(summed, x.sum(), atol=1e-10)
    assert large == (x >= 5).any()


def test_the_exponential_of_no_weight_is_zero():
    rows = new_lanes(3)
    rows[0, :2] = -np.inf, np.nan
    compute(rows)
    assert rows[1, :3].tolist() == [0, 0, 1]
