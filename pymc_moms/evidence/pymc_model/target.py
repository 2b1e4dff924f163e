"""The target posterior: its log density at any points, and a sampler that can be constrained.

A *point* is a flat vector: the selectable values, the other continuous unknowns, the integers
that are not summed out, and then the variables that only PyMC's own steps can move. The *state* of
a choice is 1 or 0 for a term. For an element of a `Subspaces` variable it is the number of its
cell, which is a point or an interval.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Point
from pymc_moms.mcmc import sampler
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.cells import find_cells
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes import mode_mixture
from pymc_moms.mcmc.state.mixture import Mixture
from pymc_moms.mcmc.state.target import OUTPUT, Gradients, call
from pymc_moms.numerics import submatrices
from pymc_moms.numerics.jit import entry, inline

Constraint = dict[int, int]
"""The state of each of some choices. It is an `Event` that names cells in place of subspaces."""
Inputs = tuple[np.ndarray, np.ndarray]
"""A chain's `Target.trial` and `Integers.values`."""


class TargetPosterior:
    """A compiled model, with the layout of its points.

    `steps` are PyMC's, for the variables that the chain cannot move.

    Attributes
    ----------
    terms, values, size
        The number of terms, of selectable values, and of all the unknowns that the chain moves.
    spans
        Where each value variable lies in a point, the held ones too.
    positions, cells
        By choice: where its values lie in a point, and the cells of an element.
    fixed
        The terms that the prior holds in or out.
    immovable
        By position, whether the normalizer of the prior over models depends on it. `log_density`
        lacks that normalizer, so no transport map may move these.
    """

    def __init__(self, chain: Chain, start: Point, steps: Sequence[Any] = ()) -> None:
        self.density: Density = chain.density
        self.start, self.steps = start, steps
        self._this_thread = threading.local()
        self._this_thread.chain = chain
        self.values, self.size = chain.values, len(chain.target.point)
        self.spans = dict(zip(self.density.variables, chain.spans))
        ends = np.cumsum([self.size, *(buffer.size for buffer in chain.held.values())]).tolist()
        self.spans |= zip(chain.held, map(slice, ends, ends[1:]))
        self.spaces = self.density.spaces
        self._edges = np.cumsum([0, *(len(space.names) for space in self.spaces)])
        self.terms = int(self._edges[-1])
        self.positions: list[np.ndarray] = []
        self.ancestors: list[list[int]] = []
        self.descendants: list[list[int]] = []
        for space, span, edge in zip(self.spaces, chain.spans, self._edges.tolist()):
            by_term = np.argsort(space.term, kind="stable") + span.start
            self.positions += np.split(by_term, np.cumsum(space.width)[:-1])
            self.ancestors += [[edge + t for t in each] for each in space.ancestors]
            self.descendants += [[edge + t for t in each] for each in space.descendants]
        self.positions += [np.array([j]) for j in range(chain.count, chain.values)]
        self._first = np.array([each[0] for each in self.positions[: self.terms]], int)
        self.cells = dict(enumerate(find_cells(chain), self.terms))

        log_odds = np.concatenate([np.zeros(0), *(space.log_odds for space in self.spaces)])
        self.fixed = {t: int(log_odds[t] > 0) for t in np.flatnonzero(np.isinf(log_odds)).tolist()}
        self._free, self._declared_log_odds = np.isfinite(log_odds), log_odds
        self._known_determinants: dict[bytes, float] = {}
        self.immovable = np.zeros(self.size, bool)
        for variable in set(ancestors([self.density.remainder])) & set(chain.positions):
            self.immovable[chain.positions[variable].ravel()] = True
        self.immovable[: self.values] = False

    @property
    def chain(self) -> Chain:
        """The calling thread's own buffers and compiled functions."""
        if not hasattr(self._this_thread, "chain"):
            self._this_thread.chain = Chain(self.density, self.start)
        return self._this_thread.chain

    @property
    def has_gradient(self) -> bool:
        return self.density.prior_gradient is not None

    @property
    def discrete(self) -> np.ndarray:
        """The positions of the integers in a point."""
        return self.size + np.arange(len(self.chain.integers.values))

    @property
    def limits_size(self) -> bool:
        """Whether a model can be too full for a term to enter."""
        full = (s.max_columns < len(s.term) or s.size_weight[-1] == -np.inf for s in self.spaces)
        return any(full) or any(space.excludes for space in self.spaces)

    def states(self, points: np.ndarray) -> np.ndarray:
        """The state of every choice at each point; −1 for an element that is in no known cell."""
        states = np.full((len(points), len(self.positions)), -1, np.int16)
        states[:, : self.terms] = points[:, self._first] != 0
        for choice, cells in self.cells.items():
            values = points[:, self.positions[choice][0]]
            for k, cell in enumerate(cells):
                states[(cell.lower <= values) & (values <= cell.upper), choice] = k
        return states

    def with_heredity(self, constraint: Constraint, given: Constraint) -> Constraint | None:
        """A constraint with all that heredity implies; None if it contradicts itself or `given`."""
        whole = dict(constraint)
        for term, state in constraint.items():
            if term < self.terms:
                for other in (self.ancestors if state else self.descendants)[term]:
                    if whole.setdefault(other, state) != state:
                        return None
        return whole if all(given.get(c, state) == state for c, state in whole.items()) else None

    def restrict_mixture(self, mixture: Mixture | None, constraint: Constraint) -> Mixture | None:
        """The components of a mixture that keep to a constraint, if there are any."""
        if mixture is None:
            return None
        kept = np.ones(len(mixture.bounds), bool)
        for choice, state in constraint.items():
            for i in np.flatnonzero(mixture.positions == self.positions[choice][0]):
                lower, upper = mixture.bounds[:, :, i].T
                if choice < self.terms:
                    kept &= (lower < upper) == state
                else:
                    cell = self.cells[choice][state]
                    kept &= (lower == cell.lower) & (upper == cell.upper)
        return mode_mixture.restrict(mixture, kept)

    def log_prior(self, included: np.ndarray) -> np.ndarray:
        """The unnormalized log prior of models, which is minus infinity for those ruled out."""
        parts = zip(self.spaces, self._edges, self._edges[1:])
        start = np.zeros(len(included))
        return sum((space.log_weight(included[:, a:b]) for space, a, b in parts), start)

    def batches(self, points: np.ndarray) -> Iterator[slice]:
        """Rows that compiled code can take at once. Other steps' variables are set for each."""
        chain, by_row = self.chain, len(self.density.held) > len(self.density.blocks)
        for row in range(len(points)) if by_row else ():
            chain.put(points[row])
            yield slice(row, row + 1)
        if not by_row:
            yield slice(None)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log posterior density, up to a function of the `immovable` and held variables."""
        chain, included = self.chain, points[:, self._first] != 0
        total, log_odds = self.log_prior(included), np.zeros(included.shape)
        total[~np.isfinite(points).all(axis=1)] = -np.inf
        target, points = chain.target, np.ascontiguousarray(points)
        functions = target.slab_function, target.rest_function
        buffers = target.slabs, target.evaluated, chain.selection.log_odds
        inputs = target.trial, chain.integers.values
        for rows in self.batches(points):
            _add_log_densities(
                points[rows], inputs, functions, buffers, total[rows], log_odds[rows]
            )
        if self.density.obstacles:
            chain.raise_pending()
        # Where the inclusion probability is itself unknown, each point has its own prior odds.
        free = self._free
        change = np.where(included[:, free], log_odds[:, free] - self._declared_log_odds[free], 0.0)
        total += change.sum(axis=1) + self._half_log_determinants(points)
        return np.where(total < np.inf, total, -np.inf)

    def _half_log_determinants(self, points: np.ndarray) -> np.ndarray:
        """The term ½ log det XᵀX of a g-prior, over the columns that each point includes."""
        gram, halves = self.chain.target.gram.matrix, np.zeros(len(points))
        if 0 < len(gram) <= submatrices.WIDEST:
            models, number = submatrices.distinct_rows(points[:, : len(gram)] != 0)
            signs, log_determinants = np.linalg.slogdet(submatrices.padded(gram, models))
            return np.where(signs > 0, 0.5 * log_determinants, -np.inf)[number]
        known = self._known_determinants
        for members, rows in by_pattern(points[:, : len(gram)] != 0) if len(gram) else ():
            if (half := known.get(key := members.tobytes())) is None:
                sign, log_determinant = np.linalg.slogdet(gram[members[:, None], members])
                half = 0.5 * log_determinant if sign > 0 else -np.inf
                known.update({key: half} if len(known) < 10_000 else {})
            halves[rows] = half
        return halves

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log densities up to a constant of each model, and their gradients."""
        chain, points = self.chain, np.ascontiguousarray(points)
        assert chain.exact_gradient is not None
        functions = chain.state.gradients._replace(rest_function=chain.exact_gradient.table)
        found = np.empty((len(points), self.size + 1))
        inputs = chain.target.trial, chain.integers.values
        for rows in self.batches(points):
            _gradients(points[rows], inputs, functions, found[rows])
        chain.raise_pending()
        return found[:, -1], found[:, :-1]

    def draw(self, warmup: Warmup, draws: int, rng: np.random.Generator) -> sampler.Draws:
        """Run this thread's chain on from its present point."""
        chain = self.chain
        if not self.steps:
            return sampler.draw(chain, warmup, draws, rng)
        points, statistics = [], []
        for _ in range(draws):
            statistics.append(sampler.draw(chain, warmup, 1, rng)[1][0])
            self.step_held_variables(rng)
            points.append(chain.whole_point())
        return np.array(points), np.array(statistics)

    def step_held_variables(self, rng: np.random.Generator) -> None:
        """Update the variables that the chain cannot move, by PyMC's steps."""
        chain = self.chain
        held = {
            variable.name: buffer.astype(variable.dtype) for variable, buffer in chain.held.items()
        }
        point = chain.store(self.start | held, rng)
        for step in self.steps:
            point = step.step(point)[0]
        for variable, buffer in chain.held.items():
            buffer[...] = point[variable.name]
        chain.begin()


