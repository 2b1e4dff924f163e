"""The interface between the scheduler and an estimator.

An estimator starts a few short runs for a question, and returns a `LazyEstimate` over them. It also
states what it can afford. All further draws are the scheduler's decision. Work is counted in draws
and never in time, so that a seed gives the same numbers on any number of cores.
"""

import abc
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_moms.common.tasks import keep_going
from pymc_moms.evidence.estimates import Estimate, LazyEstimate
from pymc_moms.evidence.question import Question

FINE_ERROR, DEFAULT_ERROR, ROUGH_ERROR = 0.025, 0.1, 0.3
"""Errors of a log Bayes factor: aimed at where it is cheap, aimed at anywhere, and warned of."""
MOST_NUMBERS = 2e7
"""How many floats the new draws, or the Cholesky factors of their models, may take up at once."""


class Unreliable(Exception):
    """The method cannot give an estimate that could be relied on."""


class Stopped(Exception):
    """The estimate is no longer wanted, as after Ctrl-C."""


FAILURES = (Unreliable, np.linalg.LinAlgError)


class Budget(NamedTuple):
    """The draws that some questions may take."""

    draws: float
    """For all of them together, to reach `tolerance`."""
    on_request: float
    """For each question, if the user asks for a tolerance."""
    tolerance: float = DEFAULT_ERROR
    spare: float = 0.0
    """For all together, after that, to reach `FINE_ERROR`."""
    per_question: float = math.inf
    """The most of `draws` that one question may add to its first runs."""
    start_limit: float = math.inf
    """A question whose first runs take more than this is given up."""
    start_total: float = math.inf
    """No more questions are started once so much is spent."""


class Policy(NamedTuple):
    """The thresholds at which `scheduler.select_choices` finds an estimate worth its cost."""

    max_count_error: float
    """A term whose count has no larger error is left alone."""
    common: float = 1.0
    """So is a term that has this probability of being in, and of being out."""
    screen_first: bool = False
    """Whether screening is so cheap that weak terms get runs only if it leaves them rough."""
    screen_above: float = math.inf
    """More terms than this are screened, and then only the worst get runs."""
    most_weak: int | None = None
    """The most weak terms that get runs without being named by the user."""
    quick: int = 0
    """So few terms are not worth threads or a progress bar."""


@dataclass
class Work:
    """One question's random numbers, and the count of the draws that it has taken."""

    rng: np.random.Generator
    share: float = math.inf
    """Its equal part of the budget, as a guide to the length of its first runs."""
    limit: float = math.inf
    spent: float = 0.0
    one_of_several_modes: bool = False
    """Set by an estimator whose answer covers only one mode of the posterior."""

    def spend(self, draws: float) -> None:
        """Count draws that are about to be made, or raise if they must not be."""
        self.spent += draws
        if not keep_going():
            raise Stopped
        if self.spent > self.limit:
            raise Unreliable


class Count(NamedTuple):
    """What a fit already says of a choice: its probability, and the error of its log odds."""

    probability: float
    error: float


class Estimator(abc.ABC):
    """A method for the posterior odds of sets of models that one fit seldom or never visited."""

    policy: Policy
    rng: np.random.Generator
    numbers_per_draw: float = 1
    """The memory that one new draw takes, in floats."""
    thread_safe = True
    tolerance: float | None = None
    """The error that the user asked for, which also holds for later questions."""

    @abc.abstractmethod
    def budget(self, choices: int | None) -> Budget:
        """What so many rows of the summary may take; or, for None, one question from the user."""

    @abc.abstractmethod
    def start(self, question: Question, work: Work) -> LazyEstimate:
        """Make the first runs for the log odds that a question asks for. May raise `Unreliable`."""

    def start_choice(self, choice: int, count: Count, work: Work) -> list[LazyEstimate]:
        """`start` for the log odds of a term, or for those of each subspace of an element."""
        # The rarer side is the one whose probability can be estimated with a small relative error.
        rarer = count.probability < 0.5
        log_odds = self.start(Question({choice: rarer}), work)
        return [log_odds if rarer else functools.partial(_negative, log_odds)]  # It can be pickled.

    def screen(
        self, terms: np.ndarray, probabilities: np.ndarray, cores: int | None, progressbar: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate many weak terms at once from the fit's own draws, if the method has a way.

        Returns the terms that were tried, their log odds, and the errors: infinite for a failure.
        """
        return terms[:0], np.zeros(0), np.zeros(0)


def _negative(estimate: LazyEstimate) -> Estimate:
    return -estimate()
