"""A MoMS chain over models, with the effects and σ² integrated out.

A term's g is exactly 0 when the term is out, and has the InverseGamma slab when it is in. A flip
proposes to move between the two, as in the paper's Algorithm 2; random walks move the g's that are
in. Covariates share one g, which comes with the first of them and goes with the last.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_moms.linear.factorial.blocks import Blocks
from pymc_moms.linear.factorial.conditional import (
    Work,
    compiled_log_bayes_factor,
    compiled_log_prior,
    eliminate_local,
    factorize,
    new_work,
    set_g,
)
from pymc_moms.numerics.jit import entry, inline, kernel
from pymc_moms.numerics.vectors import copy
from pymc_moms.space.model_space import ModelSpace


class Rules(NamedTuple):
    """The prior over models, and where each log g is expected."""

    log_odds: np.ndarray
    size_weight: np.ndarray
    requires: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    visits: int
    """How many of the subjects' g's walk in a sweep. Each costs a pass over the blocks."""


class State(NamedTuple):
    model: np.ndarray
    log_g: np.ndarray
    trial: np.ndarray
    evidence: np.ndarray
    """The local part of the log determinant, and the log Bayes factor given the g's."""


@kernel
def _log_evidence(
    blocks: Blocks, model: np.ndarray, log_g: np.ndarray, local: float, work: Work
) -> float:
    log_det, squares, _ = factorize(blocks, model, log_g, work)
    return (
        compiled_log_bayes_factor(blocks.rows, local + log_det, squares) if squares > 0 else np.nan
    )


@inline
def _among(value: int, values: np.ndarray) -> bool:
    found = False
    for each in values:
        found |= each == value
    return found


@inline
def _has_g(blocks: Blocks, model: np.ndarray, k: int) -> bool:
    found = False
    for t in range(len(model)):
        found |= model[t] and blocks.term_g[t] == k
    return found


@inline
def _may_flip(rules: Rules, model: np.ndarray, terms: np.ndarray) -> bool:
    """Whether these terms are all free, all in or all out, and leave an allowed model."""
    was_in = model[terms[0]]
    for t in terms:
        if model[t] != was_in or not np.isfinite(rules.log_odds[t]):
            return False
    for link in range(len(rules.requires)):
        child, parent = rules.requires[link, 0], rules.requires[link, 1]
        if model[child] != _among(child, terms) and model[parent] == _among(parent, terms):
            return False
    return True


@kernel
def _flip(
    blocks: Blocks,
    rules: Rules,
    state: State,
    terms: np.ndarray,
    work: Work,
    rng: np.random.Generator,
) -> None:
    model, log_g = state.model, state.log_g
    if not _may_flip(rules, model, terms):
        return
    was_in, size = model[terms[0]], 0
    for t in terms:
        model[t] = False
    for inside in model:
        size += inside
    log_odds = rules.size_weight[size + len(terms)] - rules.size_weight[size]
    for t in terms:
        k, log_odds = blocks.term_g[t], log_odds + rules.log_odds[t]
        if not _has_g(blocks, model, k):
            scale = 0.7 * rules.sd[k]
            if not was_in:
                uniform = rng.random()
                log_g[k] = rules.centre[k] + scale * math.log(uniform / (1 - uniform))
                work.inverse_g[k] = math.exp(-log_g[k])
            distance = abs(log_g[k] - rules.centre[k]) / scale
            logistic = -distance - 2 * math.log1p(math.exp(-distance)) - math.log(scale)
            log_odds += compiled_log_prior(log_g[k]) - logistic
        model[t] = True
    for t in terms:
        model[t] = not was_in
    evidence = _log_evidence(blocks, model, log_g, state.evidence[0], work)
    if math.log(rng.random()) < evidence - state.evidence[1] + (-log_odds if was_in else log_odds):
        state.evidence[1] = evidence
    else:
        for t in terms:
            model[t] = was_in


