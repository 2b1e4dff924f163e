"""A model's hierarchical levels in one chain, and which hyperparameters need interweaving."""

from typing import NamedTuple

import numpy as np

from pymc_moms.backend.density import Density
from pymc_moms.mcmc.state.hierarchy import Hierarchy
from pymc_moms.mcmc.state.selection import number_terms, pack
from pymc_moms.priors.symbolic import Tensor

LARGEST_HYPERPARAMETER = 12
"""A longer variable, such as a horseshoe's local scales, is left to the Hamiltonian move."""
LARGEST_LOCATION = 3


class Layer(NamedTuple):
    """One level, by positions in a point."""

    entries: slice
    scales: np.ndarray
    centred: bool
    holdable: bool
    """Whether interweaving can take over all that its scale depends on."""


class Levels:
    def __init__(
        self,
        density: Density,
        buffers: dict[Tensor, np.ndarray],
        positions: dict[Tensor, np.ndarray],
        values: int,
    ) -> None:
        edges = np.cumsum([0, *(positions[each.effects].size for each in density.levels)])
        spans = [slice(a, b) for a, b in zip(edges, edges[1:])]
        standard = np.zeros((4, edges[-1]))
        outputs = [standard[row, span] for span in spans for row in range(2)]
        self.function = density.standard.bind(buffers, outputs) if density.standard else None

        def flat(variables: list[Tensor], most: float = np.inf) -> np.ndarray:
            found = [positions[v].ravel() for v in variables if positions[v].size <= most]
            return np.concatenate([np.zeros(0, np.int64), *found])

        self.layers: list[Layer] = []
        followers: dict[int, list[int]] = {}
        for k, (level, span) in enumerate(zip(density.levels, spans)):
            of_location, of_scale = density.parents[k]
            scales = flat(of_scale, LARGEST_HYPERPARAMETER)
            locations = flat(of_location, LARGEST_LOCATION)
            whole = len(scales) == len(flat(of_scale)) and bool((scales >= values).all())
            scales = scales[(scales < density.count) | (scales >= values)]
            locations = locations[locations >= values]
            self.layers.append(Layer(span, scales, level.centred, whole))
            for position in {*scales, *locations}:
                followers.setdefault(int(position), []).append(k)

        members = []
        for position in sorted(followers):
            # Levels can follow together only if none is standardized by another's effects.
            effects = {density.levels[k].effects for k in followers[position]}
            free = [
                k for k in followers[position] if all(map(effects.isdisjoint, density.parents[k]))
            ]
            members.append([entry for k in free for entry in range(edges[k], edges[k + 1])])
        term = number_terms(density.spaces)
        plain = [not each.centred and each.effects in density.carried for each in density.levels]
        selectable = [
            (parameter, term[j])
            for parameter, j in enumerate(sorted(followers))
            if j < density.count
            and np.count_nonzero(term == term[j]) == 1
            and all(plain[k] for k in followers[j])
        ]
        self.hierarchy = Hierarchy(
            self.function.table if self.function else np.zeros(0, np.int64),
            standard,
            flat([each.effects for each in density.levels]),
            np.array(sorted(followers), np.int64),
            pack(members),
            np.array(selectable, np.int64).reshape(-1, 2),
            followers=np.zeros(edges[-1], np.int64),
            fits=np.zeros((4, edges[-1])),
        )
