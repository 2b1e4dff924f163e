"""numba's private parts are reached only behind the gate, and nothing depends on them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_moms as moms

ROOT = Path(moms.__file__).parent
PRIVATE = re.compile(
    r"numba\.core(?! import cgutils|\.typing\.templates import AttributeTemplate)"
    r"|\b_nrt\b|no_c\w+_wrapper|forceinline|pipeline_class"
    r"|\.overloads|\.call_conv|\._cache\b|\.targetctx|import numba_linking|numba_linking import"
)
FUTURE = """
import sys
import numba
numba.version_info = numba.version_info._replace(short=(9, 0))
"""
UNTOUCHED = "\nassert 'pymc_moms.compat.numba_linking' not in sys.modules"

KERNELS = """
from pymc_moms.numerics.jit import call_routine, entry, inline, routine

@inline
def twice(value):
    return 2 * value

@routine
def sweep(state, rng):
    state[0][:] = twice(state[1]) + rng.random()

@entry
def loop(address, state, rng):
    call_routine(address, (state, rng))
"""


def run(code, *options):
    done = subprocess.run([sys.executable, "-c", code, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_only_the_gated_files_reach_into_numba():
    reaching = {file.name for file in ROOT.rglob("*.py") if PRIVATE.search(file.read_text("utf-8"))}
    assert reaching == {"numba_internals.py", "numba_linking.py", "numba_lowering.py"}


@pytest.mark.slow
def test_an_unknown_numba_compiles_calls_and_caches(tmp_path, monkeypatch):
    (tmp_path / "kernels.py").write_text(KERNELS)
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    code = """
sys.path.append(sys.argv[1])
import numpy as np
import kernels
from pymc_moms.numerics.jit import address_of, specialized
state, rng = (np.zeros(1), 1.5), np.random.default_rng(0)
arguments = address_of(kernels.sweep, (numba.typeof(state), numba.typeof(rng))), state, rng
specialized(kernels.loop, arguments)(*arguments)
assert state[0] == 3 + np.random.default_rng(0).random()
"""
    first, second = (run(FUTURE + code + UNTOUCHED, tmp_path) for _ in range(2))
    assert first.count("keeps to numba's public interface") == 1
    assert (first.count("data saved"), second.count("data saved")) == (2, 0)


def test_a_cache_that_names_a_class_since_removed_is_passed_over(tmp_path):
    source = """
from typing import NamedTuple
from pymc_moms.numerics.jit import entry
class NAME(NamedTuple):
    value: float
@entry
def read(part):
    return part.value
assert read(NAME(1.0)) == 1
"""
    for name in ("Old", "Newer"):
        (tmp_path / "kernels.py").write_text(source.replace("NAME", name))
        run("import sys; sys.path.append(sys.argv[1]); import kernels", tmp_path)


@pytest.mark.long
def test_an_unknown_numba_gives_the_same_answers(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
import pymc_moms as moms
from tests.evidence.test_bayes_factors import QUICK, assert_close, by_term, correlated, jzs
X, y = correlated([0.0, 0.3, 2.0])
exact = by_term(moms.linear.enumerate_models(X, y))["log_bf"]
assert_close(by_term(moms.sample(model=jzs(X, y), **QUICK)), exact)
"""
    assert "keeps to numba's public interface" in run(FUTURE + code + UNTOUCHED)
