"""The posterior under a constraint, with its draws: the parent's that meet it, then its own."""

import copy
import math
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_moms.evidence.estimates import Estimate, Places, log_mean
from pymc_moms.evidence.geometry import Geometry
from pymc_moms.evidence.posterior import Landscape, States, holds
from pymc_moms.mcmc import loop, sampler
from pymc_moms.mcmc.adaptation import proposals
from pymc_moms.mcmc.adaptation.curvature import Snapshot
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.state import tuning
from pymc_moms.mcmc.state.mixture import Mixture

PILOT = 20
"""Draws to which a map is fitted. A station's own are left out of its estimates."""
ENOUGH = 80
"""With fewer of its parent's draws, a station runs its own chain."""
MOST_SETTLINGS = 30
EVALUATION = 0.06
"""What one evaluation of the density costs, in draws."""
MOST_NUMBERS = 2e7
"""That draws, or the Cholesky factors of their models, may take up at once."""


class Untrusted(Exception):
    """No estimate of this kind can be relied on."""


class Apart(Untrusted):
    """Nor can the draws, since chains are in different modes."""


class Stopped(Exception):
    """The user has stopped the work."""


@dataclass
class Work:
    """One question's share of the effort, which is counted in draws and never in time."""

    landscape: Landscape
    rng: np.random.Generator
    thinning: int = 1
    """Draws made for each that is kept, where the chain is slow."""
    least: int = 96
    """Draws at each station, before more go where the error is."""
    limit: float = math.inf
    spent: float = 0.0
    stop: threading.Event = field(default_factory=threading.Event)

    def spend(self, draws: float) -> None:
        self.spent += draws
        if self.stop.is_set():
            raise Stopped
        if self.spent > self.limit:
            raise Untrusted


@dataclass
class Kit:
    """What a chain and a map need to know of the posterior's shape."""

    warmup: Warmup
    geometry: Geometry
    pace: np.ndarray
    """Leapfrogs a draw, and the share of moves between models that pass, where it was fitted."""


def pace_of(statistics: np.ndarray) -> np.ndarray:
    tried, accepted = sampler.counts_of(statistics)[:, tuning.EXCURSION].sum(axis=0)
    return np.array([statistics[:, tuning.LEAPFROGS].mean(), (accepted + 1) / (tried + 1)])


def _spread_out(count: int) -> np.ndarray:
    """The numbers below `count`, so ordered that every first few are evenly spaced."""
    numbers = np.arange(count)
    return np.lexsort([(numbers >> bit) & 1 for bit in range(count.bit_length(), -1, -1)])


