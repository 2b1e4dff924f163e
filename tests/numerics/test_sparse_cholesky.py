"""The sparse factor against numpy's dense one."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pymc_moms.numerics import sparse_cholesky as cholesky


@numba.njit
def apply_all(factor, vectors):
    cholesky.factorize(factor)
    cholesky.solve(factor, vectors[0])
    cholesky.solve_transposed(factor, vectors[1])
    cholesky.multiply_transposed(factor, vectors[2])


@settings(max_examples=30)
@given(st.integers(1, 25), st.floats(0, 0.5), st.integers(0, 1000))
def test_solves_and_products(size, density, seed):
    rng = np.random.default_rng(seed)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = links @ links.T + np.eye(size)
    order = cholesky.minimum_degree_order(sparse.csc_array(matrix))
    matrix = matrix[np.ix_(order, order)]
    factor, entries = (
        cholesky.new_sparse_factor(sparse.csc_array(matrix)),
        np.tril(matrix).nonzero(),
    )
    factor.values[cholesky.slots_of(factor, *entries)] = matrix[entries]
    vectors, root = np.tile(vector := rng.normal(size=size), (3, 1)), np.linalg.cholesky(matrix)
    apply_all(factor, vectors)
    truth = np.linalg.solve(root, vector), np.linalg.solve(root.T, vector), root.T @ vector
    np.testing.assert_allclose(vectors, truth, atol=1e-10)


def test_a_walk_with_an_intercept_does_not_fill_in():
    pattern = np.eye(100) + np.eye(100, k=1) + np.eye(100, k=-1)
    pattern[0] = pattern[:, 0] = 1
    order = cholesky.minimum_degree_order(sparse.csc_array(pattern))
    factor = cholesky.new_sparse_factor(sparse.csc_array(pattern[np.ix_(order, order)]))
    assert len(factor.values) <= 300
