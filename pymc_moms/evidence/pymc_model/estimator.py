"""The estimator for a PyMC model, made from its compiled density and draws from its posterior."""

import contextlib
import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import numpy as np

from pymc_moms.evidence.estimates import LazyEstimate
from pymc_moms.evidence.estimator import (
    FAILURES,
    FINE_ERROR,
    ROUGH_ERROR,
    Budget,
    Count,
    Estimator,
    Policy,
    Unreliable,
    Work,
)
from pymc_moms.evidence.pymc_model import chain_rule, mixture_reference, screening
from pymc_moms.evidence.pymc_model.constrained_chain import (
    Adaptation,
    ConstrainedChain,
    RunLength,
    efficiency_of,
)
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.evidence.pymc_model.transport import Geometry
from pymc_moms.evidence.question import Question
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.modes import mode_mixture
from pymc_moms.mcmc.sampler import Draws
from pymc_moms.numerics import ess

LARGEST_R_HAT = 1.3
"""Beyond this, chains are taken to be in different modes."""
MINOR_MODES = 0.02
"""A bridge sequence follows one mode, so the others may hold no more of the posterior than this."""
SMALL_MODEL = 30
"""With more unknowns, a mixture fits too loosely to be tried before a bridge sequence."""
MOST_SPARE = 1.0
"""The draws spent on errors below the tolerance, as a multiple of those that the fit took."""
MOST_KEPT_NUMBERS = 1e7
"""The floats of posterior draws that stay in memory for as long as the fit does."""

Answer = TypeVar("Answer")


class ChainsDisagree(Unreliable):
    """Chains are in different modes, so not even their draws can be relied on."""

    def __init__(self, reason: str = "the chains disagree, as they do in different modes") -> None:
        super().__init__(reason)


