"""Label switching, sign flips and angles: the group that is found, and its fundamental domain."""

from itertools import permutations, product
from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax, logsumexp

from pymc_moms.evidence.marginal.symmetry import Block, find_symmetry

DATA = np.random.default_rng(0).normal(0.5, 2, size=(12, 5))
Y = DATA[:, 0]


class Model:
    """A density of named variables, each given as (kind, shape), and draws from one mode."""

    def __init__(self, logp, labels=2, **variables):
        self.logp, self.labels, self.blocks, self.size = logp, labels, {}, 0
        self.calls = []
        for name, (kind, shape) in variables.items():
            count = int(np.prod(shape))
            self.blocks[name] = Block(self.size + np.arange(count).reshape(shape), kind)
            self.size += count

    def __call__(self, points):
        self.calls.append(len(points))
        blocks = self.blocks.items()
        return np.array([self.logp(**{n: x[b.positions] for n, b in blocks}) for x in points])

    def points(self, count, seed=1, spread=0.02, centre=1.0):
        rng = np.random.default_rng(seed)
        points = centre * rng.normal(size=self.size) + spread * rng.normal(size=(count, self.size))
        for positions, kind in self.blocks.values():
            if kind == "discrete":
                points[:, positions] = rng.integers(self.labels, size=(count, *positions.shape))
        return points

    def symmetry(self, draws=None):
        draws = self.points(200) if draws is None else draws
        return find_symmetry(list(self.blocks.values()), draws, self)


def normal(*values):
    return -sum(np.sum(np.square(each)) for each in values) / 2


def log_weights(w):
    return log_softmax(np.concatenate([w, -w.sum(-1, keepdims=True)], -1), -1)


def binary(w):
    return -np.logaddexp(0, np.array([w, -w]))


def zero_sum(x):
    n = len(x) + 1
    return np.append(x, x.sum() / (n + n**0.5) - x.sum() / n**0.5) - x.sum() / (n + n**0.5)


def mixed(log_w, mu, s=0.0, y=Y):
    terms = log_w - s - ((y[:, None] - mu) / np.exp(s)) ** 2 / 2
    return np.logaddexp.reduce(terms, axis=1).sum() + log_w.sum() + normal(mu, s)


def mixture(k, prior=0.0, dtype=float):
    def logp(w, mu, s):
        w, mu, s, y = (each.astype(dtype) for each in (w, mu, s, Y))
        return mixed(log_weights(w), mu, s, y) + np.sum(prior * mu, dtype=dtype)

    return Model(logp, w=("simplex", (k - 1,)), mu=("real", (k,)), s=("elementwise", (k,)))


def allocated(log_w, mu, z):
    z = z.astype(int)
    return log_w[z].sum() + normal(Y - mu[z], mu)


def hidden_markov(moves, mu):
    state = np.zeros(len(mu))
    for y in Y:
        state = np.logaddexp.reduce(state[:, None] + log_weights(moves)) - (y - mu) ** 2 / 2
    return np.logaddexp.reduce(state) + log_weights(moves).sum() + normal(mu)


def triangular(packed):
    loadings = np.zeros((5, 3))
    loadings[np.tril_indices(5, 0, 3)] = packed
    return loadings


def covariance_model(packed):
    covariance = triangular(packed) @ triangular(packed).T + np.eye(5)
    quadratic = np.trace(DATA @ np.linalg.solve(covariance, DATA.T))
    return normal(packed) - 6 * np.linalg.slogdet(covariance)[1] - quadratic / 2


def two_way(rows, columns, mu):
    cells = log_weights(rows)[:, None] + log_weights(columns)
    first = mixed(log_weights(rows), (np.exp(log_weights(columns)) * mu).sum(1), y=DATA[:, 1])
    return mixed(cells.ravel(), mu.ravel()) + first


def real(*shape):
    return "real", shape


def simplex(*shape):
    return "simplex", shape