@inline
def load(inputs: Inputs, point: np.ndarray) -> None:
    """Put a point where the model's functions read it."""
    trial, integers = inputs
    for i in range(len(trial)):
        trial[i] = point[i]
    for i in range(len(integers)):
        integers[i] = point[len(trial) + i]


@entry
def _add_log_densities(
    points: np.ndarray,
    inputs: Inputs,
    functions: tuple[np.ndarray, np.ndarray],
    buffers: tuple[np.ndarray, ...],
    total: np.ndarray,
    log_odds: np.ndarray,
) -> None:
    """Add the slabs and the rest of the model to each finite `total`, and note the prior log odds.

    The loop is compiled because on a small model Python's share of a call is most of its cost.
    """
    slabs, known, present_odds = buffers
    for row in range(len(points)):
        if total[row] > -math.inf:
            load(inputs, points[row])
            worked = call(functions[0]) and call(functions[1])
            total[row] += known[OUTPUT] if worked else -math.inf
            for i in range(len(slabs)):
                total[row] += slabs[i]
            for i in range(len(present_odds)):
                log_odds[row, i] = present_odds[i]


@entry
def _gradients(points: np.ndarray, inputs: Inputs, functions: Gradients, out: np.ndarray) -> None:
    """Fill each row with the gradient, which is 0 where it is not finite, and the log density."""
    results = functions.results
    for row in range(len(points)):
        load(inputs, points[row])
        worked = call(functions.rest_function) and call(functions.prior_function)
        for i in range(len(inputs[0])):
            slope = results[0, i] + results[1, i]
            out[row, i] = slope if math.isfinite(slope) else 0.0
        out[row, -1] = results[0, -1] + results[1, -1] if worked else -math.inf


def by_pattern(flags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each distinct row of flags: the columns that are set, and the rows that are like it."""
    packed = np.packbits(flags, axis=1)
    order = np.lexsort(packed.T)
    starts = np.flatnonzero((packed[order[1:]] != packed[order[:-1]]).any(axis=1)) + 1
    edges = [0, *starts.tolist(), len(order)]
    return [(flags[order[a]].nonzero()[0], order[a:b]) for a, b in zip(edges, edges[1:])]
