"""The priors of Rouder, Morey, Speckman and Province (2012), for any likelihood.

They are those of `linear.anova`, with the family's unit of effects as σ.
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
from pymc_moms.formula.coding import RandomTerm
from pymc_moms.formula.design import Design
from pymc_moms.formula.factorial import Effect, Factorial, random_effects
from pymc_moms.models.random_effects import variable_name
from pymc_moms.priors.g_prior import ZellnerPrior
from pymc_moms.priors.graphs import Tensor
from pymc_moms.priors.inclusion import build_inclusion, read_inclusion
from pymc_moms.priors.selectable import declare
from pymc_moms.priors.spike_slab import record_indicators


@dataclass
class AnovaPrior(ZellnerPrior):
    """A g-prior whose columns are block diagonal, with a g for each block."""

    slab: AnovaSlab

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> SelectionRecord:
        return replace(super().record(model, name, *parameters), slab=self.slab)


def _precision_root(factorial: Factorial, design: Design, is_covariate: np.ndarray) -> np.ndarray:
    """The matrix R for which RR' is the coefficients' prior precision at g σ² = 1."""
    columns = np.eye(len(is_covariate))
    if is_covariate.any():
        variables, slopes = design.variables, design.matrix[:, is_covariate]
        sds = variables.sd(slopes)
        slopes = (slopes - variables.mean(slopes)) / sds
        slopes *= 1.0 if variables.trials is None else np.sqrt(variables.trials)[:, None]
        correlation = slopes.T @ slopes / variables.observations
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < 1e-10:
            labels = listing(np.array(design.labels)[is_covariate][np.abs(vectors[:, 0]) > 1e-4])
            raise ValueError(f"The covariates {labels} are linearly dependent. Remove one.")
        columns[np.ix_(is_covariate, is_covariate)] = sds[:, None] * np.linalg.cholesky(correlation)
    scales = [factorial.scales[each] for each in factorial.fixed]
    return columns / np.repeat(scales, list(map(factorial.width, factorial.fixed)))[:, None]


def add_fixed_terms(
    factorial: Factorial, design: Design, sigma: Any, inclusion: Any, *, dims: str, **options: Any
) -> Tensor:
    """Declare ``beta``, ``beta_g``, and ``effect``: the effect of each level, and each slope."""
    model, shape = pm.modelcontext(None), (len(design.labels),)
    terms = [each for each in factorial.fixed for _ in range(factorial.width(each))]
    is_covariate = np.array([factorial.kind(each) == "covariates" for each in terms])
    keys = ["(covariates)" if slope else each.name for each, slope in zip(terms, is_covariate)]
    model.add_coord("beta_g_term", names := list(dict.fromkeys(keys)))
    g = pm.InverseGamma("beta_g", 0.5, 0.5, dims="beta_g_term")[list(map(names.index, keys))]

    space, given = read_inclusion(inclusion, design.labels, shape, **options)
    model_prior, probability = build_inclusion(space, shape, given)
    slab = replace(AnovaSlab(**factorial.record()), levels={})
    prior = AnovaPrior(shape, model_prior, design.labels, space, None, None, factorial.rows, slab)
    root = _precision_root(factorial, design, is_covariate)
    beta = declare("beta", prior, [root, pt.as_tensor(sigma), g, probability], "ANOVA", dims, None)
    record_indicators("beta", beta, dims)

    labels, matrices = zip(*map(factorial.to_levels, factorial.fixed))
    model.add_coord("effect_level", [label for each in labels for label in each])
    pm.Deterministic("effect", scipy.linalg.block_diag(*matrices) @ beta, dims="effect_level")
    return beta


def add_random_terms(
    factorial: Factorial, design: Design, random: list[RandomTerm], sigma: Any
) -> Any:
    """Declare every grouping's effects, and return their share of the predictor."""
    model, predictor = pm.modelcontext(None), 0.0
    for grouping, term in zip(design.groupings, random):
        terms = [each for each in random_effects(design.formula) if each.by == grouping.by]
        name = variable_name(term)
        levels, effects = f"{name}_level", f"{name}_effect"
        model.add_coord(levels, term.levels)
        model.add_coord(effects, term.effects)
        sd = pm.Deterministic(f"{name}_sd", sigma * _sds(factorial, terms, name), dims=effects)
        raw = pm.Normal(f"{name}_raw", dims=(levels, effects))
        values = pm.Deterministic(name, raw * sd, dims=(levels, effects))
        predictor += pt.sum(values[term.codes] * term.matrix, axis=1)
    return predictor


def _sds(factorial: Factorial, terms: list[Effect], name: str) -> Tensor:
    """Declare a g for each of a grouping's terms. Returns each column's SD in units of σ."""
    keys = [each.key for each in terms]
    if twice := [each.name for j, each in enumerate(terms) if each.key in keys[:j]]:
        raise ValueError(
            f"The formula has the random term {listing(twice)} twice. Write each grouping once, "
            "as in (1 + a + b | g)."
        )
    pm.modelcontext(None).add_coord(f"{name}_term", [each.name for each in terms])
    g = pm.InverseGamma(f"{name}_g", 0.5, 0.5, dims=f"{name}_term")
    sds = pt.sqrt(g) * np.array([factorial.scales[each] for each in terms])
    return sds[np.repeat(np.arange(len(terms)), list(map(factorial.width, terms)))]
