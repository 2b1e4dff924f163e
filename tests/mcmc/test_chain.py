"""A chain holds a PyMC point faithfully, and gives it the density that PyMC does."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moms as moms
from tests.mcmc.chains import chain_of, pymc_log_density

X = np.random.default_rng(0).normal(size=(9, 4))
SEEDS = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def model():
    """One variable of each kind: coefficients, `Subspaces`, a location, a scale, an integer."""
    with pm.Model() as model:
        count, sd = pm.Poisson("count", 3, shape=2), pm.HalfNormal("sd")
        shift = moms.Subspaces("shift", {"none": 0.5, "free": pm.Normal.dist()}, [0.3, 0.7])
        beta = moms.SpikeSlab("beta", pm.Laplace.dist(0, sd), 0.3, shape=(2, 2))
        mean = pm.Normal("intercept") + X @ beta.ravel() + shift * count.sum()
        pm.Normal("y", mean, sd, observed=X[:, 0])
    return model


@pytest.fixture(scope="module")
def chain(model):
    return chain_of(model)


@pytest.fixture(scope="module")
def truth(model):
    return pymc_log_density(model)


def random_point(seed):
    rng = np.random.default_rng(seed)
    return {
        "beta": rng.normal(size=(2, 2)) * (rng.random((2, 2)) < 0.5),
        "shift": np.array(rng.choice([0.5, rng.normal()])),
        "intercept": rng.normal(size=()),
        "sd_log__": rng.normal(size=()),
        "count": rng.poisson(3, 2),
    }


@given(SEEDS)
def test_a_point_is_laid_out_in_order_and_comes_back_unchanged(chain, seed):
    point, other = random_point(seed), random_point(seed + 1)
    log_target = chain.load(point)
    whole = chain.whole_point()
    np.testing.assert_array_equal(whole, np.concatenate([np.ravel(v) for v in point.values()]))
    np.testing.assert_array_equal(chain.selection.included, point["beta"].ravel() != 0)

    chain.load(other)
    assert chain.go_to(whole) == log_target
    stored = chain.store(other, np.random.default_rng(0))
    np.testing.assert_equal(stored, point | {"count": other["count"]})  # Another step's variable.


@settings(max_examples=20)
@given(SEEDS)
def test_the_log_density_is_pymcs(chain, truth, seed):
    point = random_point(seed)
    assert chain.load(point) == pytest.approx(chain.log_target())
    assert chain.log_density() == pytest.approx(truth(point))


@settings(max_examples=20)
@given(SEEDS)
def test_the_gradient_is_that_of_pymcs_density(chain, truth, seed):
    point, step = random_point(seed), 1e-6
    chain.load(point)
    gradient = chain.log_target_and_gradient()[1]
    for variable, positions in chain.positions.items():
        value = point[variable.name]
        direction = np.where((value == 0) | (value == 0.5), 0.0, step)  # Point masses stay.
        above, below = (truth(point | {variable.name: value + s * direction}) for s in (1, -1))
        slope = np.sum(gradient[positions] * direction) / step
        assert slope == pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-4)


def test_another_steps_variable_is_frozen(model):
    chain = chain_of(model, off_limits={"intercept"})
    assert np.flatnonzero(chain.target.frozen).tolist() == [5] and not chain.locations


def test_a_part_of_another_type_never_reaches_the_compiled_sweeps(chain):
    with pytest.raises(AssertionError, match="no such shear"):
        chain.update(shear=np.zeros((5, 2), np.float32))
