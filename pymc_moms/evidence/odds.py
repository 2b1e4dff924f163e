"""From a question about models to the counts and ladders that answer it.

An answer is a *plan*: a function that gives the estimate from the draws made so far.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from pymc_moms.evidence import events
from pymc_moms.evidence.bridge_sequence import Ladder, frozen_at
from pymc_moms.evidence.constrained_chain import Station, Untrusted
from pymc_moms.evidence.estimates import Estimate, log_chance, log_sum
from pymc_moms.evidence.posterior import Landscape, States
from pymc_moms.evidence.transport import Transport

Plan = Callable[[], Estimate]

COMMON = 0.3
"""An event with this share of the draws is simply counted."""
MOST_CELLS = 16
"""Combinations of cells that the subspaces of one event may fall into."""


def launch(parent: Station, station: Station) -> Station:
    """Start a station from the nearest of its parent's draws, changed to meet its event."""
    if station.started or len(station.visits):
        return station.start(station.visits)
    landscape, event, pilot = parent.work.landscape, station.event, parent.pilot
    wrong = landscape.states(pilot)[:, list(event)] != list(event.values())
    nearest = int(np.argmin(wrong.sum(axis=1)))
    point, needed = pilot[[nearest]], {u: event[u] for u in np.array(list(event))[wrong[nearest]]}
    needed |= dict.fromkeys(_make_room(station, landscape.states(point)[0], point[0]), 0)
    changed = np.concatenate([np.zeros(0, int), *(landscape.positions[unit] for unit in needed)])
    candidates = []
    for guess in (parent.kit.warmup.centre, landscape.chain.typical()):
        values = np.concatenate(
            [np.zeros(0), *(_value(station, *e, guess) for e in needed.items())]
        )
        for follow in (True, False):
            movers = np.full(landscape.values, follow)
            movers[[*changed, *station.frozen]] = False
            shear = Transport(landscape, parent.kit.geometry, changed, movers, pilot)
            candidates.append(shear.apply(shear.locate(point), values)[0][0])
    best = np.argmax(landscape.log_density(np.array(candidates)))
    return station.start(candidates[best][None])


def _value(station: Station, unit: int, state: int, guess: np.ndarray) -> np.ndarray:
    landscape = station.work.landscape
    positions = landscape.positions[unit]
    spread = station.kit.geometry.spread[positions]
    if unit < landscape.terms:
        return state * np.where(guess[positions] == 0, 0.01 * spread, guess[positions])
    _, lower, upper = landscape.cells[unit][state]
    margin = np.minimum(0.3 * spread, (upper - lower) / 3)
    return np.clip(guess[positions], lower + margin, upper - margin)


def _make_room(station: Station, states: np.ndarray, point: np.ndarray) -> list[int]:
    """The weakest terms, as many as must leave for the model to be allowed."""
    landscape, leaving = station.work.landscape, []
    included = np.array([station.event.get(t, states[t]) for t in range(landscape.terms)], bool)
    size = np.abs(point[: landscape.values]) / station.kit.geometry.spread
    while landscape.log_prior(included[None])[0] == -np.inf:
        loose = [t for t in np.flatnonzero(included).tolist() if t not in station.event]
        loose = [t for t in loose if not included[landscape.descendants[t]].any()]
        if not loose:
            raise Untrusted
        leaving.append(min(loose, key=lambda t: size[landscape.positions[t]].max()))
        included[leaving[-1]] = False
    return leaving


def unit_odds(station: Station, unit: int) -> list[Plan]:
    """The log odds that a term is in, or of each subspace of an element against the rest."""
    if unit < station.work.landscape.terms:
        return [term_odds(station, unit)[0]]
    return subspace_odds(station, unit)


def term_odds(station: Station, term: int) -> tuple[Plan, Station, Station]:
    """The log odds that a term is in, and the stations without it and with it.

    A ladder joins the models in which the term can flip by itself: with its ancestors, and without
    its descendants. Their share on each side is a smaller question of the same kind.
    """
    landscape = station.work.landscape
    parents = dict.fromkeys(landscape.ancestors[term], 1)
    children = dict.fromkeys(landscape.descendants[term], 0)
    outside, inside = station.within({term: 0} | children), station.within({term: 1} | parents)
    changed = landscape.positions[term]
    zeros = np.zeros(len(changed))
    room: States = {}
    if landscape.limited:
        room = _room_for([term, *parents], launch(station, outside), launch(station, inside))
    if outside.started:
        with_parents, end = log_probability(outside, parents | room)
        childless, start = log_probability(launch(end, inside), children | room)
        ladder = Ladder(start, end, changed, zeros)
    else:
        childless, start = log_probability(launch(station, inside), children)
        settled = all(station.event.get(each) for each in parents)
        end = outside if settled else station.within({term: 0} | children | parents)
        ladder = Ladder(start, end, changed, zeros)
        with_parents, _ = log_probability(outside.start(end.pilot, end.kit), parents)
    return lambda: with_parents() - ladder() - childless(), outside, inside


def _room_for(terms: list[int], outside: Station, inside: Station) -> States:
    """If the models without a term are too full for it: the terms that both sides must lack."""
    landscape = outside.work.landscape
    models = landscape.states(outside.pilot)[:, : landscape.terms] > 0
    models[:, terms] = True
    if np.isfinite(landscape.log_prior(models)).mean() > COMMON:
        return {}
    models = landscape.states(inside.pilot)[:, : landscape.terms]
    typical = models[np.argmin(np.abs(models - models.mean(axis=0)).sum(axis=1))]
    return dict.fromkeys(np.flatnonzero(typical == 0).tolist(), 0)


