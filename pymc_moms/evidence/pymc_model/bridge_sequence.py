"""The ratio of the posterior mass of two constrained chains that differ in one choice's values.

A *stage* is one bridge between two chains, across a fitted transport map (a warp, in Meng and
Schilling, 2002). Where its sides do not overlap, the values are frozen part of the way, which makes
one more chain. No stage has a quadrature error, and each shows by its overlap if it can be trusted.
"""

import functools
from collections.abc import Callable

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import Estimate, LazyEstimate
from pymc_moms.evidence.estimator import MOST_NUMBERS, Unreliable
from pymc_moms.evidence.pymc_model.constrained_chain import EVALUATION_COST, PILOT, ConstrainedChain
from pymc_moms.evidence.pymc_model.transport import NormalConditional, PreparedPoints, Transport
from pymc_moms.evidence.question import holds

SMALL_VARIANCE, BEST_VARIANCE, LARGEST_VARIANCE = 0.5, 3.0, 7.0
"""Variances of a stage's log ratios. Above the first a map is fitted. Above the last the stage is
split, with the second as the aim."""
LEAST_OVERLAP_PER_DRAW = 0.14
"""Two equal distributions have 0.5."""
MOST_STAGES = 60


def bridge_sequence(
    start: ConstrainedChain, end: ConstrainedChain, changed: np.ndarray, end_values: np.ndarray
) -> LazyEstimate:
    """The log of the end's mass over the start's. The end has `end_values` at `changed`."""
    bridges: list[Bridge] = []
    ahead = [(end, end_values)]
    while ahead:
        if len(bridges) + len(ahead) > MOST_STAGES:
            raise Unreliable
        stage = Stage(start, ahead[-1][0], changed, ahead[-1][1])
        promising = stage.variance <= LARGEST_VARIANCE
        if not (promising and stage.sample_and_check_overlap(LEAST_OVERLAP_PER_DRAW)):
            part = 0.5 if promising else np.clip((BEST_VARIANCE / stage.variance) ** 0.35, 0.2, 0.5)
            if (values := stage.values_between(float(part))) is not None:
                ahead.append((frozen_at(start, changed, values), values))
                continue
            # No chain fits in between, so more draws must make up for a small overlap.
            if not stage.sample_and_check_overlap(
                LEAST_OVERLAP_PER_DRAW / 5, 6 * start.length.initial
            ):
                raise Unreliable
        bridges.append(stage.bridge)
        start = ahead.pop()[0]
    return lambda: sum((bridge.log_ratio() for bridge in bridges), Estimate(0.0))


def frozen_at(chain: ConstrainedChain, changed: np.ndarray, values: np.ndarray) -> ConstrainedChain:
    """A chain like this one, with some values frozen. An element may then lie in any cell."""
    posterior, constraint = chain.posterior, dict(chain.constraint)
    if (choice := changed[0] - posterior.values + len(posterior.positions)) >= posterior.terms:
        constraint.pop(choice, None)
    return chain.sibling(constraint, chain.frozen | dict(zip(changed.tolist(), values.tolist())))


