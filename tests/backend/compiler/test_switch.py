"""The compiler's off switch, and what the user is told when a function goes round it."""

import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_moms as moms
from pymc_moms.backend.compiler import function as compiling
from pymc_moms.compat import numba_internals
from tests.backend.compiler.comparing import assert_agrees
from tests.backend.compiler.test_whole_models import QUIET, assert_exact, simulate

VALUES = np.array([0.5, 1.5, 2.5])


@pytest.fixture
def told(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pymc"), "propagate", True)
    caplog.set_level(logging.INFO, "pymc")
    return lambda: [each for each in caplog.messages if "back end" in each]


@pytest.fixture
def off(monkeypatch):
    monkeypatch.setenv("PYMC_MOMS_COMPILER", "off")
    for stage in ("stabilize", "check", "Program"):
        monkeypatch.setattr(compiling, stage, lambda *_: pytest.fail("The compiler was used."))


def regression(X, y):
    with pm.Model() as model:
        beta = moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
        pm.Normal("y", pm.Deterministic("mean", X @ beta), observed=y)
    return model


def test_nothing_is_said_on_the_usual_route(told):
    x = pt.dvector()
    assert_agrees([x + 1], {x: VALUES})
    assert not told()


def test_the_switch(off, told, monkeypatch):
    x = pt.dvector()
    assert_agrees([x + 1], {x: VALUES}, native=False)
    (message,) = told()
    assert 'because PYMC_MOMS_COMPILER is "off"' in message
    monkeypatch.undo()
    monkeypatch.setenv("PYMC_MOMS_COMPILER", "ON")
    assert_agrees([x + 1], {x: VALUES})


def test_a_setting_that_is_neither_is_refused(monkeypatch):
    monkeypatch.setenv("PYMC_MOMS_COMPILER", "of")
    with pytest.raises(ValueError, match="`PYMC_MOMS_COMPILER` must be one of 'on', 'off'"):
        moms.sample(model=regression(*simulate(30)), **QUIET)


@pytest.mark.parametrize("stage", ["check", "Program"])
def test_a_fault_of_the_compiler_costs_only_speed_and_is_told_once(stage, told, monkeypatch):
    def broken(*arguments):
        raise ValueError("a fault")

    monkeypatch.setattr(compiling, stage, broken)
    for x in (pt.dvector(), pt.dvector()):
        for _ in range(2):
            assert_agrees([x + 1], {x: VALUES}, native=False)
    assert len(told()) == 2 and all("failed (ValueError: a fault)" in each for each in told())


@pytest.mark.slow
def test_what_has_no_rule_is_named(told):
    x = pt.dvector()
    assert_agrees([x[x > 1].sum()], {x: VALUES}, native=False)
    (message,) = told()
    assert "has no rule for a shape that depends on the parameters" in message


@pytest.mark.slow
def test_a_pytensor_whose_cache_is_unknown(off, monkeypatch):
    monkeypatch.setattr(numba_internals, "CACHE_CHECKED", False)
    monkeypatch.delattr(numba_internals, "_loaded")
    x = pt.dvector()
    assert assert_agrees([x + 1], {x: VALUES}, native=False).obstacle is None


@pytest.mark.slow
def test_a_whole_fit_without_the_compiler(off, told):
    X, y = simulate(30)
    model = regression(X, y)
    fit = moms.sample(model=model, **QUIET)
    assert_exact(fit, X, y)
    np.testing.assert_allclose(
        fit.posterior["mean"], fit.posterior["beta"].values @ X.T, atol=1e-12
    )
    assert len(told()) == 1
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = moms.sample(model=model, executor=pool, bayes_factors=False, **QUIET)
    # PyTensor lets numba reorder arithmetic, and code compiled in another process may do so anew.
    np.testing.assert_allclose(there.posterior["beta"], fit.posterior["beta"], rtol=0, atol=1e-10)
