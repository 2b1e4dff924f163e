"""Running whole chains, on threads or on a user's executor."""

import concurrent.futures
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.common.tasks import workers
from pymc_moms.mcmc import loop, sampler
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.modes import ONE_MODE, Modes

BATCH_SECONDS = 0.1
"""How long compiled code runs before Python looks at the progress bar and at Ctrl-C."""


class Job(NamedTuple):
    density: Density
    start: Point
    tune: int
    draws: int
    target_accept: float
    rng: np.random.Generator
    modes: Modes = ONE_MODE
    number: int = 0
    """Chains of different numbers start in different modes."""


class Result(NamedTuple):
    points: np.ndarray
    statistics: np.ndarray
    warmup: Warmup | None


def _jitter(chain: Chain, rng: np.random.Generator, given: np.ndarray) -> None:
    """Start as PyMC does, within 1 of the usual point, or as far from it as has density."""
    point = chain.target.point
    start, shift = point.copy(), rng.uniform(-1, 1, len(point))
    shift *= (np.arange(len(point)) >= chain.values) & ~given
    for share in (1.0, 0.1, 1e-3, 0.0):
        point[:] = chain.target.trial[:] = start + share * shift
        height, gradient = chain.height_and_gradient()
        if np.isfinite(height) and np.isfinite(gradient[chain.values :]).all():
            break
    chain.begin()


def run_chain(job: Job, given: Sequence[str], go_on: Callable[[int], bool] | None = None) -> Result:
    """`go_on` hears of each batch of draws, and may stop the chain. Batches change no draw."""
    go_on = go_on or (lambda _: True)
    chain = Chain(job.density, job.start)
    made = [(np.zeros((0, len(chain.target.point))), np.zeros((0, loop.STATISTICS)))]
    if not go_on(0):
        return Result(*made[0], None)
    chain.load(job.start)
    fixed = np.repeat([each.name in given for each in job.density.variables], np.diff(chain.edges))
    with np.errstate(all="ignore"):
        _jitter(chain, job.rng, fixed)
    if tune := job.tune > 0:
        job.modes.start(chain, job.number, fixed)
    learnt = warmup.start(chain, tune=tune, target=job.target_accept, mixture=job.modes.mixture)
    running = all(map(go_on, sampler.warm_up(chain, learnt, job.tune, job.rng)))
    left, batch = job.draws, 1
    while running and left:
        began, batch = time.perf_counter(), min(batch, left)
        made.append(sampler.draw(chain, learnt, batch, job.rng))
        left, running = left - batch, go_on(batch)
        batch *= 2 if time.perf_counter() - began < BATCH_SECONDS / 2 else 1
    points, statistics = map(np.concatenate, zip(*made))
    return Result(points, statistics, learnt)


def run_chains(
    jobs: Sequence[Job],
    given: Sequence[Sequence[str]],
    executor: Any,
    cores: int | None,
    advance: Callable[[float], None],
) -> list[Result]:
    """Every chain's draws; after Ctrl-C, those made so far."""
    stop = threading.Event()

    def go_on(draws: int) -> bool:
        advance(draws)
        return not stop.is_set()

    with workers(executor, cores) as pool:
        extra = (go_on,) if executor is None else ()
        futures = [pool.submit(run_chain, *task, *extra) for task in zip(jobs, given)]
        try:
            waiting = set(futures)
            while waiting:
                done, waiting = concurrent.futures.wait(waiting, BATCH_SECONDS, "FIRST_EXCEPTION")
                for future in done:
                    future.result()
                    advance(0 if executor is None else jobs[0].tune + jobs[0].draws)
        except KeyboardInterrupt:
            if executor is not None:
                return [future.result() for future in futures if future.done()]
        finally:
            stop.set()
            for future in futures:
                future.cancel()
        return [future.result() for future in futures if not future.cancelled()]
