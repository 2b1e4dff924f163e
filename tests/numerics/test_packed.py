"""A packed tuple reads in compiled code as the tuple itself does."""

import copy
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_moms.numerics.packed import Packed


class Inner(NamedTuple):
    cube: np.ndarray
    flags: np.ndarray


class Outer(NamedTuple):
    on: bool
    inner: Inner
    count: int
    weight: float


@numba.njit
def read(outer):
    cube, flags = outer.inner
    total = 0.0
    for i in range(len(cube)):
        for j in range(cube.shape[2]):
            total += flags[i] * (j + 1) * cube[i, -1][j]
    return outer.on, outer.count, outer.weight, cube.shape, cube.strides, cube.size, total


def example(shape=(2, 3, 4), on=True, count=1, weight=0.5):
    rng = np.random.default_rng(0)
    return Outer(on, Inner(rng.random(shape), rng.random(shape[0]) < 0.7), count, weight)


@given(
    st.tuples(*[st.integers(1, 4)] * 3),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(allow_nan=False),
)
def test_every_field_is_read_as_it_was_given(shape, on, count, weight):
    outer = example(shape, on, count, weight)
    expected = read.py_func(outer)
    assert read(Packed(outer)) == read(Packed(outer, like=Packed(example()))) == expected


def test_the_arrays_are_shared_but_those_of_a_copy_are_its_own():
    packed = Packed(outer := example())
    other, before = copy.deepcopy(packed), read(packed)
    outer.inner.cube[:] = 0
    assert (read(packed)[-1], read(other)) == (0, before)


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="C-contiguous"):
        Packed(Inner(np.zeros((2, 2, 4))[..., ::2], np.zeros(2, bool)))
