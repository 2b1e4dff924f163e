"""Making draws: which sweeps run, in what order, and when warm-up gets its turn."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.adaptation import warmup as schedule
from pymc_moms.mcmc.adaptation.proposals import Warmup, adapt_scales
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state import tuning

FULL_MODEL_SWEEPS = 4
"""Random walks alone need several to get as far as one Hamiltonian move."""
RATES = {
    "flip_accept": [tuning.FLIP, tuning.SWAP, tuning.JUMP, tuning.SUBSPACE_JUMP],
    "walk_accept": [tuning.WALK, tuning.HAMILTONIAN],
    "surrogate_accept": [tuning.SURROGATE_TRANSITION],
}
"""The acceptance rates in a fit's `sample_stats`, and the kinds of move that each pools."""

Draws = tuple[np.ndarray, np.ndarray]
"""Points, and the statistics that `sweeps.run` records: a row of each for each draw."""


def _sweeps(chain: Chain, warmup: Warmup) -> list[Any]:
    """The sweeps of one draw, in order: integers, between models and modes, within the model."""
    order: list[Any] = [sweeps.gibbs, sweeps.begin] if len(chain.integers.values) else []
    has_sds = warmup.latent is not None and len(warmup.latent.latent.sds) > 0
    if chain.count and warmup.tuning.walk_share > 0:
        order.append(sweeps.random_walk_sweep)
    if warmup.approximation is not None and warmup.tuning.between_models and chain.has_choices:
        order += [sweeps.follow_scales] if warmup.latent else []
        if not has_sds:
            order.append(sweeps.informed_sweep)
            order += [sweeps.scale_jump] if len(chain.levels.hierarchy.selectable) else []
        elif len(warmup.latent.latent.sds) < chain.count:  # type: ignore[union-attr]
            order += [sweeps.hold_sds, sweeps.informed_sweep, sweeps.release_sds]
    if warmup.approximation is not None and len(chain.state.products):
        order += [] if chain.target.frozen[: chain.values].any() else [sweeps.factor_rotation]
    if chain.values > chain.count:
        order.append(sweeps.subspace_jump)
    if warmup.mixture is not None:
        order += [sweeps.mode_jump, sweeps.begin]
    if warmup.metric is not None:
        order += [sweeps.interweave] if warmup.tuning.interweaving[0].any() else []
        if warmup.latent:
            order += [sweeps.marginal_sds] if has_sds else []
            order += [sweeps.marginal_scales] if len(warmup.latent.latent.scales) else []
            order.append(sweeps.follow_scales)
        if warmup.mixture is not None and (warmup.mixture.step_factor < 1).any():
            order += [sweeps.choose_step, sweeps.nuts, sweeps.check_step]
        else:
            order.append(sweeps.nuts)
        order.append(sweeps.begin)
    return order


def draw(
    chain: Chain, warmup: Warmup, draws: int, rng: np.random.Generator, adapt: bool = False
) -> Draws:
    """Make draws from the chain's present point. With `adapt`, the step sizes adapt meanwhile."""
    rounds = 1 if adapt else warmup.irregular.rounds
    warmup.equip(chain)
    made = chain.run(_sweeps(chain, warmup), draws * rounds, rng, adapt)
    if adapt:
        adapt_scales(warmup, chain.report.walked)
    return made if rounds == 1 else _last_of(rounds, *made)


def _last_of(rounds: int, points: np.ndarray, statistics: np.ndarray) -> Draws:
    """Keep the last of every few rounds as a draw, with the counts summed over those rounds."""
    by_round = statistics.reshape(-1, rounds, statistics.shape[1])
    last = by_round[:, -1].copy()
    counted = np.r_[tuning.LEAPFROGS, tuning.DIVERGED, sweeps.COUNTS : statistics.shape[1]]
    last[:, counted] = by_round[..., counted].sum(axis=1)
    return points[rounds - 1 :: rounds].copy(), last


def step(
    chain: Chain, warmup: Warmup, repeats: int, tune: bool, rng: np.random.Generator
) -> np.ndarray:
    """Make one draw between other steps' turns. Returns the moves tried and accepted, by kind."""
    if not warmup.tuning.between_models:
        repeats = FULL_MODEL_SWEEPS if warmup.metric is None else 1
    counts = np.zeros((tuning.KINDS, 2))
    for _ in range(repeats):
        points, statistics = draw(chain, warmup, 1, rng, tune)
        counts += counts_of(statistics)[0]
    if tune:
        schedule.advance(warmup, chain, points, counts, rng)
    return counts


def warm_up(chain: Chain, warmup: Warmup, draws: int, rng: np.random.Generator) -> Iterator[int]:
    """Run a whole warm-up of known length. Yields the number of draws in each batch."""
    while warmup.draw < draws:
        batch = min(schedule.batch_length(warmup.draw), draws - warmup.draw)
        points, statistics = draw(chain, warmup, batch, rng, adapt=True)
        schedule.advance(warmup, chain, points, counts_of(statistics).sum(axis=0), rng, draws)
        yield batch
    schedule.finish(warmup, chain)


def counts_of(statistics: np.ndarray) -> np.ndarray:
    """The attempts and acceptances in rows of statistics, by draw and kind of move."""
    return statistics[:, sweeps.COUNTS :].reshape(len(statistics), -1, 2)


def precompile(chain: Chain) -> None:
    """Load the usual sweeps in this process, so that forked chains do not each compile them."""
    needed: list[Any] = [sweeps.begin]
    if chain.prior_gradient is not None:
        needed.append(sweeps.nuts)
    elif chain.count:
        needed.append(sweeps.random_walk_sweep)
    if chain.gradient is not None and chain.has_choices:
        needed.append(sweeps.informed_sweep)
    if len(chain.integers.values):
        needed.append(sweeps.gibbs)
    if chain.values > chain.count:
        needed.append(sweeps.subspace_jump)
    if chain.levels.layers:
        needed.append(sweeps.interweave)
    if len(chain.levels.hierarchy.selectable):
        needed.append(sweeps.scale_jump)
    if any(layer.switched for layer in chain.levels.layers):
        needed += [sweeps.marginal_sds, sweeps.marginal_scales, sweeps.follow_scales]
        needed += [sweeps.hold_sds, sweeps.release_sds]
    chain.run(needed, 0, np.random.default_rng(0), False)
