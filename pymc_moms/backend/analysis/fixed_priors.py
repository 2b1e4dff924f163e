"""Reading a graph: the priors with known parameters, which alone can conflict with the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.analysis.concavity import slabs_of
from pymc_moms.backend.density import Density
from pymc_moms.backend.dims import plain_value
from pymc_moms.priors.unimodal import is_vouched_for


class FixedPriors(NamedTuple):
    slabs: list[int]
    """Numbers in `Density.selected`."""
    locations: Callable[..., list[np.ndarray]]
    """The log densities of the other variables, from a chain's buffers."""


def find_fixed_priors(model: pm.Model, density: Density) -> FixedPriors | None:
    free, effects = set(model.free_RVs), {each.effects for each in density.levels}
    slabs = [
        k
        for k, each in enumerate(density.selected)
        if (own := list(slabs_of(each)))
        and free.isdisjoint(ancestors(own))
        and each.value not in effects
        and not is_vouched_for(each.owned[0])
    ]
    locations = [
        rv
        for rv in model.free_RVs
        if plain_value(model.rvs_to_values[rv]) in set(density.carried) - effects
        and free.isdisjoint(ancestors(rv.owner.inputs))
        and getattr(rv.owner.op, "name", None) != "flat"
        and not is_vouched_for(rv)
    ]
    if not locations:
        return FixedPriors(slabs, lambda *_: []) if slabs else None
    return FixedPriors(slabs, density.interpret([density.priors[v] for v in locations]))
