"""Posterior odds by the chain rule: count what is common, and bridge the rest one choice at a time.

Each function takes a constrained chain, and gives odds or probabilities under its constraint.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_moms.evidence.estimates import Estimate, LazyEstimate, log_expit, log_sum_exp
from pymc_moms.evidence.estimator import FAILURES, FINE_ERROR, Unreliable
from pymc_moms.evidence.pymc_model import latent_reference, normal_reference
from pymc_moms.evidence.pymc_model.bridge_sequence import bridge_sequence, frozen_at
from pymc_moms.evidence.pymc_model.constrained_chain import ConstrainedChain
from pymc_moms.evidence.pymc_model.target import Constraint
from pymc_moms.evidence.pymc_model.transport import Transport
from pymc_moms.evidence.question import Event, Question

COMMON = 0.3
"""A constraint that this share of the draws meet is simply counted."""
MOST_CELLS = 16
"""The combinations of cells that the subspaces of one event may fall into."""
MASS_DRAWS = 3000
"""The draws that two sides' own masses may take, beyond the limit on a start."""
AGREEMENT = 5.0
"""Two estimates agree if they are within so many of the larger standard error."""


def question_odds(chain: ConstrainedChain, question: Question) -> LazyEstimate:
    """The log odds of one event against another, or against its complement."""
    posterior, against = chain.posterior, question.against or {}
    # The terms that the two have in common cancel, however improbable they are.
    shared = {
        t: int(s) for t, s in question.event.items() if t < posterior.terms and against.get(t) == s
    }
    if given := posterior.with_heredity(shared, {}):
        chain = _start_from(chain, chain.within(given))
    of_cells = functools.partial(sum_over_cells, chain, lambda c: log_probability(chain, c)[0])
    return question.log_odds(of_cells)


def choice_odds(chain: ConstrainedChain, choice: int) -> list[LazyEstimate]:
    """The log odds that a term is in, or of each subspace of an element against the rest."""
    if choice < chain.posterior.terms:
        return [_sharpened(*term_odds(chain, choice))]
    subspaces = [cell.subspace for cell in chain.posterior.cells[choice]]
    log_masses = _cell_masses(chain, choice)[0]
    return [odds_of_group(log_masses, subspaces, each) for each in sorted(set(subspaces))]


def _sharpened(
    log_odds: LazyEstimate, outside: ConstrainedChain, inside: ConstrainedChain
) -> LazyEstimate:
    """A term's log odds from each side's own mass, if that needs fewer draws than these bridges.

    The bridges have led the way to both sides, and they check the answer.
    """
    if not normal_reference.suits(inside) or log_odds().error <= FINE_ERROR:
        return log_odds
    inside.work.limit += inside.work.share  # A failure here must not cost the first answer.
    with contextlib.suppress(*FAILURES):
        log_in, log_out = map(normal_reference.log_mass, (inside, outside))
        old, new = log_odds(), log_in() - log_out()
        if new.error < old.error and abs(new.value - old.value) < AGREEMENT * old.error:
            return lambda: log_in() - log_out()
    return log_odds


def sum_over_cells(
    chain: ConstrainedChain, log_mass: Callable[[Constraint], LazyEstimate], event: Event
) -> LazyEstimate:
    """The log mass of an event, from that of each combination of the cells of its subspaces."""
    posterior = chain.posterior
    options = [
        [k for k, cell in enumerate(posterior.cells[choice]) if cell.subspace == outcome]
        if choice >= posterior.terms
        else [int(outcome)]
        for choice, outcome in event.items()
    ]
    if not 0 < math.prod(map(len, options)) <= MOST_CELLS:
        raise Unreliable
    constraints = (dict(zip(event, states)) for states in itertools.product(*options))
    whole = (posterior.with_heredity(each, chain.constraint) for each in constraints)
    parts = [log_mass(each) for each in whole if each is not None]
    return lambda: log_sum_exp([part() for part in parts]) if parts else Estimate(-np.inf)


def odds_of_group(
    log_masses: Sequence[LazyEstimate], groups: Sequence[int], group: int
) -> LazyEstimate:
    """The log odds of the parts in one group against all the others."""

    def log_total(inside: bool) -> Estimate:
        return log_sum_exp(
            [each() for each, k in zip(log_masses, groups) if (k == group) == inside]
        )

    return lambda: log_total(True) - log_total(False)


def term_odds(
    chain: ConstrainedChain, term: int
) -> tuple[LazyEstimate, ConstrainedChain, ConstrainedChain]:
    """The log odds that a term is in, and the chains without it and with it.

    An SD's odds come from each side's own mass, and another term's from bridges between the sides.
    Where the model suits both methods, each stands in if the other fails.
    """
    if not (sds := latent_reference.selectable_sds(chain)):
        return _odds_by_bridges(chain, term)
    methods, limit = [_odds_by_masses, _odds_by_bridges], chain.work.limit
    first, second = methods if term in sds else methods[::-1]
    with contextlib.suppress(*FAILURES):
        return first(chain, term)
    chain.work.limit = chain.work.spent + limit
    return second(chain, term)


