"""The ratio of two stations' weights, where they differ in the values of one unit.

A *rung* is a bridge between two stations, across a fitted transport map. Where one rung cannot
reach, the values are frozen part of the way, and that is one more station. No rung has a quadrature
error, and each shows by its overlap whether it can be trusted.
"""

import numpy as np

from pymc_moms.evidence.constrained_chain import EVALUATION, PILOT, Station, Untrusted
from pymc_moms.evidence.estimates import Bridge, Estimate, bridge
from pymc_moms.evidence.posterior import holds
from pymc_moms.evidence.transport import Conditional, Located, Transport

GOOD_FIT, AIM, WIDEST = 0.5, 3.0, 7.0
"""Variances of a rung's log ratios: that needs no fitting, the best value, and too much."""
LEAST_OVERLAP = 0.14
"""As a share of one side's draws. Two equal distributions have 0.5."""
MOST_RUNGS = 60


class Rung:
    """From a station whose values at `changed` may be free, to one where they are `there`."""

    def __init__(self, start: Station, end: Station, changed: np.ndarray, there: np.ndarray):
        self.start, self.end, self.changed, self.there = start, end, changed, there
        self.work, self.free = start.work, int(changed[0]) not in start.frozen
        landscape, pilot = self.work.landscape, start.pilot
        self.here = pilot[:, changed].mean(axis=0) if self.free else pilot[0, changed]
        self._ratios = [np.zeros(0), np.zeros(0)]
        self.transport = self._shear(pilot)
        self.conditional = Conditional(self.transport, pilot) if self.free else None
        pilot = pilot[:PILOT]
        at, heights = self.transport.locate(pilot), landscape.log_density(pilot)
        self.arrivals, self.variance = self._try(at, heights)
        self.work.spend(2 * EVALUATION * len(pilot))
        if self.variance > GOOD_FIT and landscape.has_gradient:
            self.work.spend(EVALUATION * self.transport.fit(at, there))
            arrivals, variance = self._try(at, heights)
            if variance < self.variance or not self.variance < WIDEST:
                self.arrivals, self.variance = arrivals, variance
            else:
                self.transport.shift[:] = self.transport.log_scale[:] = 0.0

    def _shear(self, pilot: np.ndarray) -> Transport:
        """Values that would be pushed over the end of their slab are left where they are."""
        landscape, geometry = self.work.landscape, self.start.kit.geometry
        movers = np.ones(landscape.values, bool)
        movers[[*self.changed, *self.start.frozen, *self.end.frozen]] = False
        while True:
            transport = Transport(landscape, geometry, self.changed, movers, pilot)
            if not np.isfinite(geometry.breaks[movers]).any():
                return transport
            at = transport.locate(pilot[:PILOT])
            ends = np.array([at.points, transport.apply(at, self.there)[0]])[..., : len(movers)]
            low, high = ends.min(axis=0) - 0.3 * geometry.spread, ends.max(axis=0)
            high += 0.3 * geometry.spread
            crossed = (low[..., None] < geometry.breaks) & (geometry.breaks < high[..., None])
            near = (crossed.any(axis=2) & at.active[:, : len(movers)]).any(axis=0)
            if not near.any():
                return transport
            movers = movers & ~near

    def _try(self, at: Located, heights: np.ndarray) -> tuple[np.ndarray, float]:
        moved, ratios = self._forward(at, heights)
        finite = ratios[ratios > -np.inf]
        if len(finite) <= len(ratios) / 2:
            return moved, np.inf
        # A few draws that land badly cost only their share, however badly they land.
        return moved, float(1.3 * np.maximum(finite, np.quantile(finite, 0.2)).var())

    def _arrive(self, station: Station, moved: np.ndarray) -> np.ndarray:
        landscape = self.work.landscape
        lands = holds(landscape.states(moved), station.event)
        return np.where(lands, landscape.log_density(moved), -np.inf)

    def _forward(self, at: Located, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, log_jacobian = self.transport.apply(at, self.there)
        lost = self.conditional.log_density(at) if self.conditional else 0.0
        return moved, self._arrive(self.end, moved) - heights + log_jacobian + lost

    def _backward(self, at: Located, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transport, drawn = self.transport, np.zeros(len(heights))
        moved, log_jacobian = transport.apply(at, self.here, inverse=True)
        if self.conditional:
            values, drawn = self.conditional.draw(transport.locate(moved, at), self.work.rng)
            moved, log_jacobian = transport.apply(at, values, inverse=True)
        return moved, self._arrive(self.start, moved) - heights + log_jacobian - drawn

    def cross(self) -> Bridge:
        sides = (self.start, self._forward), (self.end, self._backward)
        batch = int(np.clip(2e7 // self.work.landscape.values**2, 32, 1024))
        for side, (station, move) in enumerate(sides):
            for first in range(len(self._ratios[side]), station.size, batch):
                points, heights = station.used(first, min(first + batch, station.size))
                self.work.spend(EVALUATION * len(points))
                ratios = move(self.transport.locate(points), heights)[1]
                self._ratios[side] = np.r_[self._ratios[side], ratios]
        return bridge(self._ratios[0], self.start.places, self._ratios[1], self.end.places)

    def overlaps(self, least: float) -> bool:
        self.end.start(self.arrivals, self.start.kit)
        size = max(self.start.size, self.end.size)
        self.start.grow(size)
        self.end.grow(size)
        return self.cross().overlap >= least * size

    def between(self, share: float) -> Station | None:
        """A station about so far along, if that is a real step and the slab has density there."""
        landscape, distance = self.work.landscape, self.there - self.here
        if np.linalg.norm(distance / self.start.kit.geometry.spread[self.changed]) < 0.2:
            return None
        at = self.transport.locate(self.start.pilot[:1])
        for each in sorted(np.r_[share, 0.13:0.9:0.1], key=lambda other: abs(other - share)):
            values = self.here + each * distance
            if landscape.log_density(self.transport.apply(at, values)[0])[0] > -np.inf:
                return frozen_at(self.start, self.changed, values)
        return None


def frozen_at(station: Station, changed: np.ndarray, values: np.ndarray) -> Station:
    """The same station with these values. A `Subspaces` value may then lie in any subspace."""
    landscape = station.work.landscape
    unit = changed[0] - landscape.values + len(landscape.positions)
    leaves = unit >= landscape.terms
    event = {each: state for each, state in station.event.items() if not (leaves and each == unit)}
    frozen = station.frozen | dict(zip(changed.tolist(), values.tolist()))
    return Station(station.work, station.kit, event, frozen)


class Ladder:
    """Call it for the log ratio of the end's weight to the start's, from the draws so far."""

    def __init__(self, start: Station, end: Station, changed: np.ndarray, there: np.ndarray):
        self.rungs: list[Rung] = []
        ahead = [(end, there)]
        while ahead:
            if len(self.rungs) + len(ahead) > MOST_RUNGS:
                raise Untrusted
            rung = Rung(start, ahead[-1][0], changed, ahead[-1][1])
            tried = rung.variance <= WIDEST
            if not (tried and rung.overlaps(LEAST_OVERLAP)):
                share = 0.5 if tried else np.clip((AIM / rung.variance) ** 0.35, 0.2, 0.5)
                if (middle := rung.between(float(share))) is not None:
                    ahead.append((middle, np.array([middle.frozen[j] for j in changed.tolist()])))
                    continue
                _insist(rung)
            self.rungs.append(rung)
            start = ahead.pop()[0]

    def __call__(self) -> Estimate:
        return sum((rung.cross().log_ratio for rung in self.rungs), Estimate(0.0))


def _insist(rung: Rung) -> None:
    """Where no station fits in between, more draws make up for a small overlap."""
    rung.end.start(rung.arrivals, rung.start.kit)
    rung.start.grow(max(rung.start.size, 6 * rung.work.least))
    if not rung.overlaps(LEAST_OVERLAP / 5):
        raise Untrusted
