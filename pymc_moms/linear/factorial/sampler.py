"""An ANOVA with too many models to list: MoMS chains, and the estimator for what they miss.

The chains integrate the effects and σ² out. A term's g is exactly 0 when the term is out, and has
the InverseGamma slab when it is in. A flip moves between the two, as in Algorithm 2 of van den
Bergh, Clyde, Raftery and Marsman; random walks move the g's that are in. Covariates share one g,
which is in while any of them is.

The mass of a set of models is found by importance sampling over models and g's together. A short
chain that is held inside the set shows which of its models to propose.
"""

import functools
import math
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_moms.common.tasks import Workers, keep_going, progress
from pymc_moms.evidence.estimates import Estimate, LazyEstimate, Run, log_mean_weight
from pymc_moms.evidence.estimator import Budget, Estimator, Policy, Unreliable, Work
from pymc_moms.evidence.question import Event, Question, restrict
from pymc_moms.linear.factorial import conditional, importance
from pymc_moms.linear.factorial.conditional import DesignSums, compiled_log_prior
from pymc_moms.linear.factorial.enumeration import TOLERANCE, ModelDraws, parents_first
from pymc_moms.linear.factorial.proposal import fit_proposal
from pymc_moms.mcmc.state.selection import Selection, listed, log_prior_ratio, new_selection, toggle
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import copy
from pymc_moms.space.model_space import ModelSpace

LEAST_ESS = 20
"""The effective sample size below which importance sampling is not trusted."""
PILOT_SWEEPS, PILOT_BURN_IN = 200, 30
SUBJECT_LOG_DET, LOG_BF = range(2)


class AnovaState(NamedTuple):
    """A chain's model and log g's, and what its proposals need."""

    selection: Selection
    log_g: np.ndarray
    trial: np.ndarray
    evidence: np.ndarray
    """The subjects' part of the log determinant, and the log Bayes factor given the g's."""
    centre: np.ndarray
    sd: np.ndarray
    """The rough posterior mean and SD of each log g."""
    work: conditional.Workspace


@kernel
def _log_bayes_factor(
    design: DesignSums, state: AnovaState, log_g: np.ndarray, subject_log_det: float
) -> float:
    """The present model's log Bayes factor at these g's, with the subjects already eliminated."""
    log_det, squares, _ = conditional.factorize(design, state.selection.included, log_g, state.work)
    if not squares > 0:
        return np.nan
    return conditional.compiled_log_bayes_factor(design.rows, subject_log_det + log_det, squares)


@inline
def _among(value: int, values: np.ndarray) -> bool:
    found = False
    for each in values:
        found |= each == value
    return found


@inline
def _has_g(design: DesignSums, model: np.ndarray, k: int) -> bool:
    found = False
    for t in range(len(model)):
        found |= model[t] and design.term_g[t] == k
    return found


@kernel
def _flip(design: DesignSums, state: AnovaState, count: int, rng: np.random.Generator) -> None:
    """Propose to add, or to delete, all the first `count` terms of `selection.change`."""
    selection, log_g = state.selection, state.log_g
    model, terms = selection.included, selection.change[:count]
    was_in, log_ratio = model[terms[0]], log_prior_ratio(selection, count)
    for t in terms:
        if model[t] != was_in or not log_ratio > -math.inf:
            return
    # Each g that comes or goes with the terms has a logistic proposal on the log scale.
    for t in terms:
        model[t] = False
    for t in terms:
        k = design.term_g[t]
        if not _has_g(design, model, k):
            scale = 0.7 * state.sd[k]
            if not was_in:
                uniform = rng.random()
                log_g[k] = state.centre[k] + scale * math.log(uniform / (1 - uniform))
                state.work.inverse_g[k] = math.exp(-log_g[k])
            distance = abs(log_g[k] - state.centre[k]) / scale
            logistic = -distance - 2 * math.log1p(math.exp(-distance)) - math.log(scale)
            log_ratio += (1 - 2 * was_in) * (compiled_log_prior(log_g[k]) - logistic)
        model[t] = True
    for t in terms:
        model[t] = was_in
        toggle(selection, t)
    log_bf = _log_bayes_factor(design, state, log_g, state.evidence[SUBJECT_LOG_DET])
    if math.log(rng.random()) < log_bf - state.evidence[LOG_BF] + log_ratio:
        state.evidence[LOG_BF] = log_bf
    else:
        for t in terms:
            toggle(selection, t)


