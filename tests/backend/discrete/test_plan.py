"""The summed density and the blocks' conditionals, against PyMC's own density of every state."""

import functools
import itertools

import numba
import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_moms.backend.reference import ReferenceDensity
from pymc_moms.mcmc.state.integers import FIRST, LAST, evaluate_block
from pymc_moms.sampling.summed import put_state
from tests.backend.discrete.models import MODELS
from tests.mcmc.chains import chain_of

QUICK = {"occupancy", "two_missing_in_a_row", "two_change_points", "hidden_ring"}
NAMES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS]


@numba.njit
def conditionals(integers, block):
    evaluate_block(integers, block)


def summed_density(reference, chain):
    """PyMC's log density at the chain's point, for every state of what is summed out."""
    density = chain.density
    point = chain.store({v.name: x for v, x in chain.held.items()}, None)
    ranges = [range(a, b + 1) for v in density.summed for a, b in density.bounds[v].T]
    ends = np.cumsum([chain.buffers[v].size for v in density.summed], dtype=int)
    found = {}
    for state in itertools.product(*ranges):
        for variable, values in zip(density.summed, np.split(np.array(state, int), ends)):
            point[variable.name] = values.reshape(chain.buffers[variable].shape)
        found[state] = np.nan_to_num(reference.total(point), nan=-np.inf, neginf=-np.inf)
    return found


@pytest.mark.parametrize("name", NAMES)
def test_the_plan_has_the_models_density(name):
    build, shape, blocks = MODELS[name]
    chain, rng = chain_of(model := build(), discrete=True), np.random.default_rng(1)
    density, exact = chain.density, functools.partial(summed_density, ReferenceDensity(model))
    assert (density.summation and density.summation.shape) == shape
    assert {v.name: each.number for v, (each, _) in density.blocks.items()} == blocks

    point = chain.whole_point()
    size = len(chain.target.point)
    point[:size] += 0.5 * rng.normal(size=size)
    chain.go_to(point)
    states = exact(chain)
    total = logsumexp(list(states.values()))
    assert chain.log_density() == pytest.approx(total, rel=1e-7)
    if shape:
        assert_gradient(chain, point, size)
        assert_chances(chain, states, total, rng)

    integers = chain.integers
    for block in integers.blocks[:3]:
        own = integers.elements[block[FIRST] : block[LAST]][:3]
        integers.proposal[:] = integers.values
        conditionals(integers, block)
        before = integers.density.copy()
        integers.proposal[:] = np.where(integers.values == 1, 0, integers.values + 1).clip(
            *integers.bounds
        )
        conditionals(integers, block)
        for j, change in zip(own, (integers.density - before)[own]):
            present, integers.values[j] = integers.values[j], integers.proposal[j]
            assert change == pytest.approx(logsumexp([*exact(chain).values()]) - total, abs=1e-6)
            integers.values[j] = present


def assert_gradient(chain, point, size):
    value, gradient = chain.log_target_and_gradient()
    assert value == pytest.approx(chain.log_target())
    for j in range(size):
        sides = []
        for step in (1e-5, -1e-5):
            chain.put(point + step * (np.arange(len(point)) == j))
            sides.append(chain.log_target())
        assert gradient[j] == pytest.approx((sides[0] - sides[1]) / 2e-5, rel=1e-5, abs=1e-6)
    chain.put(point)


def assert_chances(chain, states, total, rng):
    summation = chain.density.summation
    chances = np.zeros(summation.shape)
    assert chain.density.chances.bind(chain.buffers, [chances.ravel()])()
    for _ in range(5):
        numbers = np.array([rng.choice(np.flatnonzero(each)) for each in chances.T])
        put_state(chain, numbers)
        state = tuple(x for v in chain.density.summed for x in chain.buffers[v].ravel())
        own = np.log(chances[numbers, np.arange(len(numbers))]).sum()
        assert own == pytest.approx(states[state] - total, abs=1e-6)
