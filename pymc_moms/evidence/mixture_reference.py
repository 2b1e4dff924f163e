"""Bayes factors where there are several modes: a bridge from each station to a mixture.

A ladder's map leads from one mode to one other. The mixture has a component in every mode, and its
mass is known, so the bridge gives a station's own weight (Meng and Wong, 1996).
"""

import functools
from collections.abc import Iterable

import numpy as np

from pymc_moms.evidence import events
from pymc_moms.evidence.constrained_chain import EVALUATION, Station, Untrusted
from pymc_moms.evidence.estimates import Bridge, Estimate, Places, bridge, log_sum
from pymc_moms.evidence.odds import Plan, by_cell
from pymc_moms.evidence.posterior import States
from pymc_moms.mcmc.modes import weights as weighting

FEWEST_DRAWS = 400
LEAST_OVERLAP = 20
"""In draws."""


class Weight:
    """Call it for the log of the posterior's mass in a station, from the draws so far.

    It is itself the run of the mixture's draws, which `refining` can grow.
    """

    def __init__(self, parent: Station, event: States) -> None:
        self.work, landscape = parent.work, parent.work.landscape
        self.station = parent.within(event)
        if (mixture := self.station.mixture) is None:
            raise Untrusted
        self.mixture, self._forward, self._backward = mixture, np.zeros(0), np.zeros(0)
        best = np.array([mixture.log_mass.argmax()])
        self.station.start(weighting.centres(landscape.chain, mixture, best))
        for size in (FEWEST_DRAWS, 4 * FEWEST_DRAWS):
            self.station.grow(size)
            self.grow(2 * size)
            if self._cross().overlap >= LEAST_OVERLAP:
                return
        raise Untrusted

    @property
    def size(self) -> int:
        return len(self._forward)

    def price(self, size: float) -> float:
        return EVALUATION * max(size - self.size, 0)

    def grow(self, size: int) -> None:
        if (more := size - self.size) > 0:
            chain = self.work.landscape.chain
            drawn = weighting.draw(chain, self.mixture, more, self.work.rng)
            self._forward = np.r_[self._forward, self._log_ratios(drawn)]

    def _log_ratios(self, points: np.ndarray) -> np.ndarray:
        self.work.spend(EVALUATION * len(points))
        return weighting.log_ratios(self.work.landscape.chain, self.mixture, points)

    def _cross(self) -> Bridge:
        station = self.station
        if (known := len(self._backward)) < station.size:
            more = -self._log_ratios(station.used(known, station.size)[0])
            self._backward = np.r_[self._backward, more]
        places = Places(self, np.arange(self.size))
        return bridge(self._forward, places, self._backward, station.places)

    def __call__(self) -> Estimate:
        return self._cross().log_ratio


def unit_odds(station: Station, unit: int) -> list[Plan]:
    """The log odds that a term is in, or of each subspace of an element against the rest."""
    landscape = station.work.landscape
    is_term = unit < landscape.terms
    sides = [0, 1] if is_term else [cell.subspace for cell in landscape.cells[unit]]
    if not sides:
        raise Untrusted
    weights = [Weight(station, {unit: state}) for state in range(len(sides))]

    def odds(side: int) -> Estimate:
        own = log_sum([weight() for k, weight in zip(sides, weights) if k == side])
        return own - log_sum([weight() for k, weight in zip(sides, weights) if k != side])

    return [functools.partial(odds, side) for side in ([1] if is_term else sorted(set(sides)))]


def event_odds(station: Station, one: events.Event, other: events.Event | None) -> Plan:
    """The log odds of one event against another, or against its complement."""
    landscape = station.work.landscape

    @functools.cache
    def weigh(*states: tuple[int, int]) -> Plan:
        closed = landscape.close(dict(states))
        if closed is None or any(station.event.get(t, s) != s for t, s in closed.items()):
            return lambda: Estimate(-np.inf)
        return Weight(station, closed)

    def weight(sides: Iterable[events.Event]) -> Estimate:
        return log_sum([weigh(*e.items())() for side in sides for e in by_cell(landscape, side)])

    def plan() -> Estimate:
        return weight([one]) - weight(events.complement(one) if other is None else [other])

    plan()  # A station that cannot be bridged fails here, while another module can still be asked.
    return plan