class Stage:
    """A bridge from a chain whose `changed` values may be free, to one that has `end_values`.

    `variance` is that of the forward log ratios of the pilot draws, which the map is fitted to.
    """

    def __init__(
        self,
        start: ConstrainedChain,
        end: ConstrainedChain,
        changed: np.ndarray,
        end_values: np.ndarray,
    ) -> None:
        self.start, self.end, self.changed, self.end_values = start, end, changed, end_values
        self.posterior, self.work = start.posterior, start.work
        pilot, free = start.pilot, int(changed[0]) not in start.frozen
        self.start_values = pilot[:, changed].mean(axis=0) if free else pilot[0, changed]
        self.transport = self._linear_transport(pilot)
        self.conditional = NormalConditional(self.transport, pilot) if free else None
        forward = functools.partial(self._in_batches, start, self._forward)
        backward = functools.partial(self._in_batches, end, self._backward)
        self.bridge = Bridge(start, forward, end, backward)

        pilot = pilot[:PILOT]
        at, log_density = self.transport.prepare(pilot), self.posterior.log_density(pilot)
        self.moved_pilot, self.variance = self._try_map(at, log_density)
        self.work.spend(2 * EVALUATION_COST * len(pilot))
        if self.variance > SMALL_VARIANCE and self.posterior.has_gradient:
            self.work.spend(EVALUATION_COST * self.transport.fit(at, end_values))
            moved, variance = self._try_map(at, log_density)
            if variance < self.variance or not self.variance < LARGEST_VARIANCE:
                self.moved_pilot, self.variance = moved, variance
            else:
                self.transport.shift[:] = self.transport.log_scale[:] = 0.0

    def sample_and_check_overlap(self, least_share: float, least_draws: int = 0) -> bool:
        """Start the end's chain, give both sides as many draws, and judge their overlap."""
        self.end.start(self.moved_pilot, self.start.adaptation)
        self.start.grow(max(self.start.size, least_draws))
        size = max(self.start.size, self.end.size)
        self.start.grow(size)
        self.end.grow(size)
        return self.bridge.overlap() >= least_share * size

    def values_between(self, part: float) -> np.ndarray | None:
        """Values about this part of the way, if that is a real step and the slab allows them."""
        distance = self.end_values - self.start_values
        if np.linalg.norm(distance / self.start.adaptation.geometry.spread[self.changed]) < 0.2:
            return None
        at = self.transport.prepare(self.start.pilot[:1])
        for each in sorted(np.r_[part, 0.13:0.9:0.1], key=lambda other: abs(other - part)):
            values = self.start_values + each * distance
            if self.posterior.log_density(self.transport.apply(at, values)[0])[0] > -np.inf:
                return values
        return None

    def _linear_transport(self, pilot: np.ndarray) -> Transport:
        """The map before fitting. It leaves alone values that it would push out of their slab."""
        posterior, geometry = self.posterior, self.start.adaptation.geometry
        following = np.ones(posterior.values, bool)
        following[[*self.changed, *self.start.frozen, *self.end.frozen]] = False
        while True:
            transport = Transport(posterior, geometry, self.changed, following, pilot)
            if not np.isfinite(geometry.breaks[following]).any():
                return transport
            at, margin = transport.prepare(pilot[:PILOT]), 0.3 * geometry.spread
            ends = np.array([at.points, transport.apply(at, self.end_values)[0]])
            ends = ends[..., : posterior.values]
            low, high = ends.min(axis=0) - margin, ends.max(axis=0) + margin
            crossed = (low[..., None] < geometry.breaks) & (geometry.breaks < high[..., None])
            near = (crossed.any(axis=2) & at.active[:, : posterior.values]).any(axis=0)
            if not near.any():
                return transport
            following = following & ~near

    def _try_map(self, at: PreparedPoints, log_density: np.ndarray) -> tuple[np.ndarray, float]:
        """The moved points, and a robust variance of their log ratios."""
        moved, log_ratios = self._forward(at, log_density)
        finite = log_ratios[log_ratios > -np.inf]
        if len(finite) <= len(log_ratios) / 2:
            return moved, np.inf
        # Winsorized: a bridge gives very low ratios no weight. 1.3 roughly makes up for the cut.
        return moved, float(1.3 * np.maximum(finite, np.quantile(finite, 0.2)).var())

    def _forward(self, at: PreparedPoints, log_density: np.ndarray) -> tuple[np.ndarray, ...]:
        """Draws of the start moved to the end, and the log Hastings ratio of each move."""
        moved, log_jacobian = self.transport.apply(at, self.end_values)
        log_reverse = self.conditional.log_density(at) if self.conditional else 0.0
        return moved, _log_density_in(self.end, moved) - log_density + log_jacobian + log_reverse

    def _backward(self, at: PreparedPoints, log_density: np.ndarray) -> tuple[np.ndarray, ...]:
        """The reverse of `_forward`, which draws the values that are free at the start."""
        transport, log_proposal = self.transport, np.zeros(len(log_density))
        moved, log_jacobian = transport.apply(at, self.start_values, inverse=True)
        if self.conditional:
            values, log_proposal = self.conditional.draw(
                transport.prepare(moved, at), self.work.rng
            )
            moved, log_jacobian = transport.apply(at, values, inverse=True)
        return moved, _log_density_in(self.start, moved) - log_density + log_jacobian - log_proposal

    def _in_batches(
        self, chain: ConstrainedChain, move: Callable[..., tuple], first: int, last: int
    ) -> np.ndarray:
        """The log ratios of a move from some of a chain's draws, within the limit on memory."""
        batch, log_ratios = int(np.clip(MOST_NUMBERS // self.posterior.values**2, 32, 1024)), []
        for begin in range(first, last, batch):
            points, log_density = chain.bridge_draws(begin, min(begin + batch, last))
            self.work.spend(EVALUATION_COST * len(points))
            log_ratios.append(move(self.transport.prepare(points), log_density)[1])
        return np.concatenate(log_ratios)


def _log_density_in(chain: ConstrainedChain, points: np.ndarray) -> np.ndarray:
    """The log density of the posterior under a chain's constraint."""
    inside = holds(chain.posterior.states(points), chain.constraint)
    return np.where(inside, chain.posterior.log_density(points), -np.inf)
