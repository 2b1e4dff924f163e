"""The short cuts through numba's front end change no result."""

import gc

import numba
import numpy as np

from pymc_moms.numerics.jit import kernel


def shuffle(cube, counts, flags, i, j):
    cube[i, j, -1] += cube[-1, 0, i] + counts[j]
    counts[i] = 7.9
    flags[j] = counts[-2]
    cube[i][0, j] = flags[i] + cube.T[0, j, i] + counts[::2][i] + counts[np.uint8(1)]


def test_elements_are_read_and_written_as_in_numpy():
    usual, compiled = numba.types.Function.get_call_type, kernel(shuffle)
    call = numba.njit(lambda cube, counts, flags, i, j: compiled(cube, counts, flags, i, j))
    for i in range(-2, 2):
        for j in range(-3, 3):
            start = np.arange(24.0).reshape(2, 3, 4), np.arange(4, dtype=np.int16), np.ones(3) > 1
            ours, theirs = ([each.copy() for each in start] for _ in range(2))
            call(*ours, i, j)
            shuffle(*theirs, i, j)
            np.testing.assert_equal(ours, theirs)
    assert numba.types.Function.get_call_type is usual and gc.isenabled()
