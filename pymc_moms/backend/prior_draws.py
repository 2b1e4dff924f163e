"""Draws from a model's prior with every term in, as starting points for the search for modes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_moms.backend.density import Density
from pymc_moms.backend.variables import Selected
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import Tensor

DRAWS = 100


def draw_priors(model: pm.Model, density: Density, wanted: list[int]) -> dict[int, np.ndarray]:
    """Draws, by row, of each of these `density.variables` whose prior PyMC can draw from.

    They are the same for every fit of a model. A selectable variable gets rows from each slab.
    """
    rvs = graphs.free_variables(model)

    def draw(chosen: list[int]) -> dict[int, np.ndarray]:
        rows = [
            _slab_draws(density.selected[k])
            if k < len(density.selected)
            else _transformed(model, rvs[density.variables[k]])
            for k in chosen
        ]
        function = _sampler(model, rows)
        columns = zip(*(function() for _ in range(DRAWS)))
        return {k: np.concatenate(each).astype(float) for k, each in zip(chosen, columns)}

    found: dict[int, np.ndarray] = {}
    for chosen in (wanted, *([k] for k in wanted)):
        try:
            found |= draw(chosen) if chosen[0] not in found else {}
        except Exception:  # A user's own distribution may fail in any way.
            continue
    return found


def draw_integers(model: pm.Model, rv: Tensor) -> np.ndarray:
    """Prior draws of a discrete variable, by row; none if PyMC cannot draw from its prior."""
    try:
        function = _sampler(model, [_transformed(model, rv)])
        return np.concatenate([function()[0] for _ in range(DRAWS)])
    except Exception:
        return np.zeros((0, 0), int)


def _transformed(model: pm.Model, rv: Tensor) -> Tensor:
    """One draw on the sampler's unconstrained scale, as a row."""
    transform = model.rvs_to_transforms[rv]
    value: Any = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return getattr(value, "values", value).reshape((1, -1))


def _slab_draws(each: Selected) -> Tensor:
    """A row from each slab; or from the point masses, if the prior has nothing else."""
    draws = each.prior.draw_slabs(*each.parameters) or [each.variable]
    return pt.stack([draw.ravel() for draw in draws])


def _sampler(model: pm.Model, rows: list[Tensor]) -> Callable[[], list[np.ndarray]]:
    """A function that draws from these graphs, with a Cauchy in place of each improper prior."""
    stand_ins = {}
    for rv in model.free_RVs:
        if (name := getattr(rv.owner.op, "name", None)) in ("flat", "half_flat"):
            cauchy = pm.Cauchy.dist(0, 1, size=rv.owner.op.size_param(rv.owner))
            stand_ins[rv] = cauchy if name == "flat" else abs(cauchy)
    rows = graphs.with_observations(rows, model)
    rows = graph_replace(rows, stand_ins, strict=False) if stand_ins else rows
    return graphs.interpret([], [graphs.without_dims(each) for each in rows])
