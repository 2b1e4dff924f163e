"""The probability of any set of models, by a bridge from the posterior to a chain held inside it.

Every model's weight is known exactly, so the bridge's move can simply flip the terms about which
the two sides disagree. Dropping a strong term can change the others' odds too much for that. Then
the term fades out by steps: its columns turn toward directions that explain nothing. If the sides
still do not overlap, each is narrowed to a part whose share can be counted.
"""

import copy
import threading
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence import events
from pymc_moms.evidence.estimates import UNKNOWN, Estimate, Places, bridge, log_mean, new_places
from pymc_moms.evidence.events import Event
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.weights import log_weights, unexplained
from pymc_moms.linear.samplers import initialization
from pymc_moms.linear.samplers.chains import WIDE_FROM, Run, run_chain

PILOT = 256
LEAST_OVERLAP = 0.06
"""As a share of one side's draws."""
MOST_HALVINGS = 5
MOST_NARROWINGS = 8
LARGEST_ERROR = 1.0


class Visits(NamedTuple):
    """The models that a chain visited while it was held inside an event."""

    problem: Problem
    event: Event
    models: np.ndarray
    log_weights: np.ndarray
    places: Places


class Bridges:
    """Estimates for one problem. `start` is a model of high posterior probability."""

    def __init__(
        self,
        problem: Problem,
        start: np.ndarray,
        rng: np.random.Generator,
        tolerance: float,
        most_draws: int,
    ) -> None:
        self.problem, self.start, self.rng = problem, start, rng
        self.tolerance, self.most_draws = tolerance, most_draws
        self.stop = threading.Event()
        self._posterior: dict[int, Visits] = {}
        self._seed = int(rng.integers(2**63))

    def branch(self, rng: np.random.Generator) -> "Bridges":
        """With other random numbers. The posterior's runs are the same, whoever makes them."""
        branch = copy.copy(self)
        branch.rng = rng
        return branch

    def log_odds(self, one: Event, other: Event | None) -> Estimate:
        return events.log_odds(self.log_probability, one, other)

    def log_probability(self, event: Event) -> Estimate:
        found = self._attempt(event, PILOT)
        if found.error > self.tolerance:
            affordable = 2 * self.most_draws / max(len(found.influence), 2) / PILOT
            wanted = min((found.error / self.tolerance) ** 2, affordable)
            # A power of two, so that the terms share their runs of the posterior.
            if wanted > 1.5:
                found = self._attempt(event, PILOT * 2 ** round(np.log2(wanted)))
        return found if found.error <= LARGEST_ERROR else UNKNOWN

    def _attempt(self, event: Event, draws: int) -> Estimate:
        if draws not in self._posterior:
            seeded = self.branch(np.random.default_rng([self._seed, draws]))
            self._posterior.setdefault(draws, seeded._visit(self.problem, {}, self.start, draws))
        whole = self._posterior[draws]
        if (inside := _holds(whole.models, event)).mean() > 0.5:
            return log_mean(1.0 * inside, whole.places)
        if (start := self._start_inside(event, whole.models[-1])) is None:
            return UNKNOWN
        part = self._visit(self.problem, event, start, draws)
        if (direct := _cross(whole, part)).trusted:
            return direct
        strong = np.asarray(whole.models.all(axis=0) & ~part.models.any(axis=0))
        faded, total = self._fade(whole, part, strong) if strong.any() else (whole, Estimate(0.0))
        return total + self._cross_by_parts(faded, part) if total.trusted else UNKNOWN

    def _fade(self, whole: Visits, part: Visits, strong: np.ndarray) -> tuple[Visits, Estimate]:
        """A chain in which the strong terms explain nothing, and its weight against `whole`."""
        space, vectors = self.problem.space, self.problem.columns
        columns = np.flatnonzero(strong[space.term])
        event: Event = dict.fromkeys(np.flatnonzero(strong).tolist(), True)
        left = [unexplained(vectors, each.models[-1:, space.term])[0] for each in (whole, part)]
        growth = max(np.log(left[1] / left[0]), 0.1)

        def visit(step: float, start: np.ndarray) -> Visits:
            lost = np.expm1(step * growth) / np.expm1(growth)  # σ grows by equal factors.
            turned = np.pad(vectors, ((0, 0), (0, len(columns))))
            turned[columns] *= np.sqrt(1 - lost)
            turned[columns, vectors.shape[1] + np.arange(len(columns))] = np.sqrt(lost)
            return self._visit(
                replace(self.problem, columns=turned), event, start, len(part.models)
            )

        total, here, last = Estimate(0.0), 0.0, whole
        ahead = [(1.0, visit(1.0, whole.models[-1]))]
        while ahead:
            there, visits = ahead[-1]
            if (across := _cross(last, visits)).trusted:
                total, (here, last) = total + across, ahead.pop()
            elif there - here > 2.0**-MOST_HALVINGS:
                ahead.append(((here + there) / 2, visit((here + there) / 2, last.models[-1])))
            else:
                return whole, UNKNOWN
        return last, total

    def _cross_by_parts(self, start: Visits, end: Visits) -> Estimate:
        total = Estimate(0.0)
        for _ in range(MOST_NARROWINGS):
            if (across := _cross(start, end)).trusted:
                return total + across
            difference = np.abs(start.models.mean(axis=0) - end.models.mean(axis=0))
            (start, kept), (end, share) = (self._narrow(each, difference) for each in (start, end))
            total += kept - share
        return UNKNOWN

    def _narrow(self, visits: Visits, difference: np.ndarray) -> tuple[Visits, Estimate]:
        """Decide the terms that spoil the overlap most. Some draws choose, and the others count."""
        draws, event = len(visits.models), dict(visits.event)
        choosing, counting = visits.models[: draws // 4], slice(draws // 4, None)
        varying = np.flatnonzero(visits.models.any(axis=0) & ~visits.models.all(axis=0))
        if not len(varying):
            return visits, Estimate(0.0)
        for term in varying[np.argsort(-difference[varying], kind="stable")]:
            event[term] = bool(choosing[:, term].mean() > 0.5)
            choosing = choosing[choosing[:, term] == event[term]]
            if len(choosing) < 0.4 * (draws // 4):
                break
        share = log_mean(1.0 * _holds(visits.models[counting], event), visits.places.take(counting))
        return self._visit(visits.problem, event, choosing[-1], draws), share

    def _start_inside(self, event: Event, model: np.ndarray) -> np.ndarray | None:
        """An allowed model of the event, near this one if there is room."""
        log_odds = _forced(self.problem, event).space.log_odds
        for start in ((model | (log_odds == np.inf)) & (log_odds > -np.inf), log_odds == np.inf):
            allowed = self.problem.space.log_weight(start) > -np.inf and _holds(start[None], event)
            if allowed and initialization.has_full_rank(self.problem, start):
                return start
        return None

    def _go_on(self, _: int) -> bool:
        if self.stop.is_set():
            raise CancelledError
        return True

    def _visit(self, problem: Problem, event: Event, start: np.ndarray, draws: int) -> Visits:
        space, wide = problem.space, problem.count >= WIDE_FROM
        # Each draw of a wide chain's warm-up is a pass over all the columns.
        tune, settling = (6, draws // 8) if wide else (draws // 8, 0)
        run = Run("collapsed", settling + draws, tune, 3, start)
        models, done = np.zeros((run.draws, len(space.names)), bool), 0
        for block in run_chain(_forced(problem, event), run, self.rng, self._go_on):
            models[done : (done := done + len(block.beta)), space.term[block.columns]] = (
                block.beta != 0
            )
        models = models[settling:]
        return Visits(problem, event, models, log_weights(problem, models), new_places(draws))


def _forced(problem: Problem, event: Event) -> Problem:
    space, log_odds = problem.space, problem.space.log_odds.copy()
    for term, inside in event.items():
        log_odds[term] = np.inf if inside else -np.inf
    for child in {child for child, _ in space.requires}:
        if log_odds[child] == np.inf:
            log_odds[space.ancestors[child]] = np.inf
    for child in {child for child, _ in space.requires}:
        if (log_odds[space.ancestors[child]] == -np.inf).any():
            log_odds[child] = -np.inf
    return replace(problem, space=replace(space, log_odds=log_odds))


def _cross(start: Visits, end: Visits) -> Estimate:
    """The log ratio of the end's weight to the start's, if they overlap."""
    flipped = np.abs(start.models.mean(axis=0) - end.models.mean(axis=0)) > 0.5

    def ratios(here: Visits, there: Visits) -> np.ndarray:
        moved, found = here.models ^ flipped, np.full(len(here.models), -np.inf)
        if (lands := _holds(moved, there.event)).any():
            found[lands] = log_weights(there.problem, moved[lands]) - here.log_weights[lands]
        return found

    across = bridge(ratios(start, end), start.places, ratios(end, start), end.places)
    return across.log_ratio if across.overlap >= LEAST_OVERLAP * len(start.models) else UNKNOWN


def _holds(models: np.ndarray, event: Event) -> np.ndarray:
    return (models[:, list(event)] == np.array(list(event.values()), bool)).all(axis=1)
