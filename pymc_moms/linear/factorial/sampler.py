"""Spaces with too many models to list: MoMS chains, and the odds of what they seldom visit.

The summed weight of a set of models is found by importance sampling over models and g's together.
A short chain that is held inside the set shows which of its models to propose.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pymc_moms.common import tasks as parallel
from pymc_moms.evidence import events
from pymc_moms.evidence.estimates import UNKNOWN, Estimate, log_mean, new_places
from pymc_moms.linear.factorial import importance
from pymc_moms.linear.factorial.blocks import Blocks
from pymc_moms.linear.factorial.enumeration import TOLERANCE, Draws, parents_first
from pymc_moms.linear.factorial.moves import run_chain
from pymc_moms.linear.factorial.proposal import fit_proposal
from pymc_moms.space.model_space import ModelSpace

ENOUGH_CHANGES = 400
FEWEST_EFFECTIVE = 20
SCOUTING = 200


def _largest(space: ModelSpace, wanted: np.ndarray) -> np.ndarray:
    """The allowed model with as many of the wanted terms as will fit."""
    model = space.always.copy()
    for t in parents_first(space):
        fits = model[space.parents[t]].all() and np.isfinite(space.size_weight[model.sum() + 1])
        model[t] = wanted[t] and fits
    return model


def _restricted(space: ModelSpace, event: events.Event) -> ModelSpace | None:
    """The models of an event, or None if there are none."""
    inside, outside = space.always.copy(), space.log_odds == -np.inf
    for t, is_in in event.items():
        (inside if is_in else outside)[[t, *space.ancestors[t] * is_in]] = True
    outside |= [outside[each].any() for each in space.ancestors]
    if (inside & outside).any() or not np.isfinite(space.size_weight[inside.sum()]):
        return None
    return replace(space, log_odds=np.select([inside, outside], [np.inf, -np.inf], space.log_odds))


@dataclass(frozen=True)
class Explorer:
    """A posterior, and where its g's lie when every term is in."""

    blocks: Blocks
    space: ModelSpace
    centre: np.ndarray
    sd: np.ndarray

    def chain(self, start: np.ndarray, draws: int, rng: np.random.Generator) -> Draws:
        # Cheap sweeps are many to a draw; dear ones visit only some of the subjects' g's.
        thin = int(np.clip(3e5 / (self.blocks.cost * self.blocks.g_count), 1, 10))
        visits, tune = int(max(4, 3e5 / self.blocks.cost)), max(draws // 5, 200)
        expected, sweeps = (self.centre, self.sd), (tune + draws) * thin
        found = run_chain(self.blocks, self.space, start, expected, sweeps, visits, rng)
        return Draws(*(each[tune * thin :: thin] for each in found))

    def log_mass(
        self, event: events.Event, near: np.ndarray, points: int, rng: np.random.Generator
    ) -> Estimate:
        """The log of the sum of prior weight times Bayes factor. `near` is a probable model."""
        blocks, space = self.blocks, _restricted(self.space, event)
        if space is None:
            return UNKNOWN
        start = _largest(space, near)
        if not space.free.any():
            aim = importance.Aim(TOLERANCE, TOLERANCE / 10, points)
            log_bf, error, _ = importance.integrate(blocks, start, self.centre, aim, rng)
            return Estimate(log_bf + self.space.log_weight(start), {object(): np.array([error])})

        possible = space.log_odds > -np.inf
        proposal = fit_proposal(blocks, self._covering(possible, start), self.centre)
        expected = proposal.centre, proposal.sd
        visited = run_chain(blocks, space, start, expected, SCOUTING + 30, 2, rng)[0][30:]
        typical = visited.mean(axis=0) > 0.5
        proposal = fit_proposal(blocks, self._covering(possible, typical), proposal.centre)
        models, log_chance = _propose_models(space, visited, points, rng)
        log_g = importance.random_points(proposal, points, rng)
        weights = importance.log_weights(blocks, proposal, models, log_g)
        weights += self.space.log_weight(models) - log_chance
        values = np.exp(weights - weights.max())
        if not values.sum() ** 2 > FEWEST_EFFECTIVE * (values @ values):
            return UNKNOWN
        return Estimate(weights.max()) + log_mean(values, new_places(points))

    def _covering(self, possible: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """A model with every g of the possible terms, and with the typical covariates."""
        sloped = possible & (self.blocks.term_g == self.blocks.covariate_g)
        model = possible & (typical | ~sloped)
        if not (model & sloped).any():
            model[np.flatnonzero(sloped)[:1]] = True
        return model


def _propose_models(
    space: ModelSpace, visited: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Models like the visited ones, term by term given the parents, and the log chance of each."""
    models, log_chance = np.tile(space.always, (count, 1)), np.zeros(count)
    for t in parents_first(space):
        seen = visited[visited[:, space.parents[t]].all(axis=1), t]
        chance = np.clip((seen.sum() + 1) / (len(seen) + 2), 0.01, 0.99)
        allowed = models[:, space.parents[t]].all(axis=1)
        models[:, t] = allowed & (rng.random(count) < chance)
        log_chance += allowed * np.where(models[:, t], math.log(chance), math.log1p(-chance))
    return models, log_chance


class Odds:
    """An `events.Estimator` that remembers the sets of models that it has weighed."""

    def __init__(
        self, explorer: Explorer, near: np.ndarray, draws: int, rng: np.random.Generator
    ) -> None:
        self.explorer, self.near, self.rng = explorer, near, rng
        self.points = int(draws * np.clip(2e5 / explorer.blocks.cost, 1, 8)) + 500
        self.known: dict[frozenset, Estimate] = {}

    def weigh(self, wanted: list[events.Event], pool: Executor, progressbar: bool) -> None:
        seeds = self.rng.spawn(len(wanted))
        tasks = ((event, self.near, self.points, rng) for event, rng in zip(wanted, seeds))
        with parallel.progress("Bayes factors", len(wanted), progressbar) as advance:
            for event, found in zip(wanted, parallel.in_order(pool, self.explorer.log_mass, tasks)):
                self.known[frozenset(event.items())] = found
                advance(1)

    def _log_mass(self, event: events.Event) -> Estimate:
        if (key := frozenset(event.items())) not in self.known:
            self.known[key] = self.explorer.log_mass(event, self.near, self.points, self.rng)
        return self.known[key]

    def __call__(self, one: events.Event, other: events.Event | None) -> Estimate:
        if other is not None:
            return self._log_mass(one) - self._log_mass(other)
        return events.log_odds(lambda event: self._log_mass(event) - self._log_mass({}), one, None)


def sample(
    blocks: Blocks,
    space: ModelSpace,
    chains: int,
    draws: int,
    pool: Executor,
    progressbar: bool,
    rng: np.random.Generator,
) -> tuple[Draws, Odds, dict[int, Estimate]]:
    """The chains end to end; the estimator; and the log odds of the terms that seldom changed."""
    everything = np.ones(len(space.names), bool)
    proposal = fit_proposal(blocks, everything)
    explorer = Explorer(blocks, space, proposal.centre, proposal.sd)
    starts = [_largest(space, everything if c % 2 == 0 else ~everything) for c in range(chains)]
    tasks, found = zip(starts, [draws] * chains, rng.spawn(chains)), []
    with parallel.progress("Sampling", chains, progressbar) as advance:
        for each in parallel.in_order(pool, explorer.chain, tasks):
            found.append(each)
            advance(1)

    models = np.array([each.models for each in found])
    changes, share = (models[:, 1:] != models[:, :-1]).sum(axis=(0, 1)), models.mean(axis=(0, 1))
    rare: dict[int, events.Event] = {
        t: {t: bool(share[t] < 0.5)}
        for t in np.flatnonzero(space.free & (changes < ENOUGH_CHANGES)).tolist()
        if _restricted(space, {t: True}) is not None
    }
    odds = Odds(explorer, share > 0.5, draws, rng.spawn(1)[0])
    if rare:
        odds.weigh([{}, *rare.values()], pool, progressbar)
    log_odds = {
        t: odds(event, None) if event[t] else -odds(event, None) for t, event in rare.items()
    }
    return Draws(*map(np.concatenate, zip(*found))), odds, log_odds
