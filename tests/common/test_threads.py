"""Fits in several threads leave the settings of the process as they were."""

import contextlib
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_moms as moms
from pymc_moms.common import process
from pymc_moms.linear.rare.estimator import LinearEstimator
from pymc_moms.sampling import chains


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def unchanged():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no threads to count.")
        before = list(warnings.filters)
        yield lambda: (blas_threads(), warnings.filters) == ({2}, before)


def test_only_one_file_changes_the_settings():
    changes = re.compile(r"threadpoolctl|catch_warnings|simplefilter|filterwarnings")
    files = Path(moms.__file__).parent.rglob("*.py")
    changing = {each.name for each in files if changes.search(each.read_text("utf-8"))}
    assert changing == {"process.py"}


def test_the_first_to_enter_may_be_the_first_to_leave(unchanged):
    """The order in which plain context managers restore the wrong thing."""
    contexts = [
        [process.one_blas_thread(), process.filtering_warnings("ignore", "", RuntimeWarning)]
        for _ in range(2)
    ]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread, own in zip((first, second), contexts):
            for each in own:
                thread.submit(each.__enter__).result()
        for thread, own in zip((first, second), contexts):
            assert second.submit(blas_threads).result() == {1}
            for each in own[::-1]:
                thread.submit(each.__exit__, None, None, None).result()
        assert unchanged()


@pytest.mark.filterwarnings("ignore:.*mix too slowly")
def test_two_fits_that_overlap(unchanged, monkeypatch):
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    began, first_ended, run_chain = threading.Barrier(2), threading.Event(), chains.run_chain

    def in_turn(job, *arguments):
        began.wait(600)
        assert job.draws == 100 or first_ended.wait(600)
        assert blas_threads() == {1}
        return run_chain(job, *arguments)

    def fit(draws):
        try:
            with pm.Model():
                pm.Normal("y", moms.SpikeSlab("b", pm.Normal.dist()) * x, observed=x + noise)
                return moms.sample(draws, tune=100, chains=1, random_seed=1).posterior["b"].values
        finally:
            began.abort()
            first_ended.set()

    monkeypatch.setattr(chains, "run_chain", in_turn)
    with ThreadPoolExecutor(2) as threads:
        short, long = threads.map(fit, (100, 101))
    np.testing.assert_array_equal(short, long[:, :100])
    assert unchanged()


def test_linear_bayes_factors_that_outlast_another_fit(unchanged, monkeypatch):
    rng, start, few = np.random.default_rng(0), LinearEstimator.start, LinearEstimator.policy.quick
    X = rng.normal(size=(100, few + 2))
    y = X.sum(axis=1) + rng.normal(size=100)

    def after_the_other_has_ended(*arguments):
        thread.submit(other.close).result()
        assert blas_threads() == {1}
        bridged.append(True)
        return start(*arguments)

    monkeypatch.setattr(LinearEstimator, "start", after_the_other_has_ended)
    with ThreadPoolExecutor(1) as thread:
        other, bridged = contextlib.ExitStack(), []
        thread.submit(other.enter_context, process.one_blas_thread()).result()
        moms.linear.sample(X, y, draws=200, cores=1, random_seed=1, progressbar=False)
    assert len(bridged) > few and unchanged()