@inline
def _add_some_parents(selection: Selection, rng: np.random.Generator) -> int:
    """Put random parents of the first term of `selection.change` after it. Returns its length.

    Flipped together, they let a strong interaction enter with main effects that are absent.
    """
    count, share = 1, math.sqrt(rng.random())
    for at in listed(selection.parents, selection.change[0]):
        if rng.random() < share:
            selection.change[count], count = selection.parents[at], count + 1
    return count


@kernel
def _walk(
    design: DesignSums, state: AnovaState, moved: np.ndarray, step: float, rng: np.random.Generator
) -> None:
    """Propose to shift some log g's together. The subjects' leave `work.reduced` out of date."""
    log_g, trial, shift, log_ratio = state.log_g, state.trial, step * rng.standard_normal(), 0.0
    copy(trial, log_g)
    for k in moved:
        trial[k] += shift
        state.work.inverse_g[k] = math.exp(-trial[k])
        log_ratio += compiled_log_prior(trial[k]) - compiled_log_prior(log_g[k])
    subject_log_det = state.evidence[SUBJECT_LOG_DET]
    if _among(moved[0], design.subject_g):
        subject_log_det = conditional.eliminate_subjects(design, trial, state.work)
    log_bf = _log_bayes_factor(design, state, trial, subject_log_det)
    if math.log(rng.random()) < log_ratio + log_bf - state.evidence[LOG_BF]:
        copy(log_g, trial)
        state.evidence[SUBJECT_LOG_DET], state.evidence[LOG_BF] = subject_log_det, log_bf
    for k in moved:
        state.work.inverse_g[k] = math.exp(-log_g[k])


@entry
def _run(
    design: DesignSums,
    state: AnovaState,
    sweeps: np.ndarray,
    visits: int,
    drawn: ModelDraws,
    rng: np.random.Generator,
) -> None:
    selection, every_g, subject_g = state.selection, np.arange(len(state.log_g)), design.subject_g
    conditional.set_g(state.work, state.log_g)
    for sweep in sweeps:
        subject_log_det = conditional.eliminate_subjects(design, state.log_g, state.work)
        state.evidence[SUBJECT_LOG_DET] = subject_log_det
        state.evidence[LOG_BF] = _log_bayes_factor(design, state, state.log_g, subject_log_det)
        for t in selection.terms:
            selection.change[0] = t
            # A lazy flip, so that a term that the data ignore does not merely alternate.
            if rng.random() < 0.9:
                _flip(design, state, 1, rng)
            count = _add_some_parents(selection, rng)
            if count > 1:
                _flip(design, state, count, rng)
        for k in range(len(every_g)):
            is_in = _among(k, design.random_g) or _has_g(design, selection.included, k)
            if is_in and not _among(k, subject_g):
                _walk(design, state, every_g[k : k + 1], 2.4 * state.sd[k], rng)
        for visit in range(sweep * visits, (sweep + 1) * visits):
            j = visit % len(subject_g)
            _walk(design, state, subject_g[j : j + 1], 2 * state.sd[subject_g[j]], rng)
        if len(subject_g) > 1:
            # The subjects' g's all rise when σ² falls.
            _walk(design, state, subject_g, state.sd[subject_g[0]], rng)
        copy(drawn.models[sweep], selection.included)
        copy(drawn.log_g[sweep], state.log_g)


