"""A wait for a compiler is announced, unless progress is turned off or there is no wait."""

import math
import subprocess
import sys
import threading

import numba
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.common import notices
from pymc_moms.linear import output
from pymc_moms.mcmc import sampler
from pymc_moms.sampling import chains

SHORT = {"draws": 2, "tune": 2, "chains": 1, "cores": 1, "random_seed": 1}


@pytest.fixture(autouse=True)
def nothing_said_yet(monkeypatch):
    monkeypatch.setattr(notices, "_silent_until", -math.inf)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", moms.SpikeSlab("beta", pm.Normal.dist()), observed=1.0)
    return model


def compile_something():
    numba.njit(lambda: 1)()


def before(monkeypatch, owner, name, action):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (action(), original(*a, **k))[1])


@pytest.mark.parametrize("progressbar", [True, False])
def test_numba_is_announced_once(diabetes, monkeypatch, capsys, progressbar):
    before(monkeypatch, output, "build_fit", compile_something)
    moms.linear.enumerate_models(*diabetes, progressbar=progressbar)
    assert capsys.readouterr().err.count(notices.KERNELS) == progressbar


@pytest.mark.parametrize("progressbar", [True, False])
def test_a_thread_follows_the_call_that_started_it(model, monkeypatch, progressbar):
    seen = []
    before(monkeypatch, chains, "run_chain", lambda: seen.append(notices.wanted()))
    moms.sample(model=model, progressbar=progressbar, **SHORT)
    assert seen == [progressbar]


@pytest.mark.parametrize("progressbar", [True, False])
def test_the_step_follows_pm_sample(model, monkeypatch, progressbar):
    seen = []
    before(monkeypatch, sampler, "precompile", lambda: seen.append(notices.wanted()))
    pm.sample(model=model, progressbar=progressbar, compute_convergence_checks=False, **SHORT)
    assert seen == [progressbar]


def test_other_code_that_numba_compiles_is_not_announced(capsys):
    compile_something()
    assert capsys.readouterr().err == ""


def test_a_model_that_is_slow_to_compile_is_announced(model, monkeypatch):
    said = threading.Event()
    monkeypatch.setattr(notices, "PATIENCE", 0.0)
    monkeypatch.setattr(notices, "_say", lambda line: line == notices.MODEL and said.set())
    before(monkeypatch, sampler, "precompile", lambda: said.wait(60))
    moms.sample(model=model, **SHORT)
    assert said.is_set()


@pytest.mark.slow
def test_only_an_empty_cache_is_announced(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import pymc_moms as m; m.summary(m.linear.enumerate_models(*m.datasets.diabetes()))"
    command = [sys.executable, "-c", code]
    cold, warm = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert (cold.stderr.strip(), warm.stderr) == (notices.KERNELS, "")
