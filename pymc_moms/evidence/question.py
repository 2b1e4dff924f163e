"""The question that every estimator answers: the odds of one set of models against another.

A model settles each of a fit's *choices*: whether a term is in, or which subspace holds an element
of a `Subspaces` variable. The terms of all variables are numbered first, and then the elements.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.estimates import Estimate, LazyEstimate, log_sum_exp
from pymc_moms.space.model_space import ModelSpace

Event = dict[int, int]
"""A set of models, given by the outcome of some choices: true for in, or a subspace's position."""


class Question(NamedTuple):
    """Asks for the log posterior odds of `event` against a disjoint one, or else its complement."""

    event: Event
    against: Event | None = None

    def log_odds(self, log_probability: Callable[[Event], LazyEstimate]) -> LazyEstimate:
        """The answer, from a function that starts estimating one event's log probability."""
        return functools.partial(self._evaluate, log_probability, {})

    def _evaluate(self, start: Callable[[Event], LazyEstimate], started: dict) -> Estimate:
        def log_probability(event: Event) -> Estimate:
            if (key := frozenset(event.items())) not in started:
                started[key] = start(event)
            return started[key]()

        log_p = log_probability(self.event)
        if self.against is not None:
            return log_p - log_probability(self.against)
        if not log_p.trusted:
            return log_p
        if log_p.value < math.log(0.7):  # Nearer to 1, the difference 1 − p would be mostly error.
            log_odds = log_p.value - math.log1p(-math.exp(log_p.value))
            return log_p.transformed(log_odds, -1 / math.expm1(log_p.value))
        return log_p - log_sum_exp([log_probability(each) for each in complement(self.event)])


def complement(event: Event) -> Iterator[Event]:
    """Disjoint events that make up all the other models. The event must be of terms alone."""
    decided: Event = {}
    for term, included in event.items():
        yield decided | {term: not included}
        decided[term] = included


def holds(models: np.ndarray, event: Event) -> np.ndarray:
    """Whether each model, given as a row with the outcome of every choice, is in the event."""
    return (models[:, list(event)] == np.array(list(event.values()), int)).all(axis=1)


def restrict(space: ModelSpace, event: Event) -> ModelSpace | None:
    """The part of a model space that lies in an event, or None if that is empty."""
    inside, outside = space.always, space.log_odds == -np.inf
    for term, included in event.items():
        (inside if included else outside)[term] = True
    for flags, included in ((inside, True), (outside, False)) if space.requires else ():
        for term in np.flatnonzero(flags).tolist():
            flags[space.implied(term, included)] = True
    if (inside & outside).any() or not np.isfinite(space.size_weight[inside.sum()]):
        return None
    return replace(space, log_odds=np.select([inside, outside], [np.inf, -np.inf], space.log_odds))
