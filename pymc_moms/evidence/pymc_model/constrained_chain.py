"""A Markov chain on the posterior under a constraint, with the draws that it has made.

A chain first inherits those draws of its parent that meet the constraint, which cost nothing.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_moms.evidence.estimates import DrawIndex, Estimate, Run, log_mean
from pymc_moms.evidence.estimator import MOST_NUMBERS, Unreliable, Work
from pymc_moms.evidence.pymc_model.target import Constraint, TargetPosterior
from pymc_moms.evidence.pymc_model.transport import Geometry
from pymc_moms.evidence.question import holds
from pymc_moms.mcmc import sampler, sweeps
from pymc_moms.mcmc.adaptation import proposals
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.state import tuning
from pymc_moms.mcmc.state.mixture import Mixture

PILOT = 20
"""The draws that a map is fitted to. Estimates omit those of a burn-in, but not inherited ones."""
FEWEST_INHERITED = 80
"""A chain that would inherit fewer draws starts afresh."""
MOST_BURN_IN_BATCHES = 30
EVALUATION_COST = 0.06
"""What one evaluation of the density costs, in draws."""


class RunLength(NamedTuple):
    """How many draws a new chain keeps at first, and how many it makes for each that it keeps."""

    initial: int
    thinning: int


@dataclass
class Adaptation:
    """What the sampler and the transport maps have learnt of the posterior's shape."""

    warmup: Warmup
    geometry: Geometry
    efficiency: np.ndarray
    """`efficiency_of` the sampler, where it was adapted."""


def efficiency_of(statistics: np.ndarray) -> np.ndarray:
    """The leapfrog steps per draw, and the acceptance rate of the moves between models."""
    tried, accepted = sampler.counts_of(statistics)[:, tuning.SURROGATE_TRANSITION].sum(axis=0)
    return np.array([statistics[:, tuning.LEAPFROGS].mean(), (accepted + 1) / (tried + 1)])


