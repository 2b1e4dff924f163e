"""Collapsed chains that keep only their models, and that can be made longer."""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_moms.common.tasks import keep_going
from pymc_moms.evidence.estimates import Run
from pymc_moms.evidence.estimator import Stopped, Work
from pymc_moms.evidence.question import Event, restrict
from pymc_moms.linear.draws import UNEXPLAINED, Batch, G, count_draws, first_draws
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.reduction import FEWEST, certain_terms, given
from pymc_moms.linear.rare.weights import log_weights
from pymc_moms.linear.samplers import chains, state
from pymc_moms.linear.samplers.collapsed import entry_chance

PILOT = 256
"""The draws that a chain starts with, unless there are many questions."""
SWEEPS = 2
SURVEYED = 8
"""The draws after warm-up that make a `Survey`. They are discarded, so no estimate shares them."""
MARGIN = 30.0
"""A term is held in if dropping it costs this log weight, and still half as much at the end."""


class Survey(NamedTuple):
    """What a chain's first draws say of its posterior."""

    chance: np.ndarray
    """About each term's probability."""
    faint: np.ndarray
    """The terms that are unlikely, and nearly independent of the others."""
    g: float
    unexplained: float
    """The least 1 − R²."""


class ModelChain(Run):
    """A collapsed sampler held inside an event, with the models it visited and their weights.

    `known` is each term's share of the fit's own draws.
    """

    survey: Survey

    def __init__(
        self, problem: Problem, event: Event, start: np.ndarray, work: Work, known: np.ndarray
    ) -> None:
        self.problem, self.event, self.last, self.work = problem, event, start, work
        self.size, self.log_weights, self.known = 0, np.zeros(0), known
        self.packed = np.zeros((0, -(-len(start) // 8)), np.uint8)

    def models(self, first: int = 0) -> np.ndarray:
        """The indicators of each draw from the `first` on."""
        return np.unpackbits(self.packed[first:], axis=1, count=len(self.last)).view(bool)

    def grow(self, size: int) -> None:
        draws = max(size - self.size, PILOT // 2)
        self.work.spend(draws)
        models = self._next_models(draws)
        self.log_weights = np.r_[self.log_weights, log_weights(self.problem, models)]
        self.packed = np.vstack([self.packed, np.packbits(models, axis=1)])
        self.size, self.last = len(self.packed), models[-1].copy()

    def _next_models(self, draws: int) -> np.ndarray:
        space = restrict(self.problem.space, self.event)
        assert space is not None  # It holds the last model.
        problem, held = replace(self.problem, space=space), np.zeros_like(self.last)
        if space.width[self.last].sum() >= FEWEST:
            held = certain_terms(problem, self.last, MARGIN)
        while space.width[held].sum() >= FEWEST and not held.all():
            models = self._sample(problem, held, draws)
            if (still := certain_terms(problem, models[-1], MARGIN / 2))[held].all():
                return models
            held &= still
        return self._sample(problem, np.zeros_like(held), draws)

    def _sample(self, whole: Problem, held: np.ndarray, draws: int) -> np.ndarray:
        """Models from a new run, in which the `held` terms stay in."""
        problem, terms = given(whole, held) if held.any() else whole, np.flatnonzero(~held)
        # Each draw of a wide chain's warm-up is a pass over all the columns.
        wide = problem.count >= chains.WIDE_FROM
        tune, burn_in = (2, draws // 8) if wide else (draws // 8, SURVEYED)
        start, projected = self.last[terms], whole.count - problem.count
        run = chains.LinearChain(
            "collapsed", burn_in + draws, tune, SWEEPS, start, projected, self.known[terms]
        )
        batches = chains.run_chain(problem, run, self.work.rng, lambda _: keep_going())
        if count_draws(batches) < run.draws:
            raise Stopped
        models, done = np.tile(held, (run.draws, 1)), 0
        for batch in batches:
            rows = slice(done, done := done + len(batch.beta))
            models[rows, terms[problem.space.term[batch.columns]]] = batch.beta != 0
        if not self.size:
            surveyed = first_draws(batches, burn_in)
            self.survey = _survey(problem, surveyed, models[burn_in - 1, terms], held)
        return models[burn_in:]

    def neighbour(self, problem: Problem, event: Event, start: np.ndarray) -> "ModelChain":
        """A new chain for the same question, as long as this one."""
        chain = ModelChain(problem, event, start, self.work, self.known)
        chain.grow(self.size)
        return chain


def _survey(problem: Problem, batches: list[Batch], last: np.ndarray, held: np.ndarray) -> Survey:
    """The survey of a run on the `problem` that the `held` terms leave, up to the `last` model."""
    scalars, space = np.vstack([batch.scalars for batch in batches]), problem.space
    log_odds, done = np.full((len(scalars), len(space.names)), np.nan), 0
    for batch in batches:
        log_odds[done : (done := done + len(batch.beta)), batch.terms] = batch.log_odds
    chance, g = expit(log_odds).mean(axis=0), float(np.median(scalars[:, G]))
    passing = np.isnan(chance)  # Those that were not always in the working set.
    if passing.any():
        typical = state.new_state(problem, last & ~passing)
        typical.scalars[[state.G, state.UNEXPLAINED]] = g, np.median(scalars[:, UNEXPLAINED])
        chance[passing] = entry_chance(problem, typical)[space.first[passing]]
    steady = log_odds.clip(-1e3, 1e3).std(axis=0) < 0.5
    faint = (steady & (chance < 0.1)) | (passing & (chance < 0.02))
    faint[np.ravel(space.requires).astype(int)] = False
    survey = Survey(1.0 * held, np.zeros_like(held), g, scalars[:, UNEXPLAINED].min())
    survey.chance[~held], survey.faint[~held] = chance, faint & space.free
    return survey


class SharedChain(ModelChain):
    """The unconstrained chain that all questions share. It begins with the `models` of a fit.

    Those cost nothing, and cover the posterior better than a short chain can.
    """

    def __init__(self, problem: Problem, models: np.ndarray, usable: bool, work: Work) -> None:
        super().__init__(problem, {}, models[-1].copy(), work, models.mean(axis=0))
        # The pilots get draws from the whole length of the fit, and the others follow.
        later = np.arange(len(models)) % max(len(models) // PILOT, 1) > 0
        self._models, self._order = models, np.argsort(later, kind="stable")[: usable * len(models)]
        self.lock = threading.Lock()

    def _next_models(self, draws: int) -> np.ndarray:
        if not len(rows := self._order[self.size : self.size + draws]):
            return super()._next_models(draws)
        if not self.size:
            super()._next_models(PILOT // 4)  # For the survey.
        return self._models[rows]


class PosteriorChain(ModelChain):
    """One question's part of the shared chain.

    That grows only by doubling, so its draws do not depend on the threads' timing.
    """

    def __init__(self, shared: SharedChain, work: Work, size: int) -> None:
        super().__init__(shared.problem, {}, shared.last, work, shared.known)
        self.shared = shared
        self.grow(size)

    def grow(self, size: int) -> None:
        self.work.spend(size - self.size)
        with self.shared.lock:
            while self.shared.size < size:
                self.shared.grow(max(2 * self.shared.size, PILOT))
            self.packed, self.survey = self.shared.packed[:size], self.shared.survey
            self.log_weights = self.shared.log_weights[:size]
        self.size, self.last = size, self.models(size - 1)[0]
