"""In random graphs, an element must change only the entries that are said to depend on it."""

import numpy as np
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_moms.backend.discrete.batching import batched, without_gates
from pymc_moms.backend.discrete.dependence import dependence
from pymc_moms.backend.discrete.terms import Terms, evaluate

Z, X = pt.tensor("z", dtype="int64", shape=(3, 3)), pt.tensor("x", shape=(3, 3))
ORDER, MASK = np.array([2, 0, 0]), np.array([True, False, True])
STEPS = [
    lambda a: a.T,
    lambda a: a[::-1],
    lambda a: a[:, ORDER],
    lambda a: pt.sin(a) + X,
    lambda a: a * Z[0],
    lambda a: a.sum(axis=1, keepdims=True) + X,
    lambda a: a.max(axis=0) + X,
    lambda a: a @ X,
    lambda a: X @ a,
    lambda a: (a @ X[0])[:, None] * X,
    lambda a: pt.cumsum(a, axis=1),
    lambda a: pt.special.softmax(a, axis=0),
    lambda a: pt.concatenate([a[1:], X[:1]]),
    lambda a: pt.stack([a[0, 1], X[0, 0], a[2, 2]]) + X,
    lambda a: pt.roll(a.ravel(), 2).reshape((3, 3)),
    lambda a: pt.set_subtensor(X[MASK], a[:2]),
    lambda a: pt.inc_subtensor(X[ORDER], a),
    lambda a: a[Z[:, 0]],
    lambda a: a[:, Z[1]],
    lambda a: a[np.arange(3)[:, None], Z],
    lambda a: a[Z[0, 0]] + X,
    lambda a: X[Z, Z.T] + a,
    lambda a: pt.set_subtensor(a[np.arange(3), Z[0]], 1.0),
    lambda a: pt.inc_subtensor(X[Z[:, 1]], a),
    lambda a: pt.diagonal(a) * X,
]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=3), st.integers(0, 100))
def test_no_dependence_is_missed_and_batches_agree(steps, seed):
    rng, graph = np.random.default_rng(seed), Z * X
    for step in steps:
        graph = step(graph)
    point = {Z: rng.integers(3, size=(3, 3)), X: rng.normal(size=(3, 3))}
    terms = Terms([graph], [Z], point)
    (links,) = dependence(terms, [Z])

    tables = (point[Z] + np.eye(9, dtype=int).reshape(9, 3, 3)) % 3
    each = np.array([evaluate([graph], point | {Z: table})[graph] for table in tables])
    changed = (each != evaluate([graph], point)[graph]).reshape(9, -1)
    assert not (changed & ~links.toarray().T).any()
    (together,) = without_gates(batched(terms.graphs, terms, {Z: tables}))
    np.testing.assert_allclose(evaluate([together], point)[together], each, atol=1e-12)