def log_probability(station: Station, event: States) -> tuple[Plan, Station]:
    """By the chain rule, counting as many terms at a time as it can. Also the event's station."""
    landscape, parts = station.work.landscape, []
    while left := {t: state for t, state in event.items() if t not in station.event}:
        # Terms come first: a term's ladder may shift an element, and the end of a cell blocks that.
        left = {t: state for t, state in left.items() if t < landscape.terms} or left
        station.extend(station.work.least)
        # Some draws choose what is counted, and the others count it.
        first = len(station.points) // 4
        if common := _common(np.array(station.states[:first]), left):
            parts.append(functools.partial(station.log_share, common, first))
            station = launch(station, _within(station, common))
            continue
        if (unit := max(left)) >= landscape.terms:
            ratios, sides = _cell_ratios(station, unit)
            parts.append(functools.partial(_log_cell_chance, ratios, left[unit]))
            station = sides[left[unit]]
            continue
        # Deletions come first, to make room: children before parents, and then the other way.
        term = min(left, key=lambda t: (left[t], len(landscape.ancestors[t]) * (2 * left[t] - 1)))
        odds, *sides = term_odds(station, term)
        parts.append(functools.partial(_log_chance, odds, left[term]))
        station = sides[left[term]]
    return lambda: sum((part() for part in parts), Estimate(0.0)), station


def _log_chance(odds: Plan, state: int) -> Estimate:
    return log_chance(odds() if state else -odds())


def _log_cell_chance(ratios: list[Plan], cell: int) -> Estimate:
    found = [ratio() for ratio in ratios]
    return log_chance(found[cell] - log_sum(found[:cell] + found[cell + 1 :]))


def _within(station: Station, event: States) -> Station:
    """A narrower station, in which an element whose cell is a point is held there."""
    landscape = station.work.landscape
    cells = {unit: landscape.cells[unit][k] for unit, k in event.items() if unit >= landscape.terms}
    points = {unit: cell.lower for unit, cell in cells.items() if cell.lower == cell.upper}
    return station.within(event, {int(landscape.positions[u][0]): x for u, x in points.items()})


def by_cell(landscape: Landscape, event: events.Event) -> list[States]:
    """Disjoint events that name cells, where this one names subspaces."""
    options = [
        [k for k, cell in enumerate(landscape.cells[unit]) if cell.subspace == state]
        if unit >= landscape.terms
        else [int(state)]
        for unit, state in event.items()
    ]
    if not 0 < math.prod(map(len, options)) <= MOST_CELLS:
        raise Untrusted
    return [dict(zip(event, states)) for states in itertools.product(*options)]


def _common(states: np.ndarray, event: States) -> States:
    meets = states[:, list(event)] == list(event.values())
    terms, joint, found = list(event), np.ones(len(states), bool), {}
    for k in np.argsort(-meets.sum(axis=0), kind="stable"):
        if (joint & meets[:, k]).mean() >= COMMON:
            joint, found[terms[k]] = joint & meets[:, k], event[terms[k]]
    return found


def event_odds(station: Station, one: events.Event, other: events.Event | None) -> Plan:
    """The log odds of one event against another, or against its complement."""
    landscape, plans = station.work.landscape, {}
    shared = {t: int(s) for t, s in one.items() if (other or {}).get(t) == s}
    # The terms that the two have in common cancel, however improbable they are.
    if given := landscape.close({t: s for t, s in shared.items() if t < landscape.terms}):
        station = launch(station, station.within(given))

    def of_cells(event: States) -> Estimate:
        closed = landscape.close(event)
        if closed is None or any(station.event.get(t, s) != s for t, s in closed.items()):
            return Estimate(-np.inf)
        if (key := frozenset(closed.items())) not in plans:
            plans[key] = log_probability(station, closed)[0]
        return plans[key]()

    def probability(event: events.Event) -> Estimate:
        parts = [of_cells(each) for each in by_cell(landscape, event)]
        return log_sum(parts) if parts[1:] else parts[0]

    return lambda: events.log_odds(probability, one, other)


def _cell_ratios(station: Station, unit: int) -> tuple[list[Plan], list[Station]]:
    """The log weight of each cell of an element over its likeliest, and each cell's station."""
    landscape = station.work.landscape
    cells, changed = landscape.cells[unit], landscape.positions[unit]
    if not cells or not landscape.has_gradient:
        raise Untrusted
    points = [{int(changed[0]): low} if low == high else {} for _, low, high in cells]
    sides = [station.within({unit: k}, frozen) for k, frozen in enumerate(points)]
    best = int(np.argmax([len(each.points) + len(each.visits) for each in sides]))
    likeliest = launch(station, sides[best])

    def log_ratio(k: int) -> Plan:
        if k == best:
            return lambda: Estimate(0.0)
        if points[k]:
            return Ladder(likeliest, sides[k], changed, np.array([cells[k].lower]))
        region = launch(likeliest, sides[k])
        if points[best]:
            back = Ladder(region, likeliest, changed, np.array([cells[best].lower]))
            return lambda: -back()
        middle = region.pilot[:, changed].mean(axis=0)
        meeting = frozen_at(region, changed, middle)
        back = Ladder(region, meeting, changed, middle)
        there = Ladder(likeliest, meeting, changed, middle)
        return lambda: there() - back()

    return [log_ratio(k) for k in range(len(cells))], sides


def subspace_odds(station: Station, unit: int) -> list[Plan]:
    """The log odds of each subspace of an element against the rest."""
    cells = station.work.landscape.cells[unit]
    ratios = list(zip((cell.subspace for cell in cells), _cell_ratios(station, unit)[0]))

    def odds(subspace: int) -> Estimate:
        own = log_sum([ratio() for k, ratio in ratios if k == subspace])
        return own - log_sum([ratio() for k, ratio in ratios if k != subspace])

    return [functools.partial(odds, k) for k in sorted({cell.subspace for cell in cells})]