class ConstrainedChain(Run):
    """A chain whose `constraint` holds some choices in their states, and `frozen` some values.

    Bridges use only `size` of its `points`, since each must be evaluated. Counts use them all.
    """

    def __init__(
        self,
        posterior: TargetPosterior,
        work: Work,
        length: RunLength,
        adaptation: Adaptation,
        constraint: Constraint,
        frozen: dict[int, float],
    ) -> None:
        self.posterior, self.work, self.length = posterior, work, length
        self.adaptation, self.constraint, self.frozen = adaptation, constraint, frozen
        self.points: list[np.ndarray] = []
        self.states: list[np.ndarray] = []
        self.parent_visits = np.zeros((0, 0))
        """Draws of the parent that meet the constraint, where they are too few to inherit."""
        self.size = 0
        self._pilot: list[np.ndarray] = []
        self._order = np.zeros(0, int)  # In which bridges take up the points.
        self._log_densities, self._last = np.zeros(0), np.zeros(0)
        self._counted = _CountedDraws(self)

    def inherit(self, points: list[np.ndarray], states: list[np.ndarray]) -> Self:
        """Take up another chain's draws."""
        self.points, self.states, self._order = points, states, _bit_reversed(len(points))
        self._last, self.size = points[-1], min(self.length.initial, len(points))
        included = int(np.count_nonzero(self._last[: self.posterior.values]))
        most = int(np.clip(MOST_NUMBERS // max(included, 1) ** 2, PILOT, 200))
        self._pilot = [points[i] for i in self._order[::-1][: min(len(points) // 2, most)]]
        return self

    def sibling(self, constraint: Constraint, frozen: dict[int, float]) -> "ConstrainedChain":
        """A chain with the same settings under another constraint, not yet started."""
        settings = self.posterior, self.work, self.length, self.adaptation
        return ConstrainedChain(*settings, constraint, frozen)

    def within(self, constraint: Constraint) -> "ConstrainedChain":
        """A chain under a further constraint. Unless it inherits draws, it is not yet started."""
        posterior, frozen = self.posterior, dict(self.frozen)
        for choice in constraint.keys() & posterior.cells.keys():
            if (cell := posterior.cells[choice][constraint[choice]]).lower == cell.upper:
                frozen[int(posterior.positions[choice][0])] = cell.lower
        chain = self.sibling(self.constraint | constraint, frozen)
        rows = np.flatnonzero(holds(np.array(self.states), constraint)).tolist()
        if len(rows) >= FEWEST_INHERITED:
            return chain.inherit([self.points[i] for i in rows], [self.states[i] for i in rows])
        chain.parent_visits = self.take(rows[-PILOT:])
        return chain

    @property
    def started(self) -> bool:
        return bool(self.points)

    @cached_property
    def mixture(self) -> Mixture | None:
        """The modes between which it jumps. None are known where a value is frozen on its way."""
        posterior = self.posterior
        in_cells = {posterior.positions[c][0] for c in self.constraint if c >= posterior.terms}
        mixture = self.adaptation.warmup.mixture if in_cells.issuperset(self.frozen) else None
        return posterior.restrict_mixture(mixture, self.constraint)

    @property
    def pilot(self) -> np.ndarray:
        """The draws to fit maps to. They are stacked on demand, as many chains share the same."""
        return np.array(self._pilot)

    def take(self, rows: np.ndarray | list[int]) -> np.ndarray:
        return np.array([self.points[i] for i in rows])

    def bridge_draws(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the draws that bridges use, and their log densities."""
        if (known := len(self._log_densities)) < last:
            self.work.spend(EVALUATION_COST * (last - known))
            more = self.posterior.log_density(self.take(self._order[known:last]))
            self._log_densities = np.r_[self._log_densities, more]
        return self.take(self._order[first:last]), self._log_densities[first:last]

    @property
    def index(self) -> DrawIndex:
        # Each draw's rank in sampling order, so that autocorrelation is measured along the chain.
        return DrawIndex(self, np.argsort(np.argsort(self._order[: self.size])))

    def log_share(self, constraint: Constraint, first: int) -> Estimate:
        """The log share of the draws, from the `first` on, that meet a further constraint."""
        run = self if self.size == len(self.points) else self._counted
        index = DrawIndex(run, np.arange(first, len(self.points)))
        return log_mean(1.0 * holds(np.array(self.states[first:]), constraint), index)

    def cost(self, size: float) -> float:
        return self._counted.cost(size) + 2 * EVALUATION_COST * max(size - self.size, 0)

    def grow(self, size: int) -> None:
        self.extend(size)
        self.size = max(self.size, min(size, len(self.points)))

    def extend(self, size: int) -> None:
        """Run the chain until there are so many points, or as many as memory allows."""
        size = min(size, max(int(MOST_NUMBERS // len(self._last)), 1000))
        while (before := len(self.points)) < size:
            points = self.run(min(size - before, 256))[0]
            self.points += list(points)
            self.states += list(self.posterior.states(points))
            self._order = np.r_[self._order, before : len(self.points)]

    def start(self, candidates: np.ndarray, adaptation: Adaptation | None = None) -> Self:
        """Burn in from the median of these points, adapting again if need be; and then draw."""
        if self.started:
            return self
        candidates = self.parent_visits if len(self.parent_visits) else candidates
        log_density = self.posterior.log_density(candidates)
        candidates, log_density = (
            each[log_density > -np.inf] for each in (candidates, log_density)
        )
        if not len(candidates):
            raise Unreliable
        self.adaptation = adaptation or self.adaptation
        self._last = candidates[np.argsort(log_density)[len(candidates) // 2]]
        self._retune(1.0, candidates)
        recent, readapted = [], False
        for _ in range(MOST_BURN_IN_BATCHES):
            points, statistics = self.run(PILOT // 2)
            acceptance = np.nan_to_num(statistics[:, tuning.ACCEPTANCE], nan=1.0).mean()
            recent.append((points, statistics))
            if acceptance < 0.5:
                self._retune(max(acceptance + 0.2, 0.3), points)
                recent = []
            elif len(recent) >= 2 and not _drifts(recent[-2][1], statistics, points.shape[1]):
                pilot, statistics = map(np.concatenate, zip(*recent[-2:]))
                self._pilot = list(pilot)
                more_steps, more_moves = efficiency_of(statistics) / self.adaptation.efficiency
                if readapted or (more_steps < 4 and more_moves > 0.4):
                    break
                self.readapt()
                recent, readapted = [], True
        else:
            raise Unreliable
        if readapted:
            self.adaptation.efficiency = efficiency_of(statistics)
        self._retune(1.0, self.pilot)
        self.grow(self.length.initial)
        return self

    def run(self, draws: int) -> sampler.Draws:
        """Make draws from the last point on, without keeping them."""
        thinning = self.length.thinning
        self.work.spend(draws * thinning)
        points, statistics = self.posterior.draw(self._constrain(), draws * thinning, self.work.rng)
        self._last = points[-1]
        return points[thinning - 1 :: thinning].copy(), statistics

    def _constrain(self) -> Warmup:
        """Put this thread's sampler at the last point, and return tuning that keeps it inside."""
        posterior, warmup = self.posterior, self.adaptation.warmup
        chain, choices = posterior.chain, np.array(list(self.constraint), int)
        chain.selection.locked[:] = chain.target.frozen[: posterior.values] = False
        chain.selection.locked[choices[choices < posterior.terms]] = True
        chain.target.frozen[list(self.frozen)] = True
        chain.go_to(self._last)
        if warmup.mixture is not None:
            warmup = replace(warmup, mixture=self.mixture)
        elements = choices[choices >= posterior.terms].tolist()
        if not elements or warmup.subspace_proposals is None or warmup.metric is None:
            return warmup
        # An element stays in its cell if it has nowhere to jump to, and reflects off the ends.
        number, breaks = warmup.subspace_proposals.number.copy(), warmup.metric.breaks.copy()
        for choice in elements:
            position = posterior.positions[choice][0]
            cell = posterior.cells[choice][self.constraint[choice]]
            number[choice - posterior.terms], breaks[position] = 0, np.inf
            breaks[position, :2] = cell.lower, cell.upper
        kept, metric = warmup.subspace_proposals._replace(number=number), warmup.metric
        return replace(warmup, subspace_proposals=kept, metric=metric._replace(breaks=breaks))

    def _retune(self, step_factor: float, points: np.ndarray) -> None:
        """Scale the leapfrog step, and expand the surrogate around these points."""
        warmup = self.adaptation.warmup
        stepping, approximation = warmup.tuning.stepping.copy(), warmup.approximation
        stepping[tuning.STEP_SIZE] *= step_factor
        if approximation is not None:
            reference = points[:, : len(approximation.reference)].mean(axis=0)
            approximation = approximation._replace(reference=reference)
        tuned = warmup.tuning._replace(stepping=stepping)
        warmup = replace(warmup, tuning=tuned, approximation=approximation)
        self.adaptation = replace(self.adaptation, warmup=warmup)

    def readapt(self) -> None:
        """Measure the curvature at the pilot draws, where the posterior's own no longer serves."""
        posterior, points, old = self.posterior, self.pilot, self.adaptation
        self.work.spend(100)
        self._constrain()
        chain, warmup = posterior.chain, copy.deepcopy(old.warmup)
        values = points[:, : posterior.values]
        free = proposals.off_points(chain, values)
        free[:, list(self.frozen)] = False
        deviation = np.where(free, values - warmup.centre, 0.0)
        warmup.window = np.sum([np.ones_like(values), free, deviation, deviation**2], axis=1)
        warmup.snapshots = [chain.whole_point(each[: posterior.size]) for each in points]
        warmup.draw = 3 * proposals.FULL_MODEL_DRAWS  # The last fit that measures every scale.
        proposals.fit(warmup, chain)
        warmup.tuning.stepping[tuning.STEP_SIZE] = old.warmup.tuning.stepping[tuning.STEP_SIZE]
        self.adaptation = Adaptation(warmup, Geometry(posterior, warmup, points), old.efficiency)
        self._retune(1.0, points)


class _CountedDraws(Run):
    """All of a chain's points, as a run that can grow without being evaluated for bridges."""

    def __init__(self, chain: ConstrainedChain) -> None:
        self.chain = chain

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.chain.points)

    def cost(self, size: float) -> float:
        return super().cost(size) * self.chain.length.thinning

    def grow(self, size: int) -> None:
        self.chain.extend(size)


def _bit_reversed(count: int) -> np.ndarray:
    """The numbers below `count`, so ordered that every first few are evenly spaced."""
    numbers = np.arange(count)
    return np.lexsort([(numbers >> bit) & 1 for bit in range(count.bit_length(), -1, -1)])


def _drifts(earlier: np.ndarray, later: np.ndarray, dimension: int) -> bool:
    """Whether the log density is still on its way, judged by its spread in the later draws."""
    before, after = earlier[:, sweeps.LOG_DENSITY], later[:, sweeps.LOG_DENSITY]
    usual = max(np.diff(after).std(), 0.7 * math.sqrt(dimension / 2))
    return not abs(after.mean() - before.mean()) < 1.5 * usual
