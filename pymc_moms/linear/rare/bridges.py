"""The probability of any set of linear models, by a bridge from the posterior to a chain inside it.

Every model's weight is known exactly. The bridge's `move` flips the terms about which the two sides
disagree, and draws the uncertain ones again. Dropping a strong term can change the posterior too
much even for that. Then the term is tempered away in stages: its columns turn toward directions
that explain nothing. If the sides still do not overlap, each is narrowed to a part whose share can
be counted.
"""

from dataclasses import replace

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import DrawIndex, Estimate, LazyEstimate, log_mean
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.evidence.question import Event, holds, restrict
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.rare.model_chain import ModelChain
from pymc_moms.linear.rare.move import moves_between
from pymc_moms.linear.rare.weights import unexplained
from pymc_moms.linear.samplers import chains

LEAST_OVERLAP = 0.06
"""As a share of one side's draws."""
MOST_HALVINGS, MOST_NARROWINGS = 5, 8


def log_probability(posterior: ModelChain, event: Event) -> LazyEstimate:
    """The log posterior probability of an event, from chains as long as the `posterior`'s."""
    if holds(posterior.models(), event).mean() > 0.5:
        return _log_share(posterior, event, 0)
    start = _model_inside(posterior.problem, event, posterior.last)
    inside = posterior.neighbour(posterior.problem, event, start)
    if direct := _bridge(posterior, inside):
        return direct
    strong = np.asarray(posterior.models().all(axis=0) & ~inside.models().any(axis=0))
    tempered, parts = _temper(posterior, inside, strong) if strong.any() else (posterior, [])
    parts += _bridge_by_parts(tempered, inside)
    return lambda: sum((part() for part in parts), Estimate(0.0))


def _log_share(chain: ModelChain, event: Event, first: int, sign: int = 1) -> LazyEstimate:
    """`sign` times the log share of a chain's draws, from the `first` on, that are in an event."""

    def log_share() -> Estimate:
        index = DrawIndex(chain, np.arange(first, chain.size))
        estimate = log_mean(1.0 * holds(chain.models(first), event), index)
        return estimate if sign > 0 else -estimate

    return log_share


def _model_inside(problem: Problem, event: Event, near: np.ndarray) -> np.ndarray:
    """An allowed model of the event, near this one if there is room."""
    if (space := restrict(problem.space, event)) is not None:
        for model in ((near | space.always) & (space.log_odds > -np.inf), space.always):
            allowed = problem.space.log_weight(model) > -np.inf
            if allowed and chains.has_full_rank(problem, model):
                return model
    raise Unreliable


def _bridge(start: ModelChain, end: ModelChain) -> LazyEstimate | None:
    """The log of the end's mass over the start's, if the two overlap."""
    forward, backward = moves_between(start, end)
    bridge = Bridge(start, forward.log_ratios, end, backward.log_ratios)
    return bridge.log_ratio if bridge.overlap() >= LEAST_OVERLAP * start.size else None


def _temper(
    posterior: ModelChain, inside: ModelChain, strong: np.ndarray
) -> tuple[ModelChain, list[LazyEstimate]]:
    """A chain in which the `strong` terms explain nothing, and the bridges that lead to it."""
    problem, term = posterior.problem, posterior.problem.space.term
    columns = np.flatnonzero(strong[term])
    event: Event = dict.fromkeys(np.flatnonzero(strong).tolist(), True)
    before = unexplained(problem.columns, posterior.last[None, term])[0]
    after = unexplained(problem.columns, inside.last[None, term])[0]
    log_growth = max(np.log(after / before), 0.1)

    def chain_at(step: float, start: np.ndarray) -> tuple[float, ModelChain]:
        lost = np.expm1(step * log_growth) / np.expm1(log_growth)  # σ grows by equal factors.
        turned = np.pad(problem.columns, ((0, 0), (0, len(columns))))
        turned[columns] *= np.sqrt(1 - lost)
        turned[columns, problem.columns.shape[1] + np.arange(len(columns))] = np.sqrt(lost)
        return step, posterior.neighbour(replace(problem, columns=turned), event, start)

    bridges, here, chain, ahead = [], 0.0, posterior, [chain_at(1.0, posterior.last)]
    while ahead:
        there, next_chain = ahead[-1]
        if bridge := _bridge(chain, next_chain):
            bridges.append(bridge)
            here, chain = ahead.pop()
        elif there - here > 2.0**-MOST_HALVINGS:
            ahead.append(chain_at((here + there) / 2, chain.last))
        else:
            raise Unreliable
    return chain, bridges


def _bridge_by_parts(start: ModelChain, end: ModelChain) -> list[LazyEstimate]:
    """Summands of the log of the end's mass over the start's, narrowing both until they overlap."""
    parts: list[LazyEstimate] = []
    for _ in range(MOST_NARROWINGS):
        if bridge := _bridge(start, end):
            return [*parts, bridge]
        difference = np.abs(start.models().mean(axis=0) - end.models().mean(axis=0))
        start, start_share = _narrow(start, difference, 1)
        end, end_share = _narrow(end, difference, -1)
        parts += [start_share, end_share]
    raise Unreliable


def _narrow(
    chain: ModelChain, difference: np.ndarray, sign: int
) -> tuple[ModelChain, LazyEstimate]:
    """A chain that also holds the terms that differ most, and `sign` times the log of its share."""
    models, event, first = chain.models(), dict(chain.event), chain.size // 4
    varying = np.flatnonzero(models.any(axis=0) & ~models.all(axis=0))
    if not len(varying):
        return chain, lambda: Estimate(0.0)
    choosing = models[:first]  # Some draws choose the part, and the others count it.
    for term in varying[np.argsort(-difference[varying], kind="stable")]:
        event[term] = bool(choosing[:, term].mean() > 0.5)
        choosing = choosing[choosing[:, term] == event[term]]
        if len(choosing) < 0.4 * first:
            break
    narrowed = chain.neighbour(chain.problem, event, choosing[-1])
    return narrowed, _log_share(chain, event, first, sign)
