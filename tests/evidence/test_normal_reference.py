"""The masses that a bridge to a Normal in each model gives, against exact answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_moms as moms
from pymc_moms.evidence.estimates import with_error
from pymc_moms.evidence.pymc_model import normal_reference
from pymc_moms.evidence.pymc_model.transport import PrecisionSolver, SmallSolver
from tests.evidence.test_bayes_factors import QUICK, assert_close, by_term, correlated, jzs

EFFECTS = [0.0, 0.3, 2.0, -0.6, 0.15]
LONGER = QUICK | {"draws": 1000}


def noting_masses(monkeypatch, change=lambda chain, log_mass: log_mass):
    found, original = [], normal_reference.log_mass

    def log_mass(chain):
        found.append(change(chain, original(chain)))
        return found[-1]

    monkeypatch.setattr(normal_reference, "log_mass", log_mass)
    return found


@pytest.mark.parametrize(
    "options",
    [{}, {"requires": {"v1": ["v0"]}, "max_size": 4, "inclusion": moms.BetaBinomial(1, 2)}],
)
def test_bayes_factors_agree_with_enumeration(monkeypatch, options):
    X, y = correlated(EFFECTS)
    found = noting_masses(monkeypatch)
    table = by_term(moms.sample(model=jzs(X, y, **options), **LONGER))
    assert_close(table, by_term(moms.linear.enumerate_models(X, y, **options))["log_bf"], 0.04)
    assert len(found) >= 4


def test_a_mass_that_contradicts_the_bridges_is_passed_over(monkeypatch):
    def spoil(chain, log_mass):
        return lambda: log_mass() + with_error(5.0 * sum(chain.constraint.values()), 0.0)

    X, y = correlated(EFFECTS)
    found = noting_masses(monkeypatch, spoil)
    table = by_term(moms.sample(model=jzs(X, y), **LONGER))
    assert_close(table, by_term(moms.linear.enumerate_models(X, y))["log_bf"])
    assert found


@given(st.integers(1, 6), st.integers(0, 100))
def test_the_two_solvers_agree(values, seed):
    rng = np.random.default_rng(seed)
    root, active = rng.normal(size=(values + 2, values)), rng.random((9, values)) < 0.5
    one, other = (kind(root.T @ root, active) for kind in (PrecisionSolver, SmallSolver))
    vectors, matrix = rng.normal(size=active.shape), rng.normal(size=(values, 2))
    np.testing.assert_allclose(one.by_point(vectors), other.by_point(vectors), atol=1e-9)
    np.testing.assert_allclose(one.shared(matrix, 9), other.shared(matrix, 9), atol=1e-9)
