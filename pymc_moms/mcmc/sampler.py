"""Making draws: which sweeps run, in what order, and when warm-up gets its turn."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.adaptation import warmup as warming
from pymc_moms.mcmc.adaptation.proposals import Warmup, adapt_scales
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.loop import COUNTS
from pymc_moms.mcmc.state.tuning import (
    DIVERGED,
    EXCURSION,
    FLIP,
    HAMILTONIAN,
    JUMP,
    LEAPFROGS,
    SUBSPACE_JUMP,
    SWAP,
    WALK,
)

FULL_MODEL_SWEEPS = 4
"""Random walks alone need several to get as far as one Hamiltonian move."""
RATES = {
    "flip_accept": [FLIP, SWAP, JUMP, SUBSPACE_JUMP],
    "walk_accept": [WALK, HAMILTONIAN],
    "surrogate_accept": [EXCURSION],
}

Draws = tuple[np.ndarray, np.ndarray]
"""Points, and the statistics of `chain.loop`: a row of each for each draw."""


def _sweeps(chain: Chain, warmup: Warmup) -> list[Any]:
    """All but the random walk."""
    order = []
    if warmup.approximation is not None and warmup.tuning.between_models and chain.has_choices:
        order.append(sweeps.informed_sweep)
        order += [sweeps.scale_sweep] if len(chain.levels.hierarchy.selectable) else []
    if warmup.approximation is not None and len(chain.state.products):
        order += [] if chain.target.frozen[: chain.values].any() else [sweeps.factor_sweep]
    if chain.values > chain.count:
        order.append(sweeps.subspace_sweep)
    if warmup.mixture is not None:
        order += [sweeps.mode_sweep, sweeps.begin]
    if warmup.metric is not None:
        order += [sweeps.hierarchy_sweep] if warmup.tuning.weaving[0].any() else []
        if warmup.mixture is not None and (warmup.mixture.stride < 1).any():
            order += [sweeps.before_hamiltonian, sweeps.hamiltonian_sweep, sweeps.after_hamiltonian]
        else:
            order.append(sweeps.hamiltonian_sweep)
        order.append(sweeps.begin)
    return order


def draw(
    chain: Chain, warmup: Warmup, draws: int, rng: np.random.Generator, adapt: bool = False
) -> Draws:
    """Go on from the point that the chain has taken up. `adapt` is for the step sizes alone."""
    tuning, order = warmup.tuning, _sweeps(chain, warmup)
    rounds = 1 if adapt else warmup.irregular.rounds
    chain.equip(
        tuning, warmup.landings, warmup.carry, warmup.approximation, warmup.metric, warmup.mixture
    )
    if chain.count and tuning.walk_share > 0:
        if chain.keeper is None or draws > 1:
            order.insert(0, sweeps.random_walk_sweep)
        elif tuning.walk_share == 1 or rng.random() < tuning.walk_share:
            chain.update(target=chain.with_predictor(), tuning=tuning._replace(walk_share=1.0))
            order[:0] = sweeps.random_walk_sweep, sweeps.begin
    made = chain.run(order, draws * rounds, rng, adapt)
    chain.update(target=chain.target)
    if adapt:
        adapt_scales(warmup, chain.report.walked)
    return made if rounds == 1 else _last_of(rounds, *made)


def _last_of(rounds: int, points: np.ndarray, statistics: np.ndarray) -> Draws:
    """Each draw's last round, with the counts of them all."""
    by_round = statistics.reshape(-1, rounds, statistics.shape[1])
    last, counted = by_round[:, -1].copy(), np.r_[LEAPFROGS, DIVERGED, COUNTS : statistics.shape[1]]
    last[:, counted] = by_round[..., counted].sum(axis=1)
    return points[rounds - 1 :: rounds].copy(), last


def step(
    chain: Chain, warmup: Warmup, repeats: int, tune: bool, rng: np.random.Generator
) -> np.ndarray:
    """One draw among other steps. Returns the moves tried and accepted, by kind."""
    if not warmup.tuning.between_models:
        repeats = FULL_MODEL_SWEEPS if warmup.metric is None else 1
    points, statistics = draw(chain, warmup, 1, rng, tune)
    for _ in range(repeats - 1):
        points, more = draw(chain, warmup, 1, rng, tune)
        statistics += more
    if tune:
        warming.advance(warmup, chain, points, counts_of(statistics)[0], rng)
    return counts_of(statistics)[0]


def warm_up(chain: Chain, warmup: Warmup, draws: int, rng: np.random.Generator) -> Iterator[int]:
    """A whole warm-up of known length. Yields the number of draws in each batch."""
    while warmup.draw < draws:
        batch = min(warming.batch_length(warmup.draw), draws - warmup.draw)
        points, statistics = draw(chain, warmup, batch, rng, adapt=True)
        warming.advance(warmup, chain, points, counts_of(statistics).sum(axis=0), rng, draws)
        yield batch
    warming.finish(warmup, chain)


def counts_of(statistics: np.ndarray) -> np.ndarray:
    return statistics[:, COUNTS:].reshape(len(statistics), -1, 2)


def precompile(chain: Chain) -> None:
    """Load the usual sweeps in this process, so that forked chains do not each compile them."""
    needed = [sweeps.begin]
    if chain.prior_gradient is not None:
        needed.append(sweeps.hamiltonian_sweep)
    elif chain.count:
        needed.append(sweeps.random_walk_sweep)
    if chain.gradient is not None and chain.has_choices:
        needed.append(sweeps.informed_sweep)
    if chain.values > chain.count:
        needed.append(sweeps.subspace_sweep)
    if chain.levels.layers:
        needed.append(sweeps.hierarchy_sweep)
    if len(chain.levels.hierarchy.selectable):
        needed.append(sweeps.scale_sweep)
    chain.run(needed, 0, np.random.default_rng(0), False)