class ModelEstimator(Estimator):
    """Bridge sampling between constrained chains of a PyMC model.

    `draws` are by chain, and `effort` is the number that the fit took, with warm-up. Unless it is
    `exhaustive`, it gives up on terms that would take much longer than the fit did.
    """

    policy = Policy(max_count_error=FINE_ERROR, screen_above=24)

    def __init__(
        self,
        posterior: TargetPosterior,
        warmup: Warmup,
        draws: Draws,
        effort: int,
        rng: np.random.Generator,
        exhaustive: bool = False,
    ) -> None:
        self.posterior, self.effort, self.rng, self.exhaustive = posterior, effort, rng, exhaustive
        self.numbers_per_draw = posterior.size
        self.thread_safe = not (posterior.steps or posterior.density.obstacles)
        (points, statistics), mixture = draws, warmup.mixture
        several_modes = mode_mixture.has_several_modes(mixture)
        others = points[:, :, posterior.values : posterior.size]
        if (ess.r_hat(others[:, :, :: max(1, others.shape[2] // 100)]) > LARGEST_R_HAT).any():
            if several_modes:
                raise ChainsDisagree
            # Only other parameters disagree, and no second mode was found. They are taken for
            # symmetric copies of one mode, such as switched labels, and one chain stands for all.
            points, statistics = points[:1], statistics[:1]
        self.thinning = _thinning(posterior, points)
        points = points[:, :: math.ceil(points.size / MOST_KEPT_NUMBERS)]
        points = points.reshape(-1, points.shape[2])
        self.points, self.states = list(points), list(posterior.states(points))
        geometry = Geometry(posterior, warmup, points[:: max(1, len(points) // 200)])
        efficiency = efficiency_of(statistics.reshape(-1, statistics.shape[2]))
        self.adaptation = Adaptation(warmup, geometry, efficiency)
        self._fingerprint = posterior.log_density(points[:3])

        self._one_mode = mixture is None or mode_mixture.lesser_share(mixture) < MINOR_MODES
        self._methods: list[ModuleType] = [chain_rule] if self._one_mode else []
        if mixture is not None and len(mixture.positions) == points.shape[1]:
            suits_mixture = several_modes or not posterior.chain.levels.layers
            if not self._one_mode or (suits_mixture and points.shape[1] <= SMALL_MODEL):
                self._methods.insert(0, mixture_reference)

    def budget(self, choices: int | None) -> Budget:
        spare = spare_draws(self.posterior, self.effort, not self.posterior.steps)
        effort = max(self.effort, 4000 if choices is None else 2000)
        draws = effort if choices is None else max(1.2 * self.effort, spare)
        budget = Budget(draws, on_request=100 * effort, spare=spare, start_limit=10 * effort)
        if choices is None or self.exhaustive:
            return budget
        # A far-off term takes several chains, but the hard ones together must not take all day.
        start_limit = max(4 * effort / choices, 1000 * self.thinning)
        # At the end of `sample`, finer errors than the tolerance are not worth a longer wait.
        spare = min(spare, MOST_SPARE * self.effort)
        return budget._replace(spare=spare, start_limit=start_limit, start_total=3 * effort)

    def posterior_chain(self, work: Work) -> ConstrainedChain:
        """The unconstrained chain from which one question's others descend."""
        length = RunLength(int(np.clip(work.share / (2 * self.thinning), 48, 96)), self.thinning)
        fixed = dict(self.posterior.fixed)
        chain = ConstrainedChain(self.posterior, work, length, self.adaptation, fixed, {})
        return chain.inherit(list(self.points), list(self.states))

    def start(self, question: Question, work: Work) -> LazyEstimate:
        if not np.allclose(
            self.posterior.log_density(np.array(self.points[:3])), self._fingerprint
        ):
            raise ValueError(
                "The model's data have changed since this fit was made. Restore them with "
                "pm.set_data before you ask for a new Bayes factor."
            )
        chain = self.posterior_chain(work)
        return self._first_success(work, lambda method: method.question_odds(chain, question))

    def start_choice(self, choice: int, count: Count, work: Work) -> list[LazyEstimate]:
        chain = self.posterior_chain(work)
        try:
            return self._first_success(work, lambda method: method.choice_odds(chain, choice))
        except Unreliable:
            if self._one_mode or count.error < ROUGH_ERROR:
                raise
        work.one_of_several_modes = True  # One mode's answer, flagged, is better than none.
        return chain_rule.choice_odds(chain, choice)

    def _first_success(self, work: Work, ask: Callable[[ModuleType], Answer]) -> Answer:
        """The answer of the first method that can give one. Each gets the whole limit on work."""
        limit = work.limit
        for method in self._methods:
            with contextlib.suppress(*FAILURES):
                return ask(method)
            work.limit = work.spent + limit
        raise Unreliable

    def screen(
        self, terms: np.ndarray, probabilities: np.ndarray, cores: int | None, progressbar: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chain = self.posterior_chain(Work(self.rng.spawn(1)[0]))
        return screening.screen(chain, terms, 0.5 * self.effort, self.rng, cores, progressbar)


def spare_draws(posterior: TargetPosterior, effort: int, generous: bool) -> float:
    """The draws that come cheap: a part of the fit's, or on a small model a few seconds' worth."""
    spare, rows = 0.2 * effort, posterior.density.observations
    if generous and rows and posterior.has_gradient:
        return max(spare, min(5e7 / (rows + 30 * posterior.size), 7 * effort))
    return spare


def _thinning(posterior: TargetPosterior, points: np.ndarray) -> int:
    """A quarter of the autocorrelation time of the slower unknowns that matter, up to 10."""
    chain, watched = posterior.chain, np.zeros(points.shape[2], bool)
    watched[: posterior.values] = (points[:, :, : posterior.values] != 0).all(axis=(0, 1))
    watched[np.concatenate([chain.levels.hierarchy.parameters, *chain.scales])] = True
    watched[posterior.size : posterior.size + 20] = True
    series = points[:, -1000:, np.flatnonzero(watched)[-100:]]
    sizes = [size for size in ess.ess(series) if size > 0] if watched.any() else []
    time = points[:, -1000:, 0].size / np.quantile(sizes, 0.1) if sizes else 1.0
    return int(np.clip(round(time / 4), 1, 10))
