"""Operations without a rule of their own, graphs that are wrong, and data that change."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.signal import convolve1d

from pymc_moms.backend.compiler.function import Compiled
from tests.backend.compiler.comparing import assert_agrees, evaluate

rng = np.random.default_rng(0)
x, index = pt.dvector("x"), pt.lvector("index")
POINTS = [{x: rng.uniform(0.2, 2, 6)} for _ in range(2)]
MATRIX = rng.normal(size=(6, 6))


def with_gradient(graph):
    total = pt.sin(graph).sum()
    return [graph, pytensor.grad(total, x)]


def carried_over():
    return pytensor.scan(
        lambda now, stock, keep: now + keep * pt.tanh(stock),
        sequences=[pt.exp(x)],
        outputs_info=[pt.zeros((), "float64")],
        non_sequences=[x[0]],
        return_updates=False,
    )


BORROWED = {
    "scan": lambda: with_gradient(carried_over()),
    "solve": lambda: with_gradient(pt.linalg.solve(MATRIX * x + 3 * np.eye(6), x)),
    "determinant": lambda: with_gradient(pt.linalg.det(MATRIX + pt.diag(x))),
    "incomplete gamma": lambda: with_gradient(pt.gammainc(x, x[::-1])),
    "sort": lambda: with_gradient(pt.sort(x) * np.arange(6)),
    "many factors": lambda: [pt.linalg.cholesky(pt.tile(x, 3)[:, None, None] * np.eye(2) + 1)],
}


def test_an_operation_without_a_rule_is_borrowed():
    assert_agrees([pt.exp(x)[pt.argmax(x)] + x], *POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", BORROWED)
def test_borrowed_operations(name):
    compiled = assert_agrees(BORROWED[name](), *POINTS, rtol=1e-8, atol=1e-9)
    sizes = next(iter(compiled._programs))[1]
    copy = cloudpickle.loads(cloudpickle.dumps(compiled))
    results = [evaluate(c, {c.inputs[0]: POINTS[0][x]}, sizes) for c in (compiled, copy)]
    np.testing.assert_array_equal(*map(np.concatenate, results))


@pytest.mark.slow
@pytest.mark.parametrize(
    "graph",
    [x[x > 1].sum(), pytensor.ifelse(x[0] > 1, x.sum(), x.max())],
    ids=["mask", "lazy choice"],
)
def test_a_graph_that_changes_shape_or_branches_goes_through_numba(graph):
    assert assert_agrees([graph], *POINTS, native=False).obstacle is None


class Twice(Op):
    def make_node(self, vector):
        return Apply(self, [vector], [vector.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]


@pytest.mark.slow
def test_an_operation_in_python_stays_there():
    assert "Twice" in assert_agrees([Twice()(x) + 1], *POINTS, native=False).obstacle


class Reciprocal(Twice):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.linalg.inv(np.diag(inputs[0])).diagonal().copy()


@pytest.mark.slow
def test_a_singular_matrix_in_python_fails_only_that_call():
    values, result = np.zeros(6), np.zeros(6)
    bound = Compiled([x], [Reciprocal()(x)]).bind({x: values}, [result])
    assert not bound()
    values[:] = 4
    assert bound() and (result == 0.25).all()


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_convolutions(mode):
    signals = rng.normal(size=(3, 21)) * x[:3, None]
    batched = convolve1d(signals, pt.stack([x, x**2, -x]), mode)
    graphs = [*with_gradient(batched), *with_gradient(convolve1d(x, signals[0], mode))]
    # With lengths unknown, the gradient's kind of convolution is an array.
    data = pytensor.shared(rng.normal(size=(2, 30)))
    graphs += with_gradient(convolve1d(data, x.reshape((data.shape[0], -1)), mode))
    (program,) = assert_agrees(graphs, *POINTS)._programs.values()
    assert not program.borrowed


def test_the_gradient_of_a_product_with_zeros():
    points = [{x: np.array([0.5, 0, 2, 3, a, b])} for a, b in ((1, 2), (0, 1), (0, 0))]
    assert_agrees(with_gradient(x.reshape((3, 2)).prod(axis=1)), *points, *POINTS)


@pytest.mark.parametrize("wrong", [6, -7, 2**62, -(2**63)])
def test_a_computed_index_out_of_range_fails_the_call(wrong):
    compiled = Compiled([x, index], [x[index], pt.zeros(6)[index].inc(x[:3])])
    assert evaluate(compiled, {x: np.ones(6), index: [0, -6, 5]}, [3, 6]) is not None
    assert evaluate(compiled, {x: np.ones(6), index: [0, wrong, 5]}, [3, 6]) is None


@pytest.mark.slow
@pytest.mark.parametrize("around", [pt.sort, lambda x: x[x > -1]], ids=["borrowed", "numba"])
@pytest.mark.parametrize("add", [False, True])
def test_an_index_out_of_range_is_caught_on_every_route(around, add):
    rows = pytensor.shared(np.array([0, 10**9] * 5))
    compiled = Compiled([x], [(around(x)[rows].inc(1) if add else around(x)[rows]).sum()])
    with pytest.raises(IndexError):
        evaluate(compiled, POINTS[0], [1])


@pytest.mark.slow
@pytest.mark.parametrize("add", [False, True])
def test_numba_checks_a_computed_index(add):
    kept = pt.stack([x, x])[:, x > -1]
    compiled = Compiled([x, index], [(kept[:, index].inc(1) if add else kept[:, index]).sum()])
    rows, result = np.array([0, 0, 0]), np.zeros(1)
    bound = compiled.bind({x: np.ones(6), index: rows}, [result])
    for rows[1], works in ((5, True), (-6, True), (6, False), (-(10**9), False)):
        assert bound() == works
    assert compiled.fallback_reason is not None and compiled.obstacle is None


def test_new_data_are_followed_and_checked():
    rows, weights = pytensor.shared(np.arange(4)), pytensor.shared(np.ones(4))
    compiled, values = Compiled([x], [x[rows] * pt.exp(weights)]), POINTS[0]
    for count in (4, 4, 1, 300, 0):
        rows.set_value(rng.integers(6, size=count))
        weights.set_value(rng.normal(size=count))
        expected = values[x][rows.get_value()] * np.exp(weights.get_value())
        np.testing.assert_allclose(evaluate(compiled, values, [count])[0], expected)
    rows.set_value(np.array([0, 6]))
    weights.set_value(np.ones(2))
    with pytest.raises(IndexError, match="6"):
        evaluate(compiled, values, [2])
    rows.set_value(np.array([0, 1, 2]))
    with pytest.raises(ValueError, match="broadcast"):
        evaluate(compiled, values, [3])
    assert compiled.fallback_reason is None


def test_threads_share_a_program_and_nothing_else():
    design = rng.normal(size=(3000, 6))
    compiled = Compiled([x], with_gradient(pt.special.softmax(design @ x, axis=0) * 3000)[1:])

    def run(seed):
        point, result = np.random.default_rng(seed).normal(size=6), np.zeros(6)
        bound = compiled.bind({x: point}, [result])
        return [bound() and result.tobytes() for _ in range(100)]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == list(map(run, range(4)))
