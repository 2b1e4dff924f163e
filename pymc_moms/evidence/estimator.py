"""A model and draws from its posterior, ready to answer questions about improbable models."""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_moms.evidence import mixture_reference, odds
from pymc_moms.evidence.constrained_chain import Apart, Kit, Station, Untrusted, Work, pace_of
from pymc_moms.evidence.estimates import UNKNOWN, Estimate
from pymc_moms.evidence.events import Event
from pymc_moms.evidence.geometry import Geometry
from pymc_moms.evidence.posterior import Landscape
from pymc_moms.evidence.refining import refine
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.modes import weights
from pymc_moms.numerics import ess

FINE, COARSE = 0.025, 0.1
"""The errors to aim for by default: where it comes cheap, and wherever the budget allows."""
APART = 1.3
"""The R-hat at which chains are taken to be in different modes."""
ONE_MODE = 0.02
"""A ladder follows one mode, so the lesser ones may hold no more of the posterior than this."""
SMALL = 30
"""With more unknowns, a mixture fits too loosely to be tried before a ladder."""
MOST_NUMBERS = 1e7
"""Of the posterior's draws, which stay in memory for as long as the fit does."""
FAILURES = (Untrusted, np.linalg.LinAlgError)


class Estimator:
    """`points` and `statistics` are by chain and draw. `effort` is the fit's, in draws."""

    def __init__(
        self,
        landscape: Landscape,
        warmup: Warmup,
        points: np.ndarray,
        statistics: np.ndarray,
        effort: int,
        rng: np.random.Generator,
    ) -> None:
        self.landscape, self.effort, self.rng = landscape, effort, rng
        self.stop = threading.Event()
        self.tolerance: float | None = None
        sample = points[:, :, landscape.values : landscape.size]
        sample = sample[:, :, :: max(1, sample.shape[2] // 100)]
        mixture, several = warmup.mixture, weights.has_several_modes(warmup.mixture)
        if (ess.r_hat(sample) > APART).any():
            if several:
                raise Apart("the chains disagree, as they do in different modes")
            # The selectable values agree, so these are copies of one mode. A map serves only one.
            points, statistics = points[:1], statistics[:1]
        self.thinning = _thinning(landscape, points)
        points = points[:, :: math.ceil(points.size / MOST_NUMBERS)].reshape(-1, points.shape[2])
        self.points, self.states = list(points), list(landscape.states(points))
        usual = points[:: max(1, len(points) // 200)]
        pace = pace_of(statistics.reshape(-1, statistics.shape[2]))
        self.kit = Kit(warmup, Geometry(landscape, warmup, usual), pace)
        self._seal = landscape.log_density(points[:3])
        self.ladders_hold = mixture is None or weights.lesser_share(mixture) < ONE_MODE
        self._routes: list[Any] = [odds] if self.ladders_hold else []
        if mixture is not None and len(mixture.positions) == points.shape[1]:
            plain = several or not landscape.chain.levels.layers
            if not self.ladders_hold or (plain and points.shape[1] <= SMALL):
                self._routes.insert(0, mixture_reference)

    def plans(self, work: Work, ask: Callable[[Any], Sequence[odds.Plan]]) -> Sequence[odds.Plan]:
        """What the first module that can answer a question makes of it."""
        limit = work.limit
        for route in self._routes:
            with contextlib.suppress(*FAILURES):
                return ask(route)
            work.limit = work.spent + limit
        raise Untrusted

    @property
    def cheap(self) -> float:
        """The draws that nobody minds: a part of the fit's, or a few seconds' worth."""
        rows, size = self.landscape.density.observations, self.landscape.size
        quick = rows and self.landscape.has_gradient and not self.landscape.steps
        return max(0.2 * self.effort, min(5e7 / (rows + 30 * size), 7 * self.effort) * bool(quick))

    def root(self, least: int = 96, limit: float = math.inf) -> Station:
        """The posterior, for one question. Each has its own random numbers."""
        work = Work(self.landscape, self.rng.spawn(1)[0], self.thinning, least, limit, 0, self.stop)
        station = Station(work, self.kit, dict(self.landscape.fixed), {})
        return station.inherit(list(self.points), list(self.states))

    def log_odds(self, one: Event, other: Event | None) -> Estimate:
        """The fit's `evidence.events.Estimator`."""
        self.stop.clear()
        if not np.allclose(self.landscape.log_density(np.array(self.points[:3])), self._seal):
            raise ValueError(
                "The model's data have changed since this fit was made. Restore them with "
                "pm.set_data before you ask for a new Bayes factor."
            )
        effort = max(self.effort, 4000)
        question = Question(
            self.root(limit=10 * effort),
            lambda root: self.plans(root.work, lambda route: [route.event_odds(root, one, other)]),
        )
        question.open()
        if self.tolerance is not None:
            question.refine(self.tolerance, 100 * effort)
        question.refine(COARSE, effort)
        question.refine(FINE, self.cheap)
        return question.estimates[0] if question.estimates else UNKNOWN


def _thinning(landscape: Landscape, points: np.ndarray) -> int:
    """Enough to make a short run of the slowest important quantity worth a few draws."""
    chain, watched = landscape.chain, np.zeros(points.shape[2], bool)
    watched[: landscape.values] = (points[:, :, : landscape.values] != 0).all(axis=(0, 1))
    watched[np.concatenate([chain.levels.hierarchy.parameters, *chain.scales])] = True
    watched[landscape.size : landscape.size + 20] = True
    series = points[:, -1000:, np.flatnonzero(watched)[-100:]]
    sizes = [size for size in ess.ess(series) if size > 0] if watched.any() else []
    time = points[:, -1000:, 0].size / np.quantile(sizes, 0.1) if sizes else 1.0
    return int(np.clip(round(time / 4), 1, 10))


class Question:
    """Some log odds that rest on the same stations. There are no `estimates` if they failed."""

    def __init__(self, root: Station, ask: Callable[[Station], Sequence[odds.Plan]]) -> None:
        self.root, self._ask = root, ask
        self._plans: Sequence[odds.Plan] = []
        self.estimates: list[Estimate] = []
        self.opened = False

    def open(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._plans = self._ask(self.root)
                self._keep([plan() for plan in self._plans])
        except FAILURES:
            self.estimates = []
        self.opened = True

    def refine(self, tolerance: float, allowance: float) -> None:
        work = self.root.work
        work.limit = work.spent + 2 * allowance + 1000
        try:
            with np.errstate(all="ignore"):
                if self.estimates:
                    self._keep(refine(self._plans, work, tolerance, allowance))
        except FAILURES:
            pass  # What was known before still stands.

    def _keep(self, estimates: list[Estimate]) -> None:
        usable = all(math.isfinite(each.value) for each in estimates)
        self.estimates = estimates if usable else []
