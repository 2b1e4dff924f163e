"""The space that the search for modes covers: its variables, their models and their priors.

A model is a tuple with a state for each *unit*: for a term, whether it is in, and for an element of
a partitioned variable, the number of its cell (see `mcmc.cells`).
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

MOST_LISTED = 32
"""With up to this many models, every one is searched."""
QUANTILE_LEVELS = np.linspace(0, 1, 41)

Model = tuple[int, ...]


class PriorRange(NamedTuple):
    """The support and prior quantiles of one value, or of every value in one model."""

    bounds: np.ndarray
    quantiles: np.ndarray
    """At `QUANTILE_LEVELS`, on the unconstrained scale."""

    @property
    def scale(self) -> np.ndarray:
        """A robust prior SD, from the interquartile range. It is 0 at a point mass."""
        return (self.quantiles[30] - self.quantiles[10]) / 1.35

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles at these levels, by row and value."""
        where, columns = levels * (len(QUANTILE_LEVELS) - 1), np.arange(self.quantiles.shape[1])
        below = np.minimum(where.astype(int), len(QUANTILE_LEVELS) - 2)
        low, high = self.quantiles[below, columns], self.quantiles[below + 1, columns]
        return low + (where - below) * (high - low)


def to_line(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Map values within their bounds to the unconstrained scale, as the jumps between modes do."""
    lower, upper = bounds
    y = np.where(lower > -np.inf, np.log(x - lower), 0.0)
    y = y - np.where(upper < np.inf, np.log(upper - x), 0.0)
    return np.where(lower == upper, 0.0, np.where(np.isinf(bounds).all(axis=0), x, y))


def _prior_range(interval: Any, draws: np.ndarray, value: float) -> PriorRange:
    """The range of the draws in an interval; if too few, of a Cauchy around the present value."""
    lower, upper = bounds = np.array(interval, float)
    if lower == upper:
        return PriorRange(bounds, np.zeros(len(QUANTILE_LEVELS)))
    draws = to_line(draws[(lower < draws) & (draws < upper)], bounds)
    if len(np.unique(draws)) < 10:
        middle = to_line(np.array(value), bounds) if lower < value < upper else 0.0
        draws = middle + np.tan(np.linspace(-1.5, 1.5, 100))
    quantiles = np.quantile(draws, QUANTILE_LEVELS)
    quantiles[[0, -1]] += 0.25 * (quantiles[30] - quantiles[10]) * np.array([-1, 1])
    return PriorRange(bounds, quantiles)


class Domain:
    """The positions of a chain's point that are searched, and the models that they can form.

    `draws` has prior draws, perhaps none, under the number of each variable that is searched.
    """

    def __init__(self, chain: Chain, draws: dict[int, np.ndarray]) -> None:
        point, selected = chain.target.point, chain.density.selected
        sample: dict[int, np.ndarray] = {}
        for k in sorted(draws):
            sample |= zip(np.r_[chain.spans[k]], draws[k].T)
        self.positions = np.array(list(sample), np.int64)
        self.states: list[list[int]] = []
        """For each unit, the states that the prior allows."""
        self._spaces: list[tuple[ModelSpace, slice]] = []
        self._ranges = {j: [_prior_range((-np.inf, np.inf), sample[j], point[j])] for j in sample}
        self._unit, atoms = dict.fromkeys(sample, -1), {j: [np.nan] for j in sample}
        support = _supports(chain, sample)
        cells = find_cells(chain) if self.positions.max() >= chain.count < chain.values else []
        for k in (k for k in sorted(draws) if k < len(selected)):
            prior, first, own = selected[k].prior, len(self.states), np.r_[chain.spans[k]].tolist()
            if prior.partition:
                for j in own:
                    bounds = [cell[1:] for cell in cells[j - chain.count]]
                    bounds = bounds or [(-np.inf, np.inf), *zip(prior.atoms, prior.atoms)]
                    self._ranges[j] = [_prior_range(each, sample[j], point[j]) for each in bounds]
                    self._unit[j], atoms[j] = len(self.states), prior.atoms or [np.nan]
                    self.states.append(list(range(len(bounds))))
                continue
            space = chain.density.spaces[k]
            self.states += [[0, 1] if np.isfinite(x) else [int(x > 0)] for x in space.log_odds]
            self._spaces.append((space, slice(first, len(self.states))))
            for j, term in zip(own, space.term):
                bounds = [(0, 0), support[:, j]]
                self._ranges[j] = [_prior_range(each, sample[j], point[j]) for each in bounds]
                self._unit[j], atoms[j] = first + term, prior.atoms
        self.atoms = np.array([*itertools.zip_longest(*atoms.values(), fillvalue=np.nan)]).T.copy()
        self.has_partition = len(self.states) > sum(len(space.names) for space, _ in self._spaces)
        self.range = functools.cache(self._range_of)

    def _range_of(self, model: Model) -> PriorRange:
        states = (*model, 0)
        each = [ranges[states[self._unit[j]]] for j, ranges in self._ranges.items()]
        return PriorRange(*(np.array(part, float).T.copy() for part in zip(*each)))

    def allows(self, model: Model) -> bool:
        """Whether the model has prior probability."""
        return all(space.log_weight(np.array(model[own])) > -np.inf for space, own in self._spaces)

    @functools.cached_property
    def all_models(self) -> list[Model]:
        """Every model that the prior allows; or none, if there are too many to search them all."""
        if math.prod(map(len, self.states)) > 8 * MOST_LISTED:
            return []
        models = list(filter(self.allows, itertools.product(*self.states)))
        return models if len(models) <= MOST_LISTED else []

    def draw(self, share: float, rng: np.random.Generator) -> Model:
        """A random model with about this share of the terms, as far as the prior allows."""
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
        """The model without each term whose values are all `weak`, as far as the prior allows."""
        units = np.array(list(self._unit.values()))
        for _, own in self._spaces:
            for unit in reversed(range(own.start, own.stop)):
                smaller = (*model[:unit], 0, *model[unit + 1 :])
                if 0 in self.states[unit] and weak[units == unit].all() and self.allows(smaller):
                    model = smaller
        return model

    def neighbours(self, model: Model) -> Iterator[Model]:
        """The models that differ in one unit, and in what heredity then demands."""
        for unit, states in enumerate(self.states):
            for state in set(states) - {model[unit]}:
                other = np.array(model)
                other[unit] = state
                for space, units in self._spaces:
                    if units.start <= unit < units.stop and space.requires:
                        other[units][space.implied(unit - units.start, bool(state))] = state
                if self.allows(found := tuple(other.tolist())):
                    yield found


def _supports(chain: Chain, sample: dict[int, np.ndarray]) -> np.ndarray:
    """The bounds of each slab's support, ignoring gaps and bounds that depend on a variable."""
    typical, bounds = chain.typical(), np.zeros((2, chain.values))
    for side, extreme in enumerate((np.nanmin, np.nanmax)):
        outer = typical.copy()
        for j in (j for j in sample if j < chain.count):
            outer[j] = extreme([*sample[j], typical[j]])
        fixed = chain.slabs_at(outer) > -np.inf
        found = line_search.find_support(chain, np.where(fixed, outer, typical))[side]
        bounds[side] = np.where(fixed & (np.abs(found) < FAR), found, (2 * side - 1) * np.inf)
    return bounds
