"""The probability of any set of linear models, by a bridge from the posterior to a chain inside it.

Every model's weight is known exactly, so the bridge's move can simply flip the terms about which
the two sides disagree. Dropping a strong term can change the others' odds too much for that. Then
the term is tempered away in stages: its columns turn toward directions that explain nothing. If the
sides still do not overlap, each is narrowed to a part whose share can be counted.
"""

import math
import threading
from dataclasses import replace

import numpy as np

from pymc_moms.common.tasks import keep_going
from pymc_moms.evidence.bridge_sampling import Bridge, LogRatios
from pymc_moms.evidence.closed_form import log_bayes_factors
from pymc_moms.evidence.estimates import DrawIndex, Estimate, LazyEstimate, Run, log_mean
from pymc_moms.evidence.estimator import Stopped, Unreliable, Work
from pymc_moms.evidence.question import Event, holds, restrict
from pymc_moms.linear.draws import distinct_rows
from pymc_moms.linear.problem import Problem
from pymc_moms.linear.samplers import chains
from pymc_moms.numerics.jit import entry
from pymc_moms.numerics.qr import triangle
from pymc_moms.numerics.tableau import SINGULAR
from pymc_moms.numerics.vectors import dot
from pymc_moms.space.model_space import ModelSpace

PILOT = 256
"""The draws that a chain starts with, and the fewest that it adds."""
LEAST_OVERLAP = 0.06
"""As a share of one side's draws."""
MOST_HALVINGS, MOST_NARROWINGS = 5, 8


