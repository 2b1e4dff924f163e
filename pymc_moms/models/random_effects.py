"""Random intercepts and slopes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.tables.formula import RandomTerm


def variable_name(term: RandomTerm) -> str:
    return f"u_{term.name}".replace("/", "_")


def _is_well_measured(term: RandomTerm, response: np.ndarray) -> bool:
    """Whether the levels' means differ by far more than their noise.

    NUTS then prefers the centred form of the prior. The posterior is the same in either.
    """
    rows = np.bincount(term.codes)
    means = np.bincount(term.codes, response) / rows
    between = rows @ (means - response.mean()) ** 2 / (len(rows) - 1)
    within = np.sum((response - means[term.codes]) ** 2) / max(len(response) - len(rows), 1)
    return bool(len(rows) < len(response) and between > (2.5 + 30 / len(rows)) * within)


def add_random_term(term: RandomTerm, sd_prior: Any, unit: float, response: np.ndarray) -> Any:
    """Declare one grouping's effects, and return their share of the predictor."""
    model, name = pm.modelcontext(None), variable_name(term)
    levels, effects = f"{name}_level", f"{name}_effect"
    model.add_coord(levels, term.levels)
    if len(term.effects) == 1:
        sd = model.register_rv(change_dist_size(sd_prior, ()), f"{name}_sd")
        if term.effects == ["intercept"] and 0.1 < unit < 10 and _is_well_measured(term, response):
            values = pm.Normal(name, 0, sd, dims=levels)
        else:
            values = pm.Deterministic(
                name, sd * pm.Normal(f"{name}_raw", dims=levels), dims=(levels,)
            )
        return (
            values[term.codes]
            if term.effects == ["intercept"]
            else values[term.codes] * term.matrix[:, 0]
        )

    model.add_coord(effects, term.effects)
    factor, correlation, sd = pm.LKJCholeskyCov(
        f"{name}_factor",
        n=len(term.effects),
        eta=2,
        sd_dist=change_dist_size(sd_prior, (len(term.effects),)),
        store_in_trace=False,
    )
    pm.Deterministic(f"{name}_sd", sd, dims=(effects,))
    pm.Deterministic(f"{name}_correlation", correlation)
    raw = pm.Normal(f"{name}_raw", dims=(levels, effects))
    values = pm.Deterministic(name, raw @ factor.T, dims=(levels, effects))
    return pt.sum(values[term.codes] * term.matrix, axis=1)
