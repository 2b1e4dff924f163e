"""The mean of a region's weight over a mixture of normal distributions.

Where the region is likely, this is an average over the mixture's draws (Rao-Blackwellization). A
rare region favours other models and scales than those. Chains then sample the mixture times a power
of the weight, and bridges lead from the power 0 to the power 1. The GHK simulator's noise is part
of the chains' state, so that an estimate of the weight serves as well as the weight itself.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import DrawIndex, Estimate, LazyEstimate, log_mean_weight
from pymc_moms.evidence.estimator import Unreliable, Work
from pymc_moms.evidence.marginal.runs import WeightedRun
from pymc_moms.hypotheses.normal import ghk
from pymc_moms.hypotheses.normal.mixture import BATCH_NUMBERS, NormalMixture, States
from pymc_moms.hypotheses.regions import ANY, Distribution, Region, RuledOut

CHAINS, FIRST_DRAWS = 192, 16
"""A stage's chains, which move together, and the draws that each makes at first."""
BURN_IN_BATCH, MOST_BURN_IN_BATCHES = 6, 40
LEAST_OVERLAP, MOST_STAGES = 0.1, 80
COMMON = 0.01
"""A region that is so likely cannot owe much of its probability to states that were not drawn."""
DRAW_COST = 0.3
"""What one of these chains' draws costs, in draws of a PyMC model."""


class _Chains(NamedTuple):
    """The present state of every chain."""

    models: np.ndarray
    scales: np.ndarray
    noise: np.ndarray
    log_density: np.ndarray
    log_weight: np.ndarray

    def take(self, rows: np.ndarray) -> "_Chains":
        return _Chains(*(each[rows] for each in self))