class ModelChain(Run):
    """A collapsed sampler held inside an event, with the models it visited and their weights."""

    def __init__(self, problem: Problem, event: Event, start: np.ndarray, work: Work) -> None:
        self.problem, self.event, self.last, self.work = problem, event, start, work
        self.size, self.log_weights = 0, np.zeros(0)
        self.packed = np.zeros((0, -(-len(start) // 8)), np.uint8)

    def models(self, first: int = 0) -> np.ndarray:
        """The indicators of each draw from the `first` on."""
        return np.unpackbits(self.packed[first:], axis=1, count=len(self.last)).view(bool)

    def grow(self, size: int) -> None:
        draws, problem = max(size - self.size, PILOT), self.problem
        self.work.spend(draws)
        # Each draw of a wide chain's warm-up is a pass over all the columns.
        tune, burn_in = (6, draws // 8) if problem.count >= chains.WIDE_FROM else (draws // 8, 0)
        run = chains.LinearChain("collapsed", burn_in + draws, tune, 3, self.last)
        space = restrict(problem.space, self.event)
        assert space is not None  # It holds the last model.
        constrained = replace(problem, space=space)
        models, done = np.zeros((run.draws, len(self.last)), bool), 0
        for batch in chains.run_chain(constrained, run, self.work.rng, lambda _: keep_going()):
            rows = slice(done, done := done + len(batch.beta))
            models[rows, problem.space.term[batch.columns]] = batch.beta != 0
        if done < run.draws:
            raise Stopped
        self.log_weights = np.r_[self.log_weights, log_weights(problem, models[burn_in:])]
        self.packed = np.vstack([self.packed, np.packbits(models[burn_in:], axis=1)])
        self.size, self.last = len(self.packed), models[-1].copy()

    def neighbour(self, problem: Problem, event: Event, start: np.ndarray) -> "ModelChain":
        """A new chain for the same question, as long as this one."""
        chain = ModelChain(problem, event, start, self.work)
        chain.grow(self.size)
        return chain


class PosteriorChain(ModelChain):
    """One question's part of the unconstrained chain that all questions share.

    The `shared` chain grows only by doubling, so its draws do not depend on the threads' timing.
    """

    def __init__(self, shared: ModelChain, lock: threading.Lock, work: Work, size: int) -> None:
        super().__init__(shared.problem, {}, shared.last, work)
        self.shared, self.lock = shared, lock
        self.grow(size)

    def grow(self, size: int) -> None:
        self.work.spend(size - self.size)
        with self.lock:
            while self.shared.size < size:
                self.shared.grow(2 * self.shared.size)
            self.packed = self.shared.packed[:size]
            self.log_weights = self.shared.log_weights[:size]
        self.size, self.last = size, self.models(size - 1)[0]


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
    flipped = np.abs(start.models().mean(axis=0) - end.models().mean(axis=0)) > 0.5

    def flip(here: ModelChain, there: ModelChain) -> LogRatios:
        def log_ratios(first: int, last: int) -> np.ndarray:
            moved, arrived = here.models(first) ^ flipped, np.full(last - first, -np.inf)
            if (lands := holds(moved, there.event)).any():
                arrived[lands] = log_weights(there.problem, moved[lands])
            return arrived - here.log_weights[first:]

        return log_ratios

    bridge = Bridge(start, flip(start, end), end, flip(end, start))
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


def log_weights(problem: Problem, models: np.ndarray) -> np.ndarray:
    """The log of prior times Bayes factor, for many similar models: rows of indicators by term."""
    space = problem.space
    used = models.any(axis=0) | space.always
    used[[term for link in (*space.requires, *space.excludes) for term in link]] = True
    used[0] = True
    first, which = distinct_rows(models[:, used])  # Each distinct model is evaluated once.
    distinct, part = models[:, used][first], _over_terms(space, used)
    log_weight = part.log_weight(distinct)
    if (allowed := np.isfinite(log_weight)).any():
        chosen = distinct[allowed][:, part.term]
        left = unexplained(problem.columns[np.r_[used[space.term], True]], chosen)
        evidence = log_bayes_factors(problem.mixing, chosen.sum(axis=1), np.nan_to_num(left, nan=1))
        log_weight[allowed] += np.where(np.isnan(left), -np.inf, evidence)
    return log_weight[which]


def _over_terms(space: ModelSpace, kept: np.ndarray) -> ModelSpace:
    """The model space over only the `kept` terms. The others, which may be very many, are out."""
    number = np.cumsum(kept) - 1
    return replace(
        space,
        names=tuple(space.names[t] for t in np.flatnonzero(kept)),
        term=number[space.term[kept[space.term]]],
        log_odds=space.log_odds[kept],
        requires=tuple((number[child], number[parent]) for child, parent in space.requires),
        excludes=tuple(tuple(number[list(each)]) for each in space.excludes),
    )


def unexplained(vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """1 − R² of the last vector on each choice of the others; NaN if those are dependent."""
    shared = chosen.all(axis=0)
    varying, count = chosen.any(axis=0) & ~shared, shared.sum()
    # What all models share is projected out once.
    order = np.r_[np.flatnonzero(shared), np.flatnonzero(varying), -1]
    factor = triangle(vectors[order].T)
    if count >= len(factor) or (np.diag(factor)[:count] ** 2 <= SINGULAR).any():
        return np.full(len(chosen), np.nan)
    rest = factor[count:, count:].T
    chosen = np.ascontiguousarray(np.c_[chosen[:, varying], np.ones(len(chosen), bool)])
    products = rest @ rest.T
    pivots = _last_pivots(products, chosen, np.empty((chosen.sum(axis=1).max(),) * 2))
    # Near a perfect fit a difference of cross-products has no digits left.
    for row in np.flatnonzero(pivots < 1e-6 * products[-1, -1]):
        pivots[row] = triangle(rest[chosen[row]].T)[-1, -1] ** 2
    return np.clip(pivots, 1e-32, 1.0)


@entry
def _last_pivots(products: np.ndarray, chosen: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The last pivot of Cholesky's factorization of each chosen block."""
    pivots, members = np.empty(len(chosen)), np.empty(len(factor), np.int64)
    for row in range(len(chosen)):
        size = 0
        for j in range(len(products)):
            if chosen[row, j]:
                for r in range(size):
                    left = products[j, members[r]] - dot(factor[size, :r], factor[r, :r])
                    factor[size, r] = left / factor[r, r]
                left = products[j, j] - dot(factor[size, :size], factor[size, :size])
                factor[size, size] = math.sqrt(left) if left > SINGULAR else math.nan
                members[size], pivots[row], size = j, left, size + 1
    return pivots
