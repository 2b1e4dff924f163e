"""The chains of `moms.sample`, each from its start through warm-up to its draws."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.common.tasks import Advance, keep_going, workers
from pymc_moms.mcmc import sampler, sweeps
from pymc_moms.mcmc.adaptation import warmup
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.modes import ONE_MODE, Modes

BATCH_SECONDS = 0.1
"""How long compiled code runs before Python looks at the progress bar and at Ctrl-C."""


class ChainTask(NamedTuple):
    """All that is needed to run one chain, in any thread or process."""

    density: Density
    start: Point
    tune: int
    draws: int
    target_accept: float
    rng: np.random.Generator
    modes: Modes = ONE_MODE
    number: int = 0
    """Chains of different numbers start in different modes."""


class ChainResult(NamedTuple):
    """One chain's draws, their sampler statistics, and what its warm-up learnt."""

    points: np.ndarray
    statistics: np.ndarray
    warmup: Warmup | None


def _jitter(chain: Chain, rng: np.random.Generator, given: np.ndarray) -> None:
    """Jitter the start by up to 1, as PyMC does, or by less if the density there is 0."""
    point = chain.target.point
    start, shift = point.copy(), rng.uniform(-1, 1, len(point))
    shift *= (np.arange(len(point)) >= chain.values) & ~given
    for share in (1.0, 0.1, 1e-3, 0.0):
        point[:] = chain.target.trial[:] = start + share * shift
        log_density, gradient = chain.log_target_and_gradient()
        if np.isfinite(log_density) and np.isfinite(gradient[chain.values :]).all():
            break
    chain.begin()


def run_chain(job: ChainTask, given: Sequence[str]) -> ChainResult:
    """Warm one chain up, and draw in batches between which it can be stopped.

    The batches change no draw. `given` names the variables whose starting values the user set.
    """
    chain = Chain(job.density, job.start)
    made = [(np.zeros((0, len(chain.whole_point()))), np.zeros((0, sweeps.STATISTICS)))]
    if not keep_going():
        return ChainResult(*made[0], None)
    chain.load(job.start)
    named = np.array([each.name in given for each in job.density.variables], bool)
    fixed = np.repeat(named, np.diff(chain.edges))
    with np.errstate(all="ignore"):
        _jitter(chain, job.rng, fixed)
    if tune := job.tune > 0:
        job.modes.start(chain, job.number, fixed)
    learnt = warmup.start(chain, tune=tune, target=job.target_accept, mixture=job.modes.mixture)
    running = all(map(keep_going, sampler.warm_up(chain, learnt, job.tune, job.rng)))
    left, batch = job.draws, 1
    while running and left:
        began, batch = time.perf_counter(), min(batch, left)
        made.append(sampler.draw(chain, learnt, batch, job.rng))
        left, running = left - batch, keep_going(batch)
        batch *= 2 if time.perf_counter() - began < BATCH_SECONDS / 2 else 1
    points, statistics = map(np.concatenate, zip(*made))
    return ChainResult(points, statistics, learnt)


def run_chains(
    jobs: list[ChainTask],
    given: list[list[str]],
    executor: Any,
    cores: int | None,
    advance: Advance,
) -> list[ChainResult]:
    """Run all chains in parallel. After Ctrl-C, return the draws made so far."""
    with workers(executor, cores) as pool:
        length = jobs[0].tune + jobs[0].draws
        return pool.map_until_interrupted(run_chain, zip(jobs, given), advance, length)
