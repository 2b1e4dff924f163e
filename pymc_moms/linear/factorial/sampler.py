"""An ANOVA with too many models to list: MoMS chains, and the estimator for what they miss.

The mass of a set of models is found by importance sampling over models and g's together. A short
chain that is held inside the set shows which of its models to propose.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pymc_moms.common.tasks import Workers, progress
from pymc_moms.evidence.estimates import Estimate, LazyEstimate, Run, log_mean_weight
from pymc_moms.evidence.estimator import Budget, Estimator, Policy, Unreliable, Work
from pymc_moms.evidence.question import Event, Question, restrict
from pymc_moms.linear.factorial import importance
from pymc_moms.linear.factorial.blocks import DesignSums
from pymc_moms.linear.factorial.enumeration import TOLERANCE, ModelDraws, parents_first
from pymc_moms.linear.factorial.moves import run_chain
from pymc_moms.linear.factorial.proposal import fit_proposal
from pymc_moms.space.model_space import ModelSpace

LEAST_ESS = 20
"""The effective sample size below which importance sampling is not trusted."""
PILOT_SWEEPS, PILOT_BURN_IN = 200, 30


@dataclass(frozen=True)
class AnovaPosterior:
    """The data and the model space, with the `centre` and `sd` of the full model's log g's."""

    design: DesignSums
    space: ModelSpace
    centre: np.ndarray
    sd: np.ndarray

    def run_chain(self, start: np.ndarray, draws: int, rng: np.random.Generator) -> ModelDraws:
        """Draws of the model and the log g's, after warm-up."""
        # Cheap sweeps are many to a draw; dear ones visit only some of the subjects' g's.
        thin = int(np.clip(3e5 / (self.design.cost * self.design.g_count), 1, 10))
        visits, tune = int(max(4, 3e5 / self.design.cost)), max(draws // 5, 200)
        expected, sweeps = (self.centre, self.sd), (tune + draws) * thin
        found = run_chain(self.design, self.space, start, expected, sweeps, visits, rng)
        return ModelDraws(*(each[tune * thin :: thin] for each in found))


def sample(
    design: DesignSums,
    space: ModelSpace,
    chains: int,
    draws: int,
    pool: Workers,
    progressbar: bool,
    rng: np.random.Generator,
) -> tuple[ModelDraws, "AnovaEstimator"]:
    """The chains end to end, and the estimator for the models that they seldom visit."""
    everything = np.ones(len(space.names), bool)
    proposal = fit_proposal(design, everything)
    posterior = AnovaPosterior(design, space, proposal.centre, proposal.sd)
    starts = [_largest(space, everything if c % 2 == 0 else ~everything) for c in range(chains)]
    tasks = zip(starts, [draws] * chains, rng.spawn(chains))
    with progress("Sampling", chains, progressbar) as advance:
        drawn = ModelDraws(
            *map(np.concatenate, zip(*pool.map(posterior.run_chain, tasks, advance)))
        )
    return drawn, AnovaEstimator(posterior, drawn.models.mean(axis=0) > 0.5, draws, rng.spawn(1)[0])


class AnovaEstimator(Estimator):
    """Importance sampling of sets of models. `typical` is a probable model.

    Its effort is in proportion to the `draws` in each of the fit's chains.
    """

    policy = Policy(good_count=0.07)

    def __init__(
        self, posterior: AnovaPosterior, typical: np.ndarray, draws: int, rng: np.random.Generator
    ) -> None:
        self.posterior, self.typical, self.rng = posterior, typical, rng
        self.points = int(draws * np.clip(2e5 / posterior.design.cost, 1, 8)) + 500
        # Every question shares the mass of all models, so none of them may lengthen its run.
        total = self._log_mass({}, Work(rng.spawn(1)[0]), self.points)()
        self._log_total = Estimate(total.value, {object(): v for v in total.influence.values()})

    def budget(self, choices: int | None) -> Budget:
        draws = self.points * (choices or 2)
        return Budget(draws, ample=100 * self.points, tolerance=TOLERANCE)

    def start(self, question: Question, work: Work) -> LazyEstimate:
        # The mass of all models cancels between two events.
        log_total = self._log_total if question.against is None else Estimate(0.0)
        return question.log_odds(functools.partial(self._log_probability, work, log_total))

    def _log_probability(self, work: Work, log_total: Estimate, event: Event) -> LazyEstimate:
        return functools.partial(
            _difference, self._log_mass(event, work, self.points // 2), log_total
        )

    def _log_mass(self, event: Event, work: Work, points: int) -> LazyEstimate:
        """The log of the sum, over an event's models, of prior weight times Bayes factor."""
        posterior = self.posterior
        if (space := restrict(posterior.space, event)) is None:
            raise Unreliable
        start = _largest(space, self.typical)
        if space.free.any():
            run = ImportanceSample(posterior, space, start, work)
            run.grow(points)
            if points < self.points and not run.log_mass().trusted:
                run.grow(self.points)
            return run.log_mass
        work.spend(self.points)
        aim = importance.Accuracy(TOLERANCE, TOLERANCE / 10, self.points)
        log_bf, error, _ = importance.integrate(
            posterior.design, start, posterior.centre, aim, work.rng
        )
        log_mass = log_bf + posterior.space.log_weight(start)
        return functools.partial(Estimate, log_mass, {object(): np.array([error])})


def _difference(lazy: LazyEstimate, subtracted: Estimate) -> Estimate:
    return lazy() - subtracted


class ImportanceSample(Run):
    """Weighted draws of a model in `space` and its g's, from a proposal fitted to a pilot chain."""

    def __init__(
        self, posterior: AnovaPosterior, space: ModelSpace, start: np.ndarray, work: Work
    ) -> None:
        self.posterior, self.space, self.work = posterior, space, work
        self.size, self.log_weights, design = 0, np.zeros(0), posterior.design
        first = fit_proposal(design, self._with_every_g(start), posterior.centre)
        sweeps, expected = PILOT_BURN_IN + PILOT_SWEEPS, (first.centre, first.sd)
        self.pilot = run_chain(design, space, start, expected, sweeps, 2, work.rng)[0][
            PILOT_BURN_IN:
        ]
        typical = self.pilot.mean(axis=0) > 0.5
        self.proposal = fit_proposal(design, self._with_every_g(typical), first.centre)

    def grow(self, size: int) -> None:
        count, rng = size - self.size, self.work.rng
        self.work.spend(count)
        models, log_proposal = self._propose_models(count)
        log_g = importance.random_points(self.proposal, count, rng)
        log_weights = importance.log_weights(self.posterior.design, self.proposal, models, log_g)
        log_weights += self.posterior.space.log_weight(models) - log_proposal
        self.size, self.log_weights = size, np.r_[self.log_weights, log_weights]

    def log_mass(self) -> Estimate:
        return log_mean_weight(self.log_weights, self.index, LEAST_ESS)

    def _with_every_g(self, typical: np.ndarray) -> np.ndarray:
        """A model with every g of the possible terms, and with the typical covariates."""
        design, possible = self.posterior.design, self.space.log_odds > -np.inf
        covariates = possible & (design.term_g == design.covariate_g)
        model = possible & (typical | ~covariates)
        if not (model & covariates).any():
            model[np.flatnonzero(covariates)[:1]] = True
        return model

    def _propose_models(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Models like the pilot's, term by term given the parents, and their log probabilities."""
        space, pilot = self.space, self.pilot
        models, log_proposal = np.tile(space.always, (count, 1)), np.zeros(count)
        for t in parents_first(space):
            seen = pilot[pilot[:, space.parents[t]].all(axis=1), t]
            chance = np.clip((seen.sum() + 1) / (len(seen) + 2), 0.01, 0.99)
            allowed = models[:, space.parents[t]].all(axis=1)
            models[:, t] = allowed & (self.work.rng.random(count) < chance)
            log_proposal += allowed * np.where(models[:, t], math.log(chance), math.log1p(-chance))
        return models, log_proposal


def _largest(space: ModelSpace, wanted: np.ndarray) -> np.ndarray:
    """The allowed model with as many of the wanted terms as will fit."""
    model = space.always.copy()
    for t in parents_first(space):
        fits = model[space.parents[t]].all() and np.isfinite(space.size_weight[model.sum() + 1])
        model[t] = wanted[t] and fits
    return model
