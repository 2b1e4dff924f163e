"""A model as the estimators see it: a density over flat points, and a chain that can be confined.

A *unit* is a term, whose state is 1 if it is in, or an element of a `Subspaces` variable, whose
state is the number of its cell. The terms come first. A point is a chain's point, followed by
the variables that only PyMC's own steps can move.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.evidence.heights import heights
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.cells import find_cells
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes import weights
from pymc_moms.mcmc.moves.integer_jump import leap
from pymc_moms.mcmc.state.mixture import Mixture

States = dict[int, int]
"""The state of each of some units."""


class Landscape:
    """`steps` are PyMC's, for the variables that the chain holds still, and `grids` `leap`'s."""

    def __init__(
        self,
        chain: Chain,
        start: Point,
        steps: Sequence[Any] = (),
        grids: dict[int, np.ndarray] | None = None,
    ) -> None:
        self.density: Density = chain.density
        self.start, self.steps, self._grids = start, steps, grids or {}
        self._chains = {threading.get_ident(): chain}
        self.values, self.size = chain.values, len(chain.target.point)
        self.spaces = self.density.spaces
        self.edges = np.cumsum([0, *(len(space.names) for space in self.spaces)])
        self.terms = int(self.edges[-1])
        self.positions: list[np.ndarray] = []
        self.ancestors: list[list[int]] = []
        for space, span, edge in zip(self.spaces, chain.spans, self.edges.tolist()):
            by_term = np.argsort(space.term, kind="stable") + span.start
            self.positions += np.split(by_term, np.cumsum(space.width)[:-1])
            self.ancestors += [[edge + t for t in each] for each in space.ancestors]
        self.descendants: list[list[int]] = [[] for _ in self.ancestors]
        for term, lineage in enumerate(self.ancestors):
            for ancestor in lineage:
                self.descendants[ancestor].append(term)
        self.positions += [np.array([j]) for j in range(chain.count, chain.values)]
        self._first = np.array([each[0] for each in self.positions[: self.terms]], int)
        self.cells = dict(enumerate(find_cells(chain), self.terms))

        log_odds = np.concatenate([np.zeros(0), *(space.log_odds for space in self.spaces)])
        self.fixed: States = {
            t: int(log_odds[t] > 0) for t in np.flatnonzero(np.isinf(log_odds)).tolist()
        }
        self._volumes: dict[bytes, float] = {}
        self._free, self._declared = np.isfinite(log_odds), log_odds
        # `log_density` lacks the normalizer of the prior over models, so no map may move these.
        self.still = np.zeros(self.size, bool)
        for variable in set(ancestors([self.density.remainder])) & set(chain.positions):
            self.still[chain.positions[variable].ravel()] = True
        self.still[: self.values] = False

    @property
    def chain(self) -> Chain:
        """This thread's own."""
        if (thread := threading.get_ident()) not in self._chains:
            self._chains[thread] = Chain(self.density, self.start)
        return self._chains[thread]

    def release(self) -> None:
        """Free the memory of other threads' chains."""
        self._chains = {threading.get_ident(): self.chain}

    @property
    def has_gradient(self) -> bool:
        return self.density.prior_gradient is not None

    @property
    def limited(self) -> bool:
        """Whether a model can be too full for a term to enter."""
        full = (s.max_columns < len(s.term) or s.size_weight[-1] == -np.inf for s in self.spaces)
        return any(full) or any(space.excludes for space in self.spaces)

    def states(self, points: np.ndarray) -> np.ndarray:
        found = np.full((len(points), len(self.positions)), -1, np.int16)
        found[:, : self.terms] = points[:, self._first] != 0
        for unit, cells in self.cells.items():
            values = points[:, self.positions[unit][0]]
            for k, cell in enumerate(cells):
                found[(cell.lower <= values) & (values <= cell.upper), unit] = k
        return found

    def close(self, event: States) -> States | None:
        """The event with all that heredity implies, or None if it is impossible."""
        closed = dict(event)
        for term, state in event.items():
            if term < self.terms:
                for other in (self.ancestors if state else self.descendants)[term]:
                    if closed.setdefault(other, state) != state:
                        return None
        return closed

    def confine(self, mixture: Mixture | None, event: States) -> Mixture | None:
        """The part of a mixture that keeps to an event, if there is any."""
        if mixture is None:
            return None
        kept = np.ones(len(mixture.bounds), bool)
        for unit, state in event.items():
            for i in np.flatnonzero(mixture.positions == self.positions[unit][0]):
                lower, upper = mixture.bounds[:, :, i].T
                if unit < self.terms:
                    kept &= (lower < upper) == state
                else:
                    cell = self.cells[unit][state]
                    kept &= (lower == cell.lower) & (upper == cell.upper)
        return weights.restrict(mixture, kept)

    def log_prior(self, included: np.ndarray) -> np.ndarray:
        """The declared weight of models, which is minus infinity for those ruled out."""
        parts = zip(self.spaces, self.edges, self.edges[1:])
        start = np.zeros(len(included))
        return sum((space.log_weight(included[:, a:b]) for space, a, b in parts), start)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a function of what `still` marks, and of the held variables."""
        chain, included = self.chain, points[:, self._first] != 0
        found, log_odds = self.log_prior(included), np.zeros(included.shape)
        found[~np.isfinite(points).all(axis=1)] = -np.inf
        target, points = chain.target, np.ascontiguousarray(points)
        functions = target.slab_function, target.rest_function
        buffers = target.trial, target.slabs, target.known, chain.selection.log_odds
        for rows in [slice(i, i + 1) for i in range(len(points))] if chain.held else [slice(None)]:
            chain.put(points[rows][0])
            heights(points[rows], functions, buffers, found[rows], log_odds[rows])
        if self.density.obstacles:
            chain.raise_pending()
        free = self._free
        change = np.where(included[:, free], log_odds[:, free] - self._declared[free], 0.0)
        found += change.sum(axis=1) + self._log_volumes(points)
        return np.where(found < np.inf, found, -np.inf)

    def _log_volumes(self, points: np.ndarray) -> np.ndarray:
        gram, found = self.chain.target.gram.matrix, np.zeros(len(points))
        for members, rows in by_pattern(points[:, : len(gram)] != 0) if len(gram) else ():
            if (volume := self._volumes.get(key := members.tobytes())) is None:
                sign, volume = np.linalg.slogdet(gram[members[:, None], members])
                volume = 0.5 * volume if sign > 0 else -np.inf
                self._volumes.update({key: volume} if len(self._volumes) < 10_000 else {})
            found[rows] = volume
        return found

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log densities up to a constant of each model, and their gradients."""
        chain = self.chain
        found, gradients = np.zeros(len(points)), np.zeros((len(points), self.size))
        for i, point in enumerate(points):
            chain.put(point)
            found[i], gradients[i] = chain.height_and_gradient()
        return found, np.nan_to_num(gradients, posinf=0.0, neginf=0.0)

    def draw(self, warmup: Warmup, draws: int, rng: np.random.Generator) -> sampler.Draws:
        """Go on from the chain's point."""
        chain = self.chain
        if not self.steps:
            return sampler.draw(chain, warmup, draws, rng)
        points, statistics = [], []
        for _ in range(draws):
            statistics.append(sampler.draw(chain, warmup, 1, rng)[1][0])
            self.step_others(rng)
            points.append(chain.whole_point())
        return np.array(points), np.array(statistics)

    def step_others(self, rng: np.random.Generator) -> None:
        chain = self.chain
        held = {variable.name: buffer.copy() for variable, buffer in chain.held.items()}
        point = chain.store(self.start | held, rng)
        for step in self.steps:
            point = step.step(point)[0]
        for variable, buffer in chain.held.items():
            buffer[...] = point[variable.name]
        leap(chain, self._grids, rng)
        chain.begin()


def by_pattern(flags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each distinct row of flags: the columns that are set, and the rows that are like it."""
    packed = np.packbits(flags, axis=1)
    order = np.lexsort(packed.T)
    starts = np.flatnonzero((packed[order[1:]] != packed[order[:-1]]).any(axis=1)) + 1
    edges = [0, *starts.tolist(), len(order)]
    return [(flags[order[a]].nonzero()[0], order[a:b]) for a, b in zip(edges, edges[1:])]


def holds(states: np.ndarray, event: States) -> np.ndarray:
    return (states[:, list(event)] == np.array(list(event.values()), int)).all(axis=1)
