import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pymc_moms as moms
from benchmarks import workloads
from pymc_moms.linear.samplers.sample import WIDE_FROM


class LosingAWorker:
    """Kills one worker's process, with whatever it holds, as soon as some results are back."""

    def __init__(self, client, after):
        self.client, self.executor, self.after, self.lost = (
            client,
            client.get_executor(),
            after,
            None,
        )

    def submit(self, *arguments):
        future = self.executor.submit(*arguments)
        self.after -= 1
        if self.after == 0:
            future.result()
            self.victim = next(iter(self.client.cluster.workers.values()))
        elif self.after == -self.patience:
            self.lost = self.victim.worker_address
            self.victim.process.process._process.kill()
        return future

    patience = 6


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_answer(monkeypatch):
    data = workloads.diabetes64()
    X, y = data.iloc[:, :18], data["y"]
    monkeypatch.setattr("pymc_moms.linear.enumeration.enumerate_models.MODELS_PER_TASK", 2**13)
    options = {"draws": 200, "chains": 14, "random_seed": 3, "progressbar": False}
    enumerated, sampled = (
        moms.linear.enumerate_models(X, y, progressbar=False),
        moms.linear.sample(X, y, **options),
    )

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        executor = LosingAWorker(client, after=14)
        shared = moms.linear.enumerate_models(X, y, executor=executor, progressbar=False)
        assert executor.lost and executor.lost not in client.scheduler_info()["workers"]
        assert (
            moms.linear.sample(X, y, executor=client, **options)
            .posterior["beta"]
            .equals(sampled.posterior["beta"])
        )
    pd.testing.assert_frame_equal(moms.summary(shared), moms.summary(enumerated), check_exact=True)
    assert shared.posterior["beta"].equals(enumerated.posterior["beta"])


@pytest.mark.slow
def test_a_process_pool_gives_what_threads_give(diabetes):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(60, WIDE_FROM))
    cells = pd.DataFrame({"a": rng.choice(list("pq"), 40), "b": rng.choice(list("uvw"), 40)})
    cells["y"] = rng.normal(size=40) + (cells["a"] == "p")
    fits = [
        partial(moms.linear.enumerate_models, *diabetes),
        partial(moms.linear.sample, *diabetes, draws=200),
        partial(moms.linear.sample, wide, wide[:, 0] + rng.normal(size=60), draws=50, tune=50),
        partial(moms.linear.anova, "y ~ a * b", cells, draws=200),
        partial(moms.linear.anova, "y ~ a * b", cells, draws=200, method="sample"),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for fit in fits:
            here, there = (fit(executor=e, random_seed=1, progressbar=False) for e in (None, pool))
            assert there.posterior["beta"].equals(here.posterior["beta"])
        run = partial(moms.calibration.run, "linear.sample/collapsed", 20, progressbar=False)
        pd.testing.assert_frame_equal(run(executor=pool).coefficients, run().coefficients)


def test_an_executor_must_be_one(diabetes):
    with pytest.raises(TypeError, match="`executor`"):
        moms.linear.sample(*diabetes, executor=4, progressbar=False)
