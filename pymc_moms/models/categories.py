"""The categorical family's coefficients, under priors that treat the response's levels alike.

Each level but the first has a predictor: its log odds against the first. If the levels have
independent values of variance 1/2, any two differ with variance 1, and the differences from any one
level have covariance (I + 11') / 2. So it does not matter which level is first.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from pymc.distributions.shape_utils import change_dist_size

from pymc_moms.formula.design import Design
from pymc_moms.formula.groupings import RandomTerm
from pymc_moms.models.random_effects import add_random_contrasts
from pymc_moms.priors.g_prior import GPrior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.symbolic import Tensor
from pymc_moms.space.design_matrix import compress, standardize

CONTRAST = "response_contrast"
"""The dimension of the levels after the first."""
INTERCEPT_SD = 2.5


def contrast_factor(count: int) -> np.ndarray:
    """Turns so many standard Normals into differences from the first level."""
    return np.linalg.cholesky(0.5 * (np.eye(count) + 1))


def coords(design: Design, levels: list[str], own_slab: bool) -> dict[str, list[str]]:
    shown = levels if own_slab else [f"{level} vs {levels[0]}" for level in levels[1:]]
    terms = [f"{label} ({each})" for label in design.labels for each in shown]
    plain = len(shown) == 1
    return {"term": design.labels if plain else terms, CONTRAST: levels[1:]}


def add_random_effects(term: RandomTerm, sd_prior: Any) -> Tensor:
    count = len(pm.modelcontext(None).coords[CONTRAST])
    return add_random_contrasts(term, sd_prior, contrast_factor(count), CONTRAST)


def add_intercepts(prior: Any) -> Tensor:
    model = pm.modelcontext(None)
    count = len(model.coords[CONTRAST])
    if prior is None:
        return (
            INTERCEPT_SD * contrast_factor(count) @ pm.Normal("intercept_standardized", shape=count)
        )
    own = change_dist_size(prior, (count + 1,))
    own = model.register_rv(own, "intercept_centred", dims="response_level")
    return own[1:] - own[0]


def add_slopes(design: Design, slab: Any, width: float, inclusion: Any, **space: Any) -> Tensor:
    """Declare ``beta``, and return the slopes by column and contrast."""
    model, columns = pm.modelcontext(None), len(design.labels)
    count = len(model.coords[CONTRAST])
    space["groups"] = [name for name in design.groups for _ in range(count + (slab is not None))]
    if slab is None:
        stacked = pd.DataFrame(_stacked(design, count), columns=model.coords["term"])
        g = len(design.matrix) * width**2
        return GPrior("beta", stacked, 1.0, g, inclusion, **space).reshape((columns, count))
    if getattr(slab, "ndim", 0):
        raise ValueError(
            "The categorical family takes one `slab` for all columns, with numbers as its "
            "parameters. Rescale the predictors to give them other widths."
        )
    # Independent slabs on the differences would single out the first level, so it gets one too.
    beta = SpikeSlab("beta", slab, inclusion, **space).reshape((columns, count + 1))
    model.add_coord("beta_column", design.labels)
    return pm.Deterministic(
        "beta_contrast", beta[:, 1:] - beta[:, :1], dims=("beta_column", CONTRAST)
    )


def _stacked(design: Design, count: int) -> np.ndarray:
    """A few centred rows whose cross-products are X'X ⊗ the contrasts' precision."""
    scaled = standardize([design.matrix], design.labels)
    short = (compress(scaled.columns) * scaled.length[:, None]).T
    if len(short) < len(design.matrix):
        short = scipy.linalg.helmert(len(short) + 2)[: len(short)].T @ short
    return np.kron(short, np.linalg.inv(contrast_factor(count)))