class Station:
    """The units of `event` are held in their states, and the `frozen` positions at their values."""

    def __init__(self, work: Work, kit: Kit, event: States, frozen: dict[int, float]) -> None:
        self.work, self.kit, self.event, self.frozen = work, kit, event, frozen
        self.points: list[np.ndarray] = []
        self.states: list[np.ndarray] = []
        self._pilot: list[np.ndarray] = []
        self.visits = np.zeros((0, 0))
        self.size = 0
        """How many of the draws the bridges use."""
        self._order, self._heights = np.zeros(0, int), np.zeros(0)
        self._last = np.zeros(0)
        self._tally = _Tally(self)

    def inherit(self, points: list[np.ndarray], states: list[np.ndarray]) -> "Station":
        """Take up another chain's draws, which cost nothing."""
        self.points, self.states, self._order = points, states, _spread_out(len(points))
        self._last, self.size = points[-1], min(self.work.least, len(points))
        included = int(np.count_nonzero(self._last[: self.work.landscape.values]))
        most = int(np.clip(MOST_NUMBERS // max(included, 1) ** 2, PILOT, 200))
        self._pilot = [points[i] for i in self._order[::-1][: min(len(points) // 2, most)]]
        return self

    def within(self, event: States, frozen: dict[int, float] | None = None) -> "Station":
        """A narrower station. Unless these draws meet its event often, it is not yet started."""
        station = Station(self.work, self.kit, self.event | event, self.frozen | (frozen or {}))
        rows = np.flatnonzero(self.holds(event)).tolist()
        if len(rows) >= ENOUGH:
            return station.inherit(
                *([each[i] for i in rows] for each in (self.points, self.states))
            )
        station.visits = self.take(rows[-PILOT:])
        return station

    @property
    def started(self) -> bool:
        return bool(self.points)

    @cached_property
    def mixture(self) -> Mixture | None:
        """For its jumps between modes. No mode is known where a value is frozen part of the way."""
        landscape = self.work.landscape
        pinned = {landscape.positions[unit][0] for unit in self.event if unit >= landscape.terms}
        mixture = self.kit.warmup.mixture if pinned.issuperset(self.frozen) else None
        return landscape.confine(mixture, self.event)

    @property
    def pilot(self) -> np.ndarray:
        """Stacked only on demand, since hundreds of stations may share the same draws."""
        return np.array(self._pilot)

    def take(self, rows: np.ndarray | list[int]) -> np.ndarray:
        return np.array([self.points[i] for i in rows])

    def holds(self, event: States) -> np.ndarray:
        return holds(np.array(self.states), event)

    def used(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the draws that the bridges use, and their log densities."""
        if (known := len(self._heights)) < last:
            self.work.spend(EVALUATION * (last - known))
            more = self.work.landscape.log_density(self.take(self._order[known:last]))
            self._heights = np.r_[self._heights, more]
        return self.take(self._order[first:last]), self._heights[first:last]

    @property
    def places(self) -> Places:
        return Places(self, np.argsort(np.argsort(self._order[: self.size])))

    def log_share(self, event: States, first: int = 0) -> Estimate:
        """By counting all the draws from the `first` on."""
        run = self if self.size == len(self.points) else self._tally
        places = Places(run, np.arange(first, len(self.points)))
        return log_mean(1.0 * self.holds(event)[first:], places)

    def price(self, size: float) -> float:
        """The cost of growing to this size."""
        own = max(size - len(self.points), 0) * self.work.thinning
        return own + 2 * EVALUATION * max(size - self.size, 0)

    def grow(self, size: int) -> None:
        self.extend(size)
        self.size = max(self.size, min(size, len(self.points)))

    def extend(self, size: int) -> None:
        """Run the chain until there are so many draws."""
        size = min(size, max(int(MOST_NUMBERS // len(self._last)), 1000))
        while (before := len(self.points)) < size:
            points = self._run(min(size - before, 256))[0]
            self.points += list(points)
            self.states += list(self.work.landscape.states(points))
            self._order = np.r_[self._order, before : len(self.points)]

    def _confine(self) -> Warmup:
        landscape, warmup = self.work.landscape, self.kit.warmup
        chain, confined = landscape.chain, np.array(list(self.event), int)
        chain.selection.locked[:] = chain.target.frozen[: landscape.values] = False
        chain.selection.locked[confined[confined < landscape.terms]] = True
        chain.target.frozen[list(self.frozen)] = True
        landscape.chain.go_to(self._last)
        if warmup.mixture is not None:
            warmup = replace(warmup, mixture=self.mixture)
        elements = confined[confined >= landscape.terms].tolist()
        if not elements or warmup.landings is None or warmup.metric is None:
            return warmup
        number, breaks = warmup.landings.number.copy(), warmup.metric.breaks.copy()
        for unit in elements:
            position, cell = landscape.positions[unit][0], landscape.cells[unit][self.event[unit]]
            number[unit - landscape.terms], breaks[position] = 0, np.inf
            breaks[position, :2] = cell.lower, cell.upper
        landings, metric = warmup.landings._replace(number=number), warmup.metric
        return replace(warmup, landings=landings, metric=metric._replace(breaks=breaks))

    def _run(self, draws: int) -> sampler.Draws:
        work = self.work
        work.spend(draws * work.thinning)
        points, statistics = work.landscape.draw(self._confine(), draws * work.thinning, work.rng)
        self._last = points[-1]
        return points[work.thinning - 1 :: work.thinning].copy(), statistics

    def start(self, arrivals: np.ndarray, kit: Kit | None = None) -> "Station":
        """Settle in from one of these points, retuning the chain if it has to, and draw."""
        if self.started:
            return self
        arrivals = self.visits if len(self.visits) else arrivals
        heights = self.work.landscape.log_density(arrivals)
        arrivals, heights = arrivals[heights > -np.inf], heights[heights > -np.inf]
        if not len(arrivals):
            raise Untrusted
        self.kit, self._last = kit or self.kit, arrivals[np.argsort(heights)[len(heights) // 2]]
        self._retune(1.0, arrivals)
        recent, refits = [], 0
        for _ in range(MOST_SETTLINGS):
            points, statistics = self._run(PILOT // 2)
            acceptance = np.nan_to_num(statistics[:, tuning.ACCEPTANCE], nan=1.0).mean()
            recent.append((points, statistics))
            if acceptance < 0.5:
                self._retune(max(acceptance + 0.2, 0.3), points)
                recent = []
            elif len(recent) >= 2 and not _drifts(recent[-2][1], statistics, points.shape[1]):
                pilot, statistics = map(np.concatenate, zip(*recent[-2:]))
                self._pilot = list(pilot)
                slowing = pace_of(statistics) / self.kit.pace
                if refits or (slowing[0] < 4 and slowing[1] > 0.4):
                    break
                self._refit()
                recent, refits = [], 1
        else:
            raise Untrusted
        if refits:
            self.kit.pace = pace_of(statistics)
        self._retune(1.0, self.pilot)
        self.grow(self.work.least)
        return self

    def _retune(self, shortening: float, points: np.ndarray) -> None:
        """Shorten the leapfrog step, and expand the surrogate around these points."""
        warmup = self.kit.warmup
        stepping, approximation = warmup.tuning.stepping.copy(), warmup.approximation
        stepping[tuning.STEP_SIZE] *= shortening
        if approximation is not None:
            reference = points[:, : len(approximation.reference)].mean(axis=0)
            approximation = approximation._replace(reference=reference)
        tuned = warmup.tuning._replace(stepping=stepping)
        self.kit = replace(
            self.kit, warmup=replace(warmup, tuning=tuned, approximation=approximation)
        )

    def _refit(self) -> None:
        """Measure the curvature here, where the posterior's own no longer serves."""
        landscape, points = self.work.landscape, self.pilot
        self.work.spend(100)
        self._confine()
        chain, warmup = landscape.chain, copy.deepcopy(self.kit.warmup)
        values = points[:, : landscape.values]
        free = proposals.off_points(chain, values)
        free[:, list(self.frozen)] = False
        deviation = np.where(free, values - warmup.centre, 0.0)
        warmup.window = np.sum([np.ones_like(values), free, deviation, deviation**2], axis=1)
        held = [each.copy() for each in chain.held.values()]
        warmup.snapshots = [Snapshot(each[: landscape.size], held) for each in points]
        warmup.draw = 3 * proposals.FULL_MODEL_DRAWS  # The last fit that measures every scale.
        proposals.fit(warmup, chain)
        warmup.tuning.stepping[tuning.STEP_SIZE] = self.kit.warmup.tuning.stepping[tuning.STEP_SIZE]
        self.kit = Kit(warmup, Geometry(landscape, warmup, points), self.kit.pace)
        self._retune(1.0, points)


def _drifts(earlier: np.ndarray, later: np.ndarray, size: int) -> bool:
    """Whether the log density is still on its way, judged by its spread in the later draws."""
    before, after = earlier[:, loop.HEIGHT], later[:, loop.HEIGHT]
    usual = max(np.diff(after).std(), 0.7 * math.sqrt(size / 2))
    return not abs(after.mean() - before.mean()) < 1.5 * usual


class _Tally:
    """A station's draws as they are counted, which uses all of them."""

    def __init__(self, station: Station) -> None:
        self.station = station

    @property
    def size(self) -> int:
        return len(self.station.points)

    def price(self, size: float) -> float:
        return max(size - self.size, 0) * self.station.work.thinning

    def grow(self, size: int) -> None:
        self.station.extend(size)