def _odds_by_masses(
    chain: ConstrainedChain, term: int
) -> tuple[LazyEstimate, ConstrainedChain, ConstrainedChain]:
    """`term_odds`, where a side's mass is that of a central model over that model's share."""
    posterior = chain.posterior
    outside = chain.within({term: 0} | dict.fromkeys(posterior.descendants[term], 0))
    inside = chain.within({term: 1} | dict.fromkeys(posterior.ancestors[term], 1))
    chain.work.limit += MASS_DRAWS * chain.length.thinning

    def log_mass(side: ConstrainedChain) -> LazyEstimate:
        states = np.array(_start_from(chain, side).states)
        central = states[np.abs(states - states.mean(axis=0)).sum(axis=1).argmin()]
        log_share, within = log_probability(side, dict(enumerate(central.tolist())))
        log_own = latent_reference.log_mass(within)
        return lambda: log_own() - log_share()

    log_out, log_in = log_mass(outside), log_mass(inside)
    return lambda: log_in() - log_out(), outside, inside


def _odds_by_bridges(
    chain: ConstrainedChain, term: int
) -> tuple[LazyEstimate, ConstrainedChain, ConstrainedChain]:
    """`term_odds`, from a sequence of bridges that takes the term's values to 0.

    Bridges join the models in which the term can flip by itself: with its ancestors, and without
    its descendants. So the odds are the bridges' ratio of masses, in over out, times
    P(ancestors in | term out) / P(descendants out | term in).
    """
    posterior = chain.posterior
    parents = dict.fromkeys(posterior.ancestors[term], 1)
    children = dict.fromkeys(posterior.descendants[term], 0)
    outside, inside = chain.within({term: 0} | children), chain.within({term: 1} | parents)
    room: Constraint = {}
    if posterior.limits_size:
        room = _room_for([term, *parents], _start_from(chain, outside), _start_from(chain, inside))
    changed = posterior.positions[term]
    if outside.started:
        log_p_parents, end = log_probability(outside, parents | room)
        log_p_childless, start = log_probability(_start_from(end, inside), children | room)
        log_drop = bridge_sequence(start, end, changed, np.zeros(len(changed)))
    else:  # No draw is near the models without the term, so the bridges lead the way there.
        log_p_childless, start = log_probability(_start_from(chain, inside), children)
        has_parents = all(chain.constraint.get(each) for each in parents)
        end = outside if has_parents else chain.within({term: 0} | children | parents)
        log_drop = bridge_sequence(start, end, changed, np.zeros(len(changed)))
        log_p_parents, _ = log_probability(outside.start(end.pilot, end.adaptation), parents)
    return lambda: log_p_parents() - log_drop() - log_p_childless(), outside, inside


def log_probability(
    chain: ConstrainedChain, constraint: Constraint
) -> tuple[LazyEstimate, ConstrainedChain]:
    """The log probability of a constraint, as a sum of conditional ones; and the chain under it."""
    posterior, factors = chain.posterior, list[LazyEstimate]()
    while left := {c: state for c, state in constraint.items() if c not in chain.constraint}:
        # Terms come first: their maps may shift an element, and the end of a cell blocks that.
        left = {t: state for t, state in left.items() if t < posterior.terms} or left
        chain.extend(chain.length.initial)
        # Some draws choose what is counted, and the others count it, to avoid selection bias.
        first = len(chain.points) // 4
        if common := _common_part(np.array(chain.states[:first]), left):
            factors.append(functools.partial(chain.log_share, common, first))
            chain = _start_from(chain, chain.within(common))
            continue
        if (choice := max(left)) >= posterior.terms:
            log_masses, sides = _cell_masses(chain, choice)
            log_odds, sign = odds_of_group(log_masses, range(len(sides)), left[choice]), 1
        else:
            # Deletions come first, to make room: children before parents, and then the other way.
            signs = {t: 2 * state - 1 for t, state in left.items()}
            choice = min(left, key=lambda t: (signs[t], signs[t] * len(posterior.ancestors[t])))
            log_odds, *sides = term_odds(chain, choice)
            sign = signs[choice]
        factors.append(functools.partial(_log_probability_of_side, log_odds, sign))
        chain = sides[left[choice]]
    return lambda: sum((factor() for factor in factors), Estimate(0.0)), chain


def _log_probability_of_side(log_odds: LazyEstimate, sign: int) -> Estimate:
    return log_expit(log_odds() if sign > 0 else -log_odds())


def _common_part(states: np.ndarray, constraint: Constraint) -> Constraint:
    """As much of a constraint as a `COMMON` share of these draws meet together, found greedily."""
    meets = states[:, list(constraint)] == list(constraint.values())
    choices, joint, common = list(constraint), np.ones(len(states), bool), {}
    for k in np.argsort(-meets.sum(axis=0), kind="stable"):
        if (joint & meets[:, k]).mean() >= COMMON:
            joint, common[choices[k]] = joint & meets[:, k], constraint[choices[k]]
    return common


