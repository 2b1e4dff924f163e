"""Short cuts give what the long way gives."""

import re

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_moms.backend.compiler.function import Compiled
from tests.backend.compiler.comparing import AS_WRITTEN, assert_agrees

rng = np.random.default_rng(0)
x = pt.dvector("x")


def test_equal_counts_share_a_call():
    counts = rng.poisson(3, (40, 5))
    graphs = [pt.gammaln(counts + x[0]), pt.psi(counts[:, 0] * x[1] + 1), pt.gammaln(counts + x)]
    assert_agrees(graphs, {x: rng.uniform(1, 2, 5)}, {x: rng.uniform(1, 2, 5)})


@pytest.mark.parametrize(
    "groups",
    [np.repeat(np.arange(30), 24), np.tile(np.arange(30), 24), rng.zipf(1.3, 999) % 30],
    ids=["runs", "cycles", "uneven"],
)
def test_large_groups_are_summed_in_bundles(groups):
    weights = rng.normal(size=(len(groups), 2))
    rows = pt.exp(x[groups, None] * weights)
    graphs = [x[groups].inc(rows[:, 0]), pt.zeros((30, 2))[groups].inc(rows)]
    assert_agrees([*graphs, pt.zeros((30, 2))[groups].inc(x[:2])], {x: rng.normal(size=30)})


@pytest.mark.parametrize("shared", [False, True])
def test_unwanted_entries_are_skipped_only_if_nothing_else_needs_them(shared):
    design = rng.normal(size=(50, 40))
    gradient = pytensor.grad(pt.sin(design @ x).sum() + (x**3).sum(), x)
    compiled = Compiled([x], [gradient, gradient.sum() if shared else x.sum()])
    point, wanted, results = rng.normal(size=40), np.zeros(40), [np.zeros(40), np.zeros(1)]
    bound = compiled.bind({x: point}, results, [wanted])
    truth = design.T @ np.cos(design @ point) + 3 * point**2
    for share in (1, 0.3, 0):
        wanted[:] = kept = rng.random(40) < share
        assert bound()
        np.testing.assert_array_equal(np.isclose(results[0], truth), kept | shared)
        np.testing.assert_allclose(results[1], (truth if shared else point).sum())


def test_repeated_exponentials_and_divisors():
    y, divisor = pt.exp(x), 1 + x**2
    graphs = [y * y * y, pt.exp(x + x + x[::-1]), x / divisor, y / divisor, 1 / divisor]
    assert_agrees(graphs, {x: rng.normal(0, 30, 70)})


def test_equal_rows_are_multiplied_once():
    design = rng.integers(0, 2, (700, 5)) * 0.3
    total = pt.sin(design @ x + rng.normal(size=700)).sum()
    assert_agrees([design @ x, pytensor.grad(total, x)], {x: rng.normal(size=5)})


@pytest.mark.parametrize("shape", [(9_001,), (3, 70)])
def test_a_logistic_likelihood_takes_one_logarithm(shape):
    answers, odds = rng.integers(0, 2, shape), x.reshape(shape)
    likelihood = pm.logp(pm.Bernoulli.dist(logit_p=odds), answers).sum()
    noise = rng.normal(size=answers.size)
    points = [noise / 100, noise * 500, noise - 60, np.r_[np.nan, noise[1:]], noise * np.inf]
    graphs = [likelihood, pt.softplus(odds).sum(), (x[0] - pt.softplus(odds) * 2).sum()]
    assert_agrees(graphs, *({x: each} for each in points), atol=0)


DESIGNS = {
    "narrow": rng.normal(size=(400, 3)),
    "wide": rng.normal(size=(400, 20)),
    "dummies": np.eye(5)[rng.integers(5, size=400)],
    "far from 0": rng.normal(size=(400, 3)) + 1e4,
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_normal_regression_is_summed_on_a_triangle(name):
    design, offset = DESIGNS[name], rng.normal(size=400)
    truth = rng.normal(size=design.shape[1] + 2)
    mean = x[1] + design @ x[2:] + offset
    response = truth[1] + design @ truth[2:] + offset + rng.normal(size=400)
    total = pm.logp(pm.Normal.dist(mean, x[0]), response).sum()
    points = [np.r_[1.3, truth[1:]], np.r_[0.2, 0, 0, truth[3:]], np.r_[-1, truth[1:]]]
    graphs = [total, pytensor.grad(total, x)]
    compiled = assert_agrees(graphs, *({x: each} for each in points), rtol=1e-9, atol=1e-6)
    (program,) = compiled._programs.values()
    assert not re.search(r"\b400\b", program.text)


def test_other_sums_over_rows_are_not():
    design, weights = DESIGNS["wide"], rng.normal(size=400)
    r = design @ x - weights
    holed = np.r_[np.inf, weights[1:]]
    summands = [r**3, r * r * weights, r / weights, 1 / r, r * r[::-1], r[:300] ** 2, r * holed]
    summands += [r[:, None] * r, pt.switch(weights > 0, r, 0), r[:, None] * r[:2], r * r * x[0] + 1]
    graphs = [*(each.sum() for each in summands), design.T @ r**2, design.T @ r[::-1]]
    assert_agrees(graphs, {x: rng.normal(size=20)}, rtol=1e-9)


def test_powers():
    edges = [0, 1e-310, 1e-9, 0.5, 1, 2, 2.5, 3, 700, 2.0**60, 1e300, np.inf, np.nan]
    edges = np.r_[edges, np.negative(edges)]
    assert_agrees([x[:, None] ** x], {x: edges}, mode=AS_WRITTEN, rtol=3e-13, atol=1e-307)
