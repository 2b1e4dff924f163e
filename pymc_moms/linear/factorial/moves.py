"""A MoMS chain over the models of an ANOVA, with the effects and σ² integrated out.

A term's g is exactly 0 when the term is out, and has the InverseGamma slab when it is in. A flip
moves between the two, as in Algorithm 2 of van den Bergh, Clyde, Raftery and Marsman; random walks
move the g's that are in. Covariates share one g, which is in while any of them is.
"""

import math
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from pymc_moms.common.tasks import keep_going
from pymc_moms.linear.factorial import conditional
from pymc_moms.linear.factorial.blocks import DesignSums
from pymc_moms.linear.factorial.conditional import Workspace, compiled_log_prior, eliminate_subjects
from pymc_moms.mcmc.state.selection import Selection, listed, log_prior_ratio, new_selection, toggle
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import copy
from pymc_moms.space.model_space import ModelSpace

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
    work: Workspace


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
        subject_log_det = eliminate_subjects(design, trial, state.work)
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
    models: np.ndarray,
    log_g: np.ndarray,
    rng: np.random.Generator,
) -> None:
    selection, every_g, subject_g = state.selection, np.arange(len(state.log_g)), design.subject_g
    conditional.set_g(state.work, state.log_g)
    for sweep in sweeps:
        subject_log_det = eliminate_subjects(design, state.log_g, state.work)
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
        copy(models[sweep], selection.included)
        copy(log_g[sweep], state.log_g)


def run_chain(
    design: DesignSums,
    space: ModelSpace,
    model: np.ndarray,
    expected: tuple[np.ndarray, np.ndarray],
    sweeps: int,
    visits: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The model and the log g's after each sweep, from `model` and their `expected` mean and SD.

    A sweep moves `visits` of the subjects' g's, because each costs a pass over all the subjects.
    """
    (centre, sd), selection = expected, new_selection([space])
    selection.included[:] = model
    selection.tally[0] += [model.sum(), -space.width[model].sum()]
    work = conditional.new_workspace(design)
    state = AnovaState(selection, centre.copy(), centre.copy(), np.zeros(2), centre, sd, work)
    models, log_g = np.zeros((sweeps, len(model)), bool), np.zeros((sweeps, design.g_count))
    batches = math.ceil(sweeps * design.cost * design.g_count / 1e8)  # Of about 0.1 seconds.
    for batch in np.array_split(np.arange(sweeps), batches):
        if not keep_going():
            raise CancelledError
        _run(design, state, batch, min(visits, len(design.subject_g)), models, log_g, rng)
    return models, log_g
