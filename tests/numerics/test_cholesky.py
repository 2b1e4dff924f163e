"""The updated factorization against solving each subset anew."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_moms.numerics import cholesky


@numba.njit
def change(factor, values, coordinates):
    cholesky.follow(factor, values)
    evaluated = cholesky.evaluate_flips(factor, coordinates)
    for j in coordinates:
        precision, pull = cholesky.isolate(factor, j)
        cholesky.flip(factor, j, precision, pull, values, 0.0 if values[j] else pull / precision)
    return evaluated


@settings(max_examples=40)
@given(st.integers(3, 14), st.integers(0, 10_000))
def test_flips_keep_the_solution_and_are_evaluated_rightly(count, seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(count + 3, count))
    factor = cholesky.new_factor(count, count, 3)._replace(matrix=columns.T @ columns)
    factor.weight[:], factor.linear[:] = rng.choice([0, 1, 2], count), rng.normal(size=count)
    matrix = factor.matrix * np.outer(factor.weight, factor.weight) + 0.1 * np.eye(count)
    factor.diagonal[:], factor.slot[:-1] = np.diag(matrix), -1

    def solve(inside):
        block, values = matrix[np.ix_(inside, inside)], np.zeros(count)
        values[inside] = np.linalg.solve(block, factor.linear[inside])
        return values, np.array([values @ factor.linear, np.linalg.slogdet(block)[1]])

    for _ in range(10):
        inside = rng.random(count) < 0.5
        (values, before), chosen = solve(inside), rng.permutation(count)[: rng.integers(1, 4)]
        chosen = chosen[np.argsort(~inside[chosen])]
        evaluated = change(factor, values, chosen)
        inside[chosen] ^= True
        assert np.allclose(values, solve(inside)[0])
        assert np.allclose(evaluated, solve(inside)[1] - before)