class _Target:
    """A mixture and some regions, with the Metropolis moves for any power of the weight."""

    def __init__(self, mixture: NormalMixture, regions: Sequence[Region], work: Work) -> None:
        self.mixture, self.regions, self.work = mixture, regions, work
        self.width = 1 + max(int((each.signs != ANY).sum()) for each in regions)
        self.step = max(BATCH_NUMBERS // (10 * len(regions[0].signs) ** 2), CHAINS)

    def evaluate(self, states: States, noise: np.ndarray) -> _Chains:
        found = []
        for start in range(0, len(noise), self.step):
            given = self.mixture.given(states.take(rows := slice(start, start + self.step)))
            found.append([given.log_density, ghk.log_weights(given, self.regions, noise[rows])])
        return _Chains(*states, noise, *np.concatenate(found, axis=1))

    @cached_property
    def _visits(self) -> np.ndarray:
        """The chance that each term is the one to flip."""
        pip, free = self.mixture.states.models.mean(axis=0), self.mixture.space.free
        weights = free * (self.mixture.relevance() + 2 * pip * (1 - pip) + 1 / len(pip))
        return weights / weights.sum()

    def _flip(self, models: np.ndarray) -> np.ndarray:
        """A symmetric proposal: flip one term, with another or with some of its ancestors."""
        space, rng, rows = self.mixture.space, self.work.rng, np.arange(len(models))
        first, second = rng.choice(len(self._visits), (2, len(rows)), p=self._visits)
        change, kind = np.zeros(models.shape, bool), rng.random(len(rows))
        change[rows, first] = True
        change[rows, second] |= kind < 0.25
        for row in np.flatnonzero(kind > 0.7) if space.requires else ():
            older = space.ancestors[first[row]]
            change[row, older] = space.free[older] & (rng.random(len(older)) < 0.7)
        allowed = space.log_weight(models ^ change) > -np.inf
        return models ^ (change & allowed[:, None])

    def sweep(self, chains: _Chains, power: float) -> _Chains:
        """Move the models, the scales and the noise."""
        mixture, rng = self.mixture, self.work.rng

        def decide(proposed: _Chains, log_hastings: np.ndarray | float = 0.0) -> _Chains:
            log_ratio = proposed.log_density - chains.log_density + log_hastings
            log_ratio += power * (proposed.log_weight - chains.log_weight)
            moved = np.log(rng.random(CHAINS)) < log_ratio
            return _Chains(*(np.where(moved, new.T, old.T).T for new, old in zip(proposed, chains)))

        for _ in range(min(math.ceil(mixture.space.free.sum() / 6), 4)):
            chains = decide(self.evaluate(States(self._flip(chains[0]), chains[1]), chains.noise))
        for _ in range(min(math.ceil(chains.scales.shape[1] / 2), 8)):
            scales, log_hastings = mixture.propose_scales(chains.scales, rng)
            chains = decide(self.evaluate(States(chains[0], scales), chains.noise), log_hastings)
        angle = 0.5 * math.pi * 8.0 ** -(rng.random((CHAINS, 1)) * (self.width > 2))
        fresh = rng.standard_normal(chains.noise.shape)
        noise = np.cos(angle) * chains.noise + np.sin(angle) * fresh
        return decide(self.evaluate(States(*chains[:2]), noise))


class _Stage(WeightedRun):
    """Chains at one power. At the power 0, the mixture's own draws come before theirs."""

    def __init__(self, target: _Target, power: float, chains: _Chains, own: np.ndarray) -> None:
        self._target, self.power, self.chains = target, power, chains
        self.log_weights, self._own = own, len(own)

    def burn_in(self) -> "_Stage":
        """Run until the density, the weight and the models' size are steady twice running."""
        steady, before = 0, np.zeros((3, CHAINS)) + np.nan
        for _ in range(MOST_BURN_IN_BATCHES):
            now = np.zeros((3, CHAINS))
            for _ in range(BURN_IN_BATCH):
                self.chains = chains = self._target.sweep(self.chains, self.power)
                now += [chains.log_density, chains.log_weight, chains.models.sum(axis=1)]
            change, before = now - before, now
            is_steady = np.abs(change.mean(axis=1)) <= 2.5 * change.std(axis=1) / math.sqrt(CHAINS)
            if (steady := steady + 1 if is_steady.all() else 0) == 2:
                self.grow(CHAINS * FIRST_DRAWS)
                return self
        raise Unreliable("the chains within it did not settle")

    def cost(self, size: float) -> float:
        return DRAW_COST * super().cost(size)

    def grow(self, size: int) -> None:
        self._target.work.spend(self.cost(size))
        made = [self.log_weights]
        for _ in range(self.size, size, CHAINS):
            self.chains = self._target.sweep(self.chains, self.power)
            made.append(self.chains.log_weight)
        self.log_weights = np.concatenate(made)

    @property
    def index(self) -> DrawIndex:
        # One chain after another, so that autocorrelation is measured along each.
        own, made = self._own, self.size - self._own
        turn, chain = np.divmod(np.arange(made), CHAINS)
        return DrawIndex(self, np.r_[np.arange(own), own + chain * (made // CHAINS) + turn])


def _between(target: _Target, start: _Stage, end: _Stage) -> _Stage:
    """A stage between two, with half of its chains from each."""
    low, high = start.power, end.power
    gap = (high - low) * abs(end.log_weights.mean() - start.log_weights.mean())
    if np.mean(start.log_weights > -0.5 * ghk.VIOLATION) < 0.25:  # The models must change first.
        power = min(low + 2.5 / ghk.VIOLATION, 0.5 * (low + high))
    elif low == 0:
        power = high / max(2.0, math.sqrt(gap))
    else:
        power = math.sqrt(low * high)
    halves = (np.concatenate([a[::2], b[1::2]]) for a, b in zip(start.chains, end.chains))
    return _Stage(target, power, _Chains(*halves), np.zeros(0)).burn_in()


class TemperedDistribution(Distribution):
    """The contrasts under a mixture of normal distributions."""

    def __init__(self, mixture: NormalMixture, values: np.ndarray) -> None:
        self.mixture, self.values = mixture, values

    def log_measure(self, regions: Sequence[Region], work: Work) -> LazyEstimate:
        target, states, rng = _Target(self.mixture, regions, work), self.mixture.states, work.rng
        drawn = target.evaluate(states, rng.standard_normal((len(states.models), target.width)))
        starts = drawn.take(rng.integers(len(drawn.noise), size=CHAINS))
        first = _Stage(target, 0.0, starts, drawn.log_weight)

        def average() -> Estimate:
            return log_mean_weight(first.log_weights, first.index, 0.0)

        is_steady = log_mean_weight(first.log_weights, first.index, 50).trusted
        if is_steady and not regions[0].dense and average().value > math.log(COMMON):
            return average
        last = _Stage(target, 1.0, starts, np.zeros(0)).burn_in()
        if last.log_weights.max() < -0.5 * ghk.VIOLATION:
            raise RuledOut
        bridges, ahead = list[Bridge](), [last]
        while ahead:
            if len(bridges) + len(ahead) > MOST_STAGES:
                raise Unreliable(f"{MOST_STAGES} bridges do not reach it")
            bridge = first.bridge_to(ahead[-1])
            if bridge.overlap() >= LEAST_OVERLAP * min(first.size, ahead[-1].size):
                bridges.append(bridge)
                first = ahead.pop()
            else:
                ahead.append(_between(target, first, ahead[-1]))
        return lambda: sum((each.log_ratio() for each in bridges), Estimate(0.0))
