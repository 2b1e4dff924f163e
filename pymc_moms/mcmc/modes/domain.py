"""Where the search may go: the models of the variables that it covers, and their priors.

A model is a tuple with a state for each *unit*: for a term, whether it is in, and for an element
of a `Subspaces` variable, the number of its cell.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_moms.mcmc.adaptation import line_search
from pymc_moms.mcmc.adaptation.irregular import FAR
from pymc_moms.mcmc.cells import find_cells
from pymc_moms.mcmc.chain import Chain
from pymc_moms.space.model_space import ModelSpace

FEW = 32
"""So many models are all searched."""
LEVELS = np.linspace(0, 1, 41)

Model = tuple[int, ...]


class Range(NamedTuple):
    """Of one value in one state, or by value in one model."""

    ends: np.ndarray
    quantiles: np.ndarray
    """Of the prior on the line, at `LEVELS`."""

    @property
    def scale(self) -> np.ndarray:
        """0 at a point mass."""
        return (self.quantiles[30] - self.quantiles[10]) / 1.35

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles at these levels, by row and value."""
        where, columns = levels * (len(LEVELS) - 1), np.arange(self.quantiles.shape[1])
        below = np.minimum(where.astype(int), len(LEVELS) - 2)
        low, high = self.quantiles[below, columns], self.quantiles[below + 1, columns]
        return low + (where - below) * (high - low)


def to_line(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`state.mixture.to_line`, for arrays."""
    lower, upper = ends
    y = np.where(lower > -np.inf, np.log(x - lower), 0.0)
    y = y - np.where(upper < np.inf, np.log(upper - x), 0.0)
    return np.where(lower == upper, 0.0, np.where(np.isinf(ends).all(axis=0), x, y))


def _range(interval: Any, draws: np.ndarray, value: float) -> Range:
    """Without enough draws inside, a Cauchy around the present value stands in for the prior."""
    lower, upper = ends = np.array(interval, float)
    if lower == upper:
        return Range(ends, np.zeros(len(LEVELS)))
    draws = to_line(draws[(lower < draws) & (draws < upper)], ends)
    if len(np.unique(draws)) < 10:
        middle = to_line(np.array(value), ends) if lower < value < upper else 0.0
        draws = middle + np.tan(np.linspace(-1.5, 1.5, 100))
    quantiles = np.quantile(draws, LEVELS)
    quantiles[[0, -1]] += 0.25 * (quantiles[30] - quantiles[10]) * np.array([-1, 1])
    return Range(ends, quantiles)


class Domain:
    """`draws` has prior draws for each variable that is covered, by its number; perhaps none."""

    def __init__(self, chain: Chain, draws: dict[int, np.ndarray]) -> None:
        point, selected = chain.target.point, chain.density.selected
        pools = {
            j: pool for k in sorted(draws) for j, pool in zip(np.r_[chain.spans[k]], draws[k].T)
        }
        self.positions = np.array(list(pools), np.int64)
        self.states: list[list[int]] = []
        """By unit, those that the prior allows."""
        self._spaces: list[tuple[ModelSpace, slice]] = []
        self._ranges = {j: [_range((-np.inf, np.inf), pool, point[j])] for j, pool in pools.items()}
        self._unit, atoms = dict.fromkeys(pools, -1), {j: [np.nan] for j in pools}
        support = _supports(chain, pools)
        cells = find_cells(chain) if self.positions.max() >= chain.count < chain.values else []
        for k in (k for k in sorted(draws) if k < len(selected)):
            prior, first, own = selected[k].prior, len(self.states), np.r_[chain.spans[k]].tolist()
            if prior.partition:
                points = prior.atoms
                for j in own:
                    ends = [cell[1:] for cell in cells[j - chain.count]]
                    ends = ends or [(-np.inf, np.inf), *zip(points, points)]
                    self._ranges[j] = [_range(each, pools[j], point[j]) for each in ends]
                    self._unit[j], atoms[j] = len(self.states), points or [np.nan]
                    self.states.append(list(range(len(ends))))
                continue
            space = chain.density.spaces[k]
            self.states += [[0, 1] if np.isfinite(x) else [int(x > 0)] for x in space.log_odds]
            self._spaces.append((space, slice(first, len(self.states))))
            for j, term in zip(own, space.term):
                self._ranges[j] = [_range(e, pools[j], point[j]) for e in ((0, 0), support[:, j])]
                self._unit[j], atoms[j] = first + term, [0.0]
        self.atoms = np.array(
            list(itertools.zip_longest(*atoms.values(), fillvalue=np.nan))
        ).T.copy()
        self.has_subspaces = len(self.states) > sum(len(space.names) for space, _ in self._spaces)
        self.range = functools.cache(self._range_of)

    def _range_of(self, model: Model) -> Range:
        states = (*model, 0)
        each = [ranges[states[self._unit[j]]] for j, ranges in self._ranges.items()]
        return Range(*(np.array(part, float).T.copy() for part in zip(*each)))

    def allows(self, model: Model) -> bool:
        return all(
            space.log_weight(np.array(model[units])) > -np.inf for space, units in self._spaces
        )

    @functools.cached_property
    def few(self) -> list[Model]:
        """All the models, if they are few."""
        if math.prod(map(len, self.states)) > 8 * FEW:
            return []
        models = list(filter(self.allows, itertools.product(*self.states)))
        return models if len(models) <= FEW else []

    def draw(self, share: float, rng: np.random.Generator) -> Model:
        """A model with about this share of the terms, as far as they fit."""
        model = np.array([rng.choice(each) for each in self.states], int)
        for space, units in self._spaces:
            included = space.always
            for term in rng.permutation(np.flatnonzero(space.free)):
                more = included.copy()
                more[[term, *space.ancestors[term]]] = True
                if rng.random() < share and space.log_weight(more) > -np.inf:
                    included = more
            model[units] = included
        return tuple(model.tolist())

    def without_weak(self, model: Model, weak: np.ndarray) -> Model:
        """Less each term whose values are all `weak`, as far as the prior allows."""
        units = np.array(list(self._unit.values()))
        for _, own in self._spaces:
            for unit in reversed(range(own.start, own.stop)):
                smaller = (*model[:unit], 0, *model[unit + 1 :])
                if 0 in self.states[unit] and weak[units == unit].all() and self.allows(smaller):
                    model = smaller
        return model

    def neighbours(self, model: Model) -> Iterator[Model]:
        """Those that differ in one unit, and in what heredity then demands."""
        for unit, states in enumerate(self.states):
            for state in set(states) - {model[unit]}:
                other = np.array(model)
                other[unit] = state
                for space, units in self._spaces:
                    if units.start <= unit < units.stop and space.requires:
                        term = unit - units.start
                        heirs = [t for t, older in enumerate(space.ancestors) if term in older]
                        other[units][space.ancestors[term] if state else heirs] = state
                if self.allows(found := tuple(other.tolist())):
                    yield found


def _supports(chain: Chain, pools: dict[int, np.ndarray]) -> np.ndarray:
    """The ends of each slab, gaps aside. One that moves with another variable is no end."""
    typical, ends = chain.typical(), np.zeros((2, chain.values))
    for side, extreme in enumerate((np.nanmin, np.nanmax)):
        outer = typical.copy()
        for j in (j for j in pools if j < chain.count):
            outer[j] = extreme([*pools[j], typical[j]])
        fixed = chain.slabs_at(outer) > -np.inf
        found = line_search.find_support(chain, np.where(fixed, outer, typical))[side]
        ends[side] = np.where(fixed & (np.abs(found) < FAR), found, (2 * side - 1) * np.inf)
    return ends