def _room_for(terms: list[int], outside: ConstrainedChain, inside: ConstrainedChain) -> Constraint:
    """If the models without a term are too full for it: the terms that both sides must lack."""
    posterior = outside.posterior
    models = posterior.states(outside.pilot)[:, : posterior.terms] > 0
    models[:, terms] = True
    if np.isfinite(posterior.log_prior(models)).mean() > COMMON:
        return {}
    models = posterior.states(inside.pilot)[:, : posterior.terms]
    typical = models[np.argmin(np.abs(models - models.mean(axis=0)).sum(axis=1))]
    return dict.fromkeys(np.flatnonzero(typical == 0).tolist(), 0)


def _cell_masses(
    chain: ConstrainedChain, choice: int
) -> tuple[list[LazyEstimate], list[ConstrainedChain]]:
    """The log mass of each cell of an element over that of the likeliest, and each cell's chain."""
    cells, changed = chain.posterior.cells[choice], chain.posterior.positions[choice]
    if not cells or not chain.posterior.has_gradient:
        raise Unreliable
    sides = [chain.within({choice: k}) for k in range(len(cells))]
    best = int(np.argmax([len(each.points) + len(each.parent_visits) for each in sides]))
    likeliest = _start_from(chain, sides[best])

    def log_ratio(k: int) -> LazyEstimate:
        if k == best:
            return lambda: Estimate(0.0)
        if cells[k].lower == cells[k].upper:
            return bridge_sequence(likeliest, sides[k], changed, np.array([cells[k].lower]))
        interval = _start_from(likeliest, sides[k])
        if cells[best].lower == cells[best].upper:
            back = bridge_sequence(interval, likeliest, changed, np.array([cells[best].lower]))
            return lambda: -back()
        # A sequence ends at a frozen value, so two intervals meet at one.
        middle = interval.pilot[:, changed].mean(axis=0)
        meeting = frozen_at(interval, changed, middle)
        back = bridge_sequence(interval, meeting, changed, middle)
        there = bridge_sequence(likeliest, meeting, changed, middle)
        return lambda: there() - back()

    return [log_ratio(k) for k in range(len(cells))], sides


def _start_from(parent: ConstrainedChain, chain: ConstrainedChain) -> ConstrainedChain:
    """Start a chain from the nearest of its parent's draws, changed to meet its constraint."""
    if chain.started or len(chain.parent_visits):
        return chain.start(chain.parent_visits)
    posterior, constraint, pilot = parent.posterior, chain.constraint, parent.pilot
    wrong = posterior.states(pilot)[:, list(constraint)] != list(constraint.values())
    nearest = int(np.argmin(wrong.sum(axis=1)))
    point, needed = pilot[[nearest]], dict(itertools.compress(constraint.items(), wrong[nearest]))
    needed |= dict.fromkeys(_make_room(chain, posterior.states(point)[0], point[0]), 0)
    changed = np.concatenate([np.zeros(0, int), *(posterior.positions[each] for each in needed)])
    candidates = []
    for guess in (parent.adaptation.warmup.centre, posterior.chain.typical()):
        parts = (_values_in_state(chain, choice, state, guess) for choice, state in needed.items())
        values = np.concatenate([np.zeros(0), *parts])
        for others_follow in (True, False):
            following = np.full(posterior.values, others_follow)
            following[[*changed, *chain.frozen]] = False
            shear = Transport(posterior, parent.adaptation.geometry, changed, following, pilot)
            candidates.append(shear.apply(shear.prepare(point), values)[0][0])
    best = np.argmax(posterior.log_density(np.array(candidates)))
    return chain.start(candidates[best][None])


def _values_in_state(
    chain: ConstrainedChain, choice: int, state: int, guess: np.ndarray
) -> np.ndarray:
    """Values near a guess that put a choice in this state."""
    positions = chain.posterior.positions[choice]
    spread = chain.adaptation.geometry.spread[positions]
    if choice < chain.posterior.terms:
        return state * np.where(guess[positions] == 0, 0.01 * spread, guess[positions])
    _, lower, upper = chain.posterior.cells[choice][state]
    margin = np.minimum(0.3 * spread, (upper - lower) / 3)
    return np.clip(guess[positions], lower + margin, upper - margin)


def _make_room(chain: ConstrainedChain, states: np.ndarray, point: np.ndarray) -> list[int]:
    """The weakest terms of a point, as many as must leave for the constraint to be allowed."""
    posterior, leaving = chain.posterior, []
    included = np.array([chain.constraint.get(t, states[t]) for t in range(posterior.terms)], bool)
    strength = np.abs(point[: posterior.values]) / chain.adaptation.geometry.spread
    while posterior.log_prior(included[None])[0] == -np.inf:
        free = [t for t in np.flatnonzero(included).tolist() if t not in chain.constraint]
        free = [t for t in free if not included[posterior.descendants[t]].any()]
        if not free:
            raise Unreliable
        leaving.append(min(free, key=lambda t: strength[posterior.positions[t]].max()))
        included[leaving[-1]] = False
    return leaving
