"""Draws from a model's prior as a chain's points, with every term in. They serve only as starts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_moms.backend.density import Density
from pymc_moms.backend.dims import plain_value
from pymc_moms.backend.variables import Selected
from pymc_moms.priors.g_prior import ZellnerPrior
from pymc_moms.priors.subspaces import SubspacesPrior
from pymc_moms.priors.symbolic import Tensor, interpret, with_observations, without_dims

DRAWS = 100


def draw_priors(model: pm.Model, density: Density, wanted: list[int]) -> dict[int, np.ndarray]:
    """For these of `density.variables`, draws by row, unless PyMC cannot draw from the prior.

    They are the same for every fit of a model. A `Subspaces` variable gets rows from each region.
    """
    rvs = {plain_value(model.rvs_to_values[rv]): rv for rv in model.free_RVs}

    def draw(chosen: list[int]) -> dict[int, np.ndarray]:
        graphs = [
            _off_the_points(density.selected[k])
            if k < len(density.selected)
            else _transformed(model, rvs[density.variables[k]])
            for k in chosen
        ]
        function = _sampler(model, graphs)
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
    """Of a discrete variable, by row; none if PyMC cannot draw from its prior."""
    try:
        function = _sampler(model, [_transformed(model, rv)])
        return np.concatenate([function()[0] for _ in range(DRAWS)])
    except Exception:
        return np.zeros((0, 0), int)


def _transformed(model: pm.Model, rv: Tensor) -> Tensor:
    transform = model.rvs_to_transforms[rv]
    value: Any = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return getattr(value, "values", value).reshape((1, -1))


def _off_the_points(each: Selected) -> Tensor:
    if isinstance(each.prior, SubspacesPrior):
        regions = each.parameters or [each.variable]
        return pt.stack([region.ravel() for region in regions])
    if isinstance(each.prior, ZellnerPrior):
        columns, sigma, g, _ = each.parameters
        sd = pt.sqrt(g) * sigma / pt.sqrt((columns**2).sum(axis=1))
        return (sd * pm.Normal.dist(shape=each.prior.shape))[None]
    return each.parameters[0].reshape((1, -1))


def _sampler(model: pm.Model, graphs: list[Tensor]) -> Callable[[], list[np.ndarray]]:
    """An improper prior is drawn as a Cauchy."""
    stand_ins = {}
    for rv in model.free_RVs:
        if (name := getattr(rv.owner.op, "name", None)) in ("flat", "half_flat"):
            cauchy = pm.Cauchy.dist(0, 1, size=rv.owner.op.size_param(rv.owner))
            stand_ins[rv] = cauchy if name == "flat" else abs(cauchy)
    graphs = with_observations(graphs, model)
    graphs = graph_replace(graphs, stand_ins, strict=False) if stand_ins else graphs
    return interpret([], [without_dims(each) for each in graphs])