SCALE, LABELS = ("elementwise", ()), ("discrete", (12,))
CASES = {
    **{f"mixture of {k}": (mixture(k), factorial(k)) for k in (2, 3, 5, 20)},
    "single precision": (mixture(3, dtype=np.float32), 6),
    "nearly equal priors": (mixture(3, prior=1e-6 * np.arange(3)), 1),
    "unequal priors in single precision": (mixture(3, 0.01 * np.arange(3), np.float32), 1),
    "first class apart": (mixture(4, prior=np.array([1, 0, 0, 0])), 6),
    "two pairs of classes": (mixture(4, prior=np.array([1, 1, 0, 0])), 4),
    "ordered means": (
        Model(
            lambda w, mu: mixed(log_weights(w), np.cumsum([mu[0], *np.exp(mu[1:])])),
            w=simplex(2),
            mu=("other", (3,)),
        ),
        1,
    ),
    "scalar weight": (Model(lambda w, mu: mixed(binary(w), mu), w=SCALE, mu=real(2)), 2),
    "separate scalars": (
        Model(
            lambda w, a, b, s, t: mixed(binary(w), np.array([a, b]), np.array([s, t])),
            **{"w": SCALE, "a": real(), "b": real(), "s": SCALE, "t": SCALE},
        ),
        2,
    ),
    "allocations": (
        Model(
            lambda w, mu, z: allocated(log_weights(w), mu, z), 3, w=simplex(2), mu=real(3), z=LABELS
        ),
        6,
    ),
    "allocations to scalars": (
        Model(
            lambda w, a, b, z: allocated(binary(w), np.array([a, b]), z),
            **{"w": SCALE, "a": real(), "b": real(), "z": LABELS},
        ),
        2,
    ),
    "another axis of that length": (
        Model(
            lambda w, mu, b: mixed(log_weights(w), mu.sum(0) + mu[0], y=Y - DATA[:, 1:4] @ b),
            **{"w": simplex(2), "mu": real(3, 3), "b": real(3)},
        ),
        6,
    ),
    "zero-sum means": (
        Model(
            lambda w, mu: mixed(log_weights(w), zero_sum(mu)), w=simplex(2), mu=("zerosum", (2,))
        ),
        6,
    ),
    "hidden Markov": (Model(hidden_markov, moves=simplex(3, 2), mu=real(3)), 6),
    "two mixtures": (
        Model(
            lambda v, w, a, b: mixed(log_weights(v), a) + mixed(log_weights(w), b, y=DATA[:, 1]),
            **{"v": simplex(2), "w": simplex(2), "a": real(3), "b": real(3)},
        ),
        36,
    ),
    "rows and columns": (Model(two_way, rows=simplex(2), columns=simplex(1), mu=real(3, 2)), 12),
    "angles": (
        Model(
            lambda w, mu: logsumexp(log_weights(w) + np.cos(Y[:, None] - mu), axis=1).sum(),
            **{"w": simplex(2), "mu": ("circular", (3,))},
        ),
        6,
    ),
    "one factor": (
        Model(lambda a, f: normal(DATA - np.outer(f, a), a, f), a=real(5), f=real(12)),
        2,
    ),
    "squares": (Model(lambda x: normal(x**2 - DATA[0]), x=real(5)), 32),
    **{
        f"{k} factors": (
            Model(lambda a, f: normal(DATA - f @ a.T, a, f), a=real(5, k), f=real(12, k)),
            2**k * factorial(k),
        )
        for k in (2, 3)
    },
    "triangular loadings": (
        Model(lambda a, f: normal(DATA - f @ triangular(a).T, a, f), a=real(12), f=real(12, 3)),
        8,
    ),
    "triangular loadings without scores": (Model(covariance_model, packed=real(12)), 8),
    "no density at the origin": (
        Model(
            lambda w, mu: mixed(log_weights(w), mu) + np.log(np.ptp(mu)), w=simplex(2), mu=real(3)
        ),
        6,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_group_has_its_order_and_folding_keeps_the_density(name):
    model, order = CASES[name]
    symmetry = model.symmetry()
    assert symmetry.log_order == pytest.approx(np.log(float(order)))
    assert symmetry.trivial == (order == 1)
    points = model.points(30, spread=1.0, centre=0)
    folded = symmetry.fold(points)
    np.testing.assert_allclose(model(folded), model(points), 1e-5 if "single" in name else 1e-10)
    assert symmetry.contains(folded).all()
    np.testing.assert_allclose(symmetry.fold(folded), folded, atol=1e-12)


@pytest.mark.parametrize("name", [name for name, (_, order) in CASES.items() if 1 < order < 200])
def test_the_domain_holds_its_share_of_a_symmetric_distribution(name):
    model, order = CASES[name]
    count = 20_000
    points, rng = model.points(count, spread=1.0, centre=0), np.random.default_rng(2)
    turns = 1
    for positions, kind in model.blocks.values():
        if kind == "simplex":
            full = rng.normal(size=(count, *positions.shape[:-1], positions.shape[-1] + 1))
            points[:, positions] = (full - full.mean(-1, keepdims=True))[..., :-1]
        elif kind == "circular":
            points[:, positions] = rng.uniform(-2 * np.pi, 2 * np.pi, (count, positions.size))
            turns = 2**positions.size
        elif kind == "discrete":
            points[:, positions] = -7
    share = 1 / order / turns
    assert abs(model.symmetry().contains(points).mean() - share) < 4 * np.sqrt(share / count)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_all_images_of_a_point_fold_to_the_one_that_is_inside(seed):
    model, _ = CASES["3 factors"]
    symmetry = model.symmetry(model.points(50, seed))
    point = model.points(1, seed + 1).reshape(-1, 3)
    elements = product(permutations(range(3)), product([1, -1], repeat=3))
    images = np.array([(point[:, order] * signs).ravel() for order, signs in elements])
    (inside,) = images[symmetry.contains(images)]
    assert (symmetry.fold(images) == inside).all()


MEANS = Model(lambda mu: mixed(np.zeros(4), mu), mu=real(4))


@pytest.mark.parametrize("run", [1, 250])
def test_draws_in_different_labellings_fold_into_one_mode(run):
    rng = np.random.default_rng(3)
    draws = rng.normal([-3, 0, 3, 6], 0.2, size=(1000, 4))
    draws = np.vstack([each[:, rng.permutation(4)] for each in draws.reshape(-1, run, 4)])
    assert MEANS.symmetry(draws).fold(draws).std(axis=0).max() < 0.25


def test_classes_of_which_only_some_overlap_are_all_counted():
    draws = np.random.default_rng(4).normal([0, 0, 0, 9], 1, size=(1000, 4))
    assert MEANS.symmetry(draws).log_order == pytest.approx(np.log(24))


@pytest.mark.parametrize("shape", [(), (2,), (5,), (4, 3), (2000,)])
def test_a_symmetry_that_the_chain_crosses_freely_is_left_out(shape):
    model = Model(lambda x: normal(x), x=real(*shape))
    assert model.symmetry(model.points(1000, spread=1.0, centre=0)).trivial


def test_a_spike_does_not_decide():
    model = mixture(3)
    draws = model.points(200)
    draws[::3, model.blocks["mu"].positions] = 0
    symmetry = model.symmetry(draws)
    assert symmetry.log_order == pytest.approx(np.log(6))
    assert symmetry.contains(symmetry.fold(draws)).all()
    model = Model(lambda x: normal(x**2 - 1), x=real())
    assert model.symmetry(model.points(200) * (np.arange(200) % 5 != 1)[:, None]).trivial


def test_an_angle_is_folded_around_its_mean():
    model = Model(lambda x: 9 * np.cos(x - 3), x=("circular", ()))
    draws = np.random.default_rng(5).vonmises(3, 9, size=(500, 1))
    symmetry = model.symmetry(draws)
    assert symmetry.log_order == 0 and not symmetry.trivial
    assert symmetry.fold(draws).std() < 0.4
    grid = np.arange(-20, 20, 0.001)[:, None]
    assert symmetry.contains(grid).sum() * 0.001 == pytest.approx(2 * np.pi, abs=0.002)


@pytest.mark.parametrize("shapes", [[()] * 40, [(3,), (), (7,), ()] * 10, [(20_000,), (), ()]])
def test_a_model_without_symmetry_takes_few_evaluations(shapes):
    def logp(**values):
        x = np.concatenate([each.ravel() for each in values.values()])
        return normal(x - np.sin(1 + np.arange(len(x))))

    model = Model(logp, **{f"x{i}": real(*shape) for i, shape in enumerate(shapes)})
    assert model.symmetry(model.points(20)).trivial
    assert len(model.calls) <= 4 and sum(model.calls) <= 200