@inline
def _some_lineage(rules: Rules, t: int, terms: np.ndarray, rng: np.random.Generator) -> int:
    """Put in `terms` a term and some that it requires, whatever the model, and count them.

    Flipped together, they let a strong interaction pass between main effects that are absent.
    """
    terms[0], count, share = t, 1, math.sqrt(rng.random())
    for link in range(len(rules.requires)):
        if rules.requires[link, 0] == t and rng.random() < share:
            terms[count], count = rules.requires[link, 1], count + 1
    return count


@kernel
def _walk(
    blocks: Blocks,
    state: State,
    moved: np.ndarray,
    step: float,
    is_local: bool,
    work: Work,
    rng: np.random.Generator,
) -> None:
    """Shift some log g's together. A local walk leaves `work.reduced` out of date."""
    log_g, trial, shift, log_ratio = state.log_g, state.trial, step * rng.standard_normal(), 0.0
    copy(trial, log_g)
    for k in moved:
        trial[k] += shift
        work.inverse_g[k] = math.exp(-trial[k])
        log_ratio += compiled_log_prior(trial[k]) - compiled_log_prior(log_g[k])
    local = eliminate_local(blocks, trial, work) if is_local else state.evidence[0]
    evidence = _log_evidence(blocks, state.model, trial, local, work)
    if math.log(rng.random()) < log_ratio + evidence - state.evidence[1]:
        copy(log_g, trial)
        state.evidence[0], state.evidence[1] = local, evidence
    for k in moved:
        work.inverse_g[k] = math.exp(-log_g[k])


@entry
def _run(
    blocks: Blocks,
    rules: Rules,
    state: State,
    work: Work,
    models: np.ndarray,
    log_g: np.ndarray,
    rng: np.random.Generator,
) -> None:
    every, local = np.arange(len(state.log_g)), blocks.local_g
    each_term, room = np.arange(len(state.model)), np.arange(len(state.model))
    set_g(work, state.log_g)
    for sweep in range(len(models)):
        state.evidence[0] = eliminate_local(blocks, state.log_g, work)
        state.evidence[1] = _log_evidence(blocks, state.model, state.log_g, state.evidence[0], work)
        for t in range(len(state.model)):
            # A lazy flip, so that a term that the data ignore does not merely alternate.
            if rng.random() < 0.9:
                _flip(blocks, rules, state, each_term[t : t + 1], work, rng)
            count = _some_lineage(rules, t, room, rng)
            if count > 1:
                _flip(blocks, rules, state, room[:count], work, rng)
        for k in range(len(every)):
            is_in = _among(k, blocks.random_g) or _has_g(blocks, state.model, k)
            if is_in and not _among(k, local):
                _walk(blocks, state, every[k : k + 1], 2.4 * rules.sd[k], False, work, rng)
        for visit in range(sweep * rules.visits, (sweep + 1) * rules.visits):
            j = visit % len(local)
            _walk(blocks, state, local[j : j + 1], 2 * rules.sd[local[j]], True, work, rng)
        if len(local) > 1:
            # The subjects' g's all rise when σ² falls.
            _walk(blocks, state, local, rules.sd[local[0]], True, work, rng)
        for t in range(len(state.model)):
            models[sweep, t] = state.model[t]
        copy(log_g[sweep], state.log_g)


def run_chain(
    blocks: Blocks,
    space: ModelSpace,
    model: np.ndarray,
    expected: tuple[np.ndarray, np.ndarray],
    sweeps: int,
    visits: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The model and the log g's after each sweep. `expected` is their rough centre and SD."""
    links = np.array(space.requires, np.int64).reshape(-1, 2)
    rules = Rules(
        space.log_odds, space.size_weight, links, *expected, min(visits, len(blocks.local_g))
    )
    state = State(model.copy(), rules.centre.copy(), rules.centre.copy(), np.zeros(2))
    models, log_g = np.zeros((sweeps, len(model)), bool), np.zeros((sweeps, blocks.g_count))
    _run(blocks, rules, state, new_work(blocks), models, log_g, rng)
    return models, log_g