@dataclass(frozen=True)
class AnovaPosterior:
    """The data and the model space, with the rough posterior mean and SD of each log g."""

    design: DesignSums
    space: ModelSpace
    centre: np.ndarray
    sd: np.ndarray

    def run_chain(self, start: np.ndarray, draws: int, rng: np.random.Generator) -> ModelDraws:
        """Draws of the model and the log g's, after warm-up."""
        # Cheap sweeps are many to a draw; dear ones visit only some of the subjects' g's.
        thin = int(np.clip(3e5 / (self.design.cost * self.design.g_count), 1, 10))
        visits, tune = int(max(4, 3e5 / self.design.cost)), max(draws // 5, 200)
        found = self.sweep(start, (tune + draws) * thin, visits, rng)
        return ModelDraws(*(each[tune * thin :: thin] for each in found))

    def sweep(
        self, model: np.ndarray, sweeps: int, visits: int, rng: np.random.Generator
    ) -> ModelDraws:
        """The model and the log g's after each sweep of a chain that starts in `model`.

        A sweep moves `visits` of the subjects' g's, because each costs a pass over all subjects.
        """
        design, centre, selection = self.design, self.centre, new_selection([self.space])
        selection.included[:] = model
        selection.tally[0] += [model.sum(), -self.space.width[model].sum()]
        log_g, trial, work = centre.copy(), centre.copy(), conditional.new_workspace(design)
        state = AnovaState(selection, log_g, trial, np.zeros(2), centre, self.sd, work)
        drawn = ModelDraws(np.zeros((sweeps, len(model)), bool), np.zeros((sweeps, design.g_count)))
        batches = math.ceil(sweeps * design.cost * design.g_count / 1e8)  # Of about 0.1 seconds.
        for batch in np.array_split(np.arange(sweeps), batches):
            if not keep_going():
                raise CancelledError
            _run(design, state, batch, min(visits, len(design.subject_g)), drawn, rng)
        return drawn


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
        made = list(pool.map(posterior.run_chain, tasks, advance))
    drawn = ModelDraws(*map(np.concatenate, zip(*made)))
    return drawn, AnovaEstimator(posterior, drawn.models.mean(axis=0) > 0.5, draws, rng.spawn(1)[0])


class AnovaEstimator(Estimator):
    """Importance sampling of sets of models. `typical` is a probable model.

    Its effort is in proportion to the `draws` in each of the fit's chains.
    """

    policy = Policy(max_count_error=0.07)

    def __init__(
        self, posterior: AnovaPosterior, typical: np.ndarray, draws: int, rng: np.random.Generator
    ) -> None:
        self.posterior, self.typical, self.rng = posterior, typical, rng
        self.points = int(draws * np.clip(2e5 / posterior.design.cost, 1, 8)) + 500
        # Every question shares the mass of all models, so none of them may lengthen its run.
        total = self._log_mass({}, Work(rng.spawn(1)[0]), self.points)()
        self.log_total = Estimate(total.value, {object(): v for v in total.influence.values()})

    def refined_log_total(self, tolerance: float, rng: np.random.Generator) -> Estimate:
        """`log_total` from ever longer runs, up to a limit, until one is within `tolerance`."""
        points = 2 * self.points
        while True:
            found = self._log_mass({}, Work(rng), points)()
            if found.error <= tolerance or points >= (most := 100 * self.points):
                return found
            points = int(min(points * np.clip(1.5 * (found.error / tolerance) ** 2, 2, 10), most))

    def budget(self, choices: int | None) -> Budget:
        draws = self.points * (choices or 2)
        return Budget(draws, on_request=100 * self.points, tolerance=TOLERANCE)

    def start(self, question: Question, work: Work) -> LazyEstimate:
        # The mass of all models cancels between two events.
        log_total = self.log_total if question.against is None else Estimate(0.0)
        return question.log_odds(functools.partial(self._log_probability, work, log_total))

    def _log_probability(self, work: Work, log_total: Estimate, event: Event) -> LazyEstimate:
        log_mass = self._log_mass(event, work, self.points // 2)
        return functools.partial(_difference, log_mass, log_total)

    def _log_mass(self, event: Event, work: Work, points: int) -> LazyEstimate:
        """The log of the sum, over an event's models, of prior weight times Bayes factor."""
        posterior, design = self.posterior, self.posterior.design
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
        log_bf, error, _ = importance.integrate(design, start, posterior.centre, aim, work.rng)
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
        held = AnovaPosterior(design, space, first.centre, first.sd)
        pilot = held.sweep(start, PILOT_BURN_IN + PILOT_SWEEPS, 2, work.rng)
        self.pilot = pilot.models[PILOT_BURN_IN:]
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
