"""Hierarchical levels: effects whose prior has an unknown location or scale.

Interweaving, the jump of a selectable SD and the mass matrix all need to know which effects belong
to which hyperparameter. `backend.analysis.hierarchy` finds that in the model's graph.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_moms.mcmc.state.selection import number_terms, pack

if TYPE_CHECKING:  # The moves import this file, and must not bring PyMC with it.
    from pymc_moms.backend.density import Density
    from pymc_moms.priors.graphs import Tensor

LARGEST_HYPERPARAMETER = 12
"""A longer variable, such as a horseshoe's local scales, is left to NUTS."""
MOST_SDS = 100
"""The same limit for selectable SDs, and for the correlations of non-centred effects."""
LARGEST_LOCATION = 3
"""The limit for a variable on which the effects' location depends."""


class Hierarchy(NamedTuple):
    """All levels' effects and hyperparameters. An *entry* numbers one effect among them all."""

    function: np.ndarray
    """Computes the first two rows of `location_scale` at the trial point."""
    location_scale: np.ndarray
    """By entry: location, scale, and room for a copy of both. In ``sd * z``, z has scale 1/sd."""
    precisions: np.ndarray
    """The levels' precision matrices, flat, which `function` computes too."""
    effects: np.ndarray
    """The position in a point of each entry."""
    parameters: np.ndarray
    """The positions of the hyperparameters."""
    members: np.ndarray
    """By hyperparameter, packed: the entries whose location or scale depends on it."""
    selectable: np.ndarray
    """A row for each selectable SD of non-centred effects: its hyperparameter, and its term."""
    followers: np.ndarray
    fits: np.ndarray
    """With `followers`, work space for `moves.scale_jump`."""


class Layer(NamedTuple):
    """One level: its entries in `Hierarchy`, and the positions of its scale's hyperparameters."""

    entries: slice
    scales: np.ndarray
    centred: bool
    holdable: bool
    """Whether NUTS may hold its scale still, since interweaving updates all that it depends on."""
    selectable: bool
    """Whether the effects are selectable values, so that the level is their slab."""
    bounds: np.ndarray
    """The positions of the hyperparameters that move the ends of a slab, if NUTS may hold them."""
    switched: bool
    """Whether selectable SDs multiply the effects, and `scales` has all that they depend on."""


class Levels:
    """A model's levels, bound to one chain: the `hierarchy` for kernels, and the `layers`."""

    def __init__(
        self,
        density: "Density",
        buffers: dict["Tensor", np.ndarray],
        positions: dict["Tensor", np.ndarray],
        values: int,
    ) -> None:
        edges = np.cumsum([0, *(positions[each.effects].size for each in density.levels)])
        spans = [slice(a, b) for a, b in zip(edges, edges[1:])]
        table, compiled = np.zeros((4, edges[-1])), density.location_scale
        outputs = [table[row, span] for span in spans for row in range(2)]
        # For each pair of correlated effects: their entries, and their place in `precisions`.
        pairs, size = [np.zeros((3, 0), np.int64)], 0
        for level, span in zip(density.levels, spans):
            if level.precision is not None:
                width = positions[level.effects].shape[-1]
                rows, (a, b) = np.r_[span].reshape(-1, width), np.indices((width, width))
                places = np.broadcast_to(size + width * a + b, rows[:, a].shape)
                pairs.append(np.array([rows[:, a], rows[:, b], places]).reshape(3, -1))
                size += width**2
        self.pairs, precisions = np.hstack(pairs), np.zeros(size)
        outputs += [precisions[each[2, 0] : each[2, -1] + 1] for each in pairs[1:]]
        self.function = compiled.bind(buffers, outputs) if compiled else None

        def flat(variables: list["Tensor"], most: float = np.inf) -> np.ndarray:
            found = [positions[v].ravel() for v in variables if positions[v].size <= most]
            return np.concatenate([np.zeros(0, np.int64), *found])

        self.sources: tuple = (None,) * 3
        """The proposals that `Warmup.equip` gave this chain last."""
        self.layers: list[Layer] = []
        # By position of a hyperparameter, the levels that depend on it.
        followers: dict[int, list[int]] = {}
        for k, (level, span) in enumerate(zip(density.levels, spans)):
            of_location, of_scale = density.parents[k]
            switched = self._is_switched(density, k) and len(flat(of_scale)) <= MOST_SDS
            many = switched or level.precision is not None
            scales = flat(of_scale, MOST_SDS if many else LARGEST_HYPERPARAMETER)
            locations = flat(of_location, LARGEST_LOCATION)
            holdable = len(scales) == len(flat(of_scale)) and bool((scales >= values).all())
            bounds = np.union1d(scales, locations)
            held = holdable and len(locations) == len(flat(of_location)) and any(level.ends)
            bounds = bounds if held and (bounds >= values).all() else bounds[:0]
            scales = scales[(scales < density.count) | (scales >= values)]
            locations = locations[locations >= values]
            of_slab = bool((positions[level.effects] < values).any())
            self.layers.append(
                Layer(span, scales, level.centred, holdable, of_slab, bounds, switched)
            )
            for position in {*scales, *locations}:
                followers.setdefault(int(position), []).append(k)

        members = []
        for _, own in sorted(followers.items()):
            # Levels can follow together only if none is standardized by another's effects.
            effects = {density.levels[k].effects for k in own}
            free = [k for k in own if all(map(effects.isdisjoint, density.parents[k]))]
            members.append([entry for k in free for entry in range(edges[k], edges[k + 1])])
        term = number_terms(density.spaces)
        non_centred = [not lv.centred and lv.effects in density.locations for lv in density.levels]
        selectable = [
            (parameter, term[j])
            for parameter, j in enumerate(sorted(followers))
            if j < density.count
            and np.count_nonzero(term == term[j]) == 1
            and all(non_centred[k] for k in followers[j])
        ]
        self.hierarchy = Hierarchy(
            self.function.table if self.function else np.zeros(0, np.int64),
            table,
            precisions,
            flat([each.effects for each in density.levels]),
            np.array(sorted(followers), np.int64),
            pack(members),
            np.array(selectable, np.int64).reshape(-1, 2),
            followers=np.zeros(edges[-1], np.int64),
            fits=np.zeros((4, edges[-1])),
        )

    @staticmethod
    def _is_switched(density: "Density", k: int) -> bool:
        level, parents = density.levels[k], density.parents[k][1]
        priors = [each.prior for each in density.selected if each.value in parents]
        non_centred = not level.centred and level.effects in density.locations
        return non_centred and bool(priors) and all(each.space for each in priors)
