"""The priors of Rouder, Morey, Speckman and Province (2012), for any likelihood.

They are those of `linear.anova`. σ is the family's own, or 1 if it has none.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_moms.common.checks import listing
from pymc_moms.fit.record import SelectionRecord
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.design import Design
from pymc_moms.formula.factorial import Effect, Factorial, random_effects
from pymc_moms.models.random_effects import variable_name
from pymc_moms.priors.g_prior import ZellnerPrior
from pymc_moms.priors.inclusion import bind, read_inclusion
from pymc_moms.priors.selectable import declare
from pymc_moms.priors.spike_slab import record_indicators
from pymc_moms.priors.symbolic import Tensor


@dataclass
class AnovaPrior(ZellnerPrior):
    """A g-prior whose columns are block diagonal, with a g for each block."""

    slab: AnovaSlab

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> SelectionRecord:
        return replace(super().record(model, name, *parameters), slab=self.slab)


def _columns(factorial: Factorial, design: Design, sloped: np.ndarray) -> np.ndarray:
    """Vectors whose inner products are the prior precision at g σ² = 1."""
    columns = np.eye(len(sloped))
    if sloped.any():
        fitted, slopes = design.variables, design.matrix[:, sloped]
        sds = fitted.sd(slopes)
        slopes = (slopes - fitted.mean(slopes)) / sds
        slopes *= 1.0 if fitted.trials is None else np.sqrt(fitted.trials)[:, None]
        correlation = slopes.T @ slopes / fitted.observations
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < 1e-10:
            labels = np.array(design.labels)[sloped][np.abs(vectors[:, 0]) > 1e-4]
            raise ValueError(
                f"The covariates {listing(labels)} are linearly dependent. Remove one."
            )
        columns[np.ix_(sloped, sloped)] = sds[:, None] * np.linalg.cholesky(correlation)
    scales = [factorial.scales[each] for each in factorial.fixed]
    return columns / np.repeat(scales, list(map(factorial.width, factorial.fixed)))[:, None]


def add_fixed_terms(
    factorial: Factorial, design: Design, sigma: Any, inclusion: Any, *, dims: str, **options: Any
) -> Tensor:
    """Declare ``beta``, ``beta_g``, and ``effect``: the effect of each level, and each slope."""
    model, shape = pm.modelcontext(None), (len(design.labels),)
    owners = [each for each in factorial.fixed for _ in range(factorial.width(each))]
    sloped = np.array([factorial.kind(each) == "covariates" for each in owners])
    keys = ["(covariates)" if is_slope else each.name for each, is_slope in zip(owners, sloped)]
    model.add_coord("beta_g_term", names := list(dict.fromkeys(keys)))
    g = pm.InverseGamma("beta_g", 0.5, 0.5, dims="beta_g_term")[list(map(names.index, keys))]

    space, given = read_inclusion(inclusion, design.labels, shape, **options)
    over_models, chance = bind(space, shape, given)
    slab = replace(AnovaSlab(**factorial.record()), levels={})
    prior = AnovaPrior(shape, over_models, design.labels, space, None, None, factorial.rows, slab)
    parameters = [_columns(factorial, design, sloped), pt.as_tensor(sigma), g, chance]
    beta = declare("beta", prior, parameters, "ANOVA", dims, None)
    record_indicators("beta", beta, dims)

    labels, matrices = zip(*map(factorial.to_levels, factorial.fixed))
    model.add_coord("effect_level", [label for each in labels for label in each])
    pm.Deterministic("effect", scipy.linalg.block_diag(*matrices) @ beta, dims="effect_level")
    return beta


def add_random_terms(factorial: Factorial, design: Design, sigma: Any) -> Any:
    """Declare every grouping's effects, and return their share of the predictor."""
    model, predictor = pm.modelcontext(None), 0.0
    for grouping, term in zip(design.groupings, design.random):
        written = [each for each in random_effects(design.formula) if each.by == grouping.by]
        name = variable_name(term)
        levels, effects = f"{name}_level", f"{name}_effect"
        model.add_coord(levels, term.levels)
        model.add_coord(effects, term.effects)
        sd = pm.Deterministic(f"{name}_sd", sigma * _sds(factorial, written, name), dims=effects)
        raw = pm.Normal(f"{name}_raw", dims=(levels, effects))
        values = pm.Deterministic(name, raw * sd, dims=(levels, effects))
        predictor += pt.sum(values[term.codes] * term.matrix, axis=1)
    return predictor


def _sds(factorial: Factorial, written: list[Effect], name: str) -> Tensor:
    """By column, in units of σ."""
    keys = [each.key for each in written]
    if twice := [each.name for j, each in enumerate(written) if each.key in keys[:j]]:
        raise ValueError(
            f"The formula has the random term {listing(twice)} twice. Write each grouping once, "
            "as in (1 + a + b | g)."
        )
    pm.modelcontext(None).add_coord(f"{name}_term", [each.name for each in written])
    g = pm.InverseGamma(f"{name}_g", 0.5, 0.5, dims=f"{name}_term")
    sds = pt.sqrt(g) * np.array([factorial.scales[each] for each in written])
    return sds[np.repeat(np.arange(len(written)), list(map(factorial.width, written)))]
