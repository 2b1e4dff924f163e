"""The curves ``s(x)`` of a regression, each a random effect with one selectable SD."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_moms.common.checks import listing
from pymc_moms.formula.design import Design
from pymc_moms.formula.terms import columns_in
from pymc_moms.models.base_family import Family
from pymc_moms.models.effect_sds import CURVES, Options, Share, add_sds, read_slab
from pymc_moms.models.selected_groups import contrasts_of


def _refuse_imputed(design: Design) -> None:
    """Refuse a curve in a predictor whose missing values are unknowns of the model."""
    for each in design.smooths:
        if names := design.gaps.keys() & columns_in([each.variable], design.table.columns):
            raise ValueError(
                f"{each.name} cannot be used with the missing values of {listing(sorted(names))}: "
                'a spline cannot be applied to an imputed number. Pass missing="drop", or write '
                f"poly({each.variable.source}, 3)."
            )


def add_curves(
    design: Design,
    family: Family,
    priors: Mapping[str, Any],
    spread: float,
    spaces: Mapping[str, Options],
) -> Share:
    """Declare ``curve_sd`` and each ``curve(x)``. `spread` is the response's, as in `typical`."""
    _refuse_imputed(design)
    model, contrasts, predictor = pm.modelcontext(None), contrasts_of(family), 0.0
    slab = read_slab(priors, "curve_sd", pm.HalfCauchy.dist(spread))
    sds = add_sds(CURVES, [each.name for each in design.smooths], slab, spaces[CURVES])
    for j, each in enumerate(design.smooths):
        name, shape = each.draws_name, each.root.shape[1:]
        model.add_coord(knots := f"{name}_knot", each.knots)
        if contrasts is None:
            weights, dims = sds[j] * pm.Normal(f"{name}_raw", shape=shape), [knots]
        else:
            raw = pm.Normal(f"{name}_raw", shape=(*shape, len(contrasts.root)))
            weights, dims = (sds[j] * raw) @ contrasts.root.T, [knots, contrasts.dim]
        pm.Deterministic(name, each.root @ weights, dims=dims)
        predictor += np.ascontiguousarray(each.matrix) @ weights
    return predictor, _describe(design)


def _describe(design: Design) -> dict[str, str]:
    """The fields of the `ModelDescription` of ``curve_sd``."""
    curves = ", ".join(f"{each.name} with {len(each.knots)} knots" for each in design.smooths)
    return {
        "elements": f"Each curve ({curves}) was a natural cubic spline orthogonal to its "
        "predictor's straight line, with a penalty on its second derivative. Its estimate is an "
        "SD: the prior's root mean square distance from that line. The SDs of the included curves"
    }
