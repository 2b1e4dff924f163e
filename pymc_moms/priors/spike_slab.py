"""The spike-and-slab prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable

from pymc_moms.fit.record import Record
from pymc_moms.priors import slab as slabs
from pymc_moms.priors.inclusion import Inclusion, bind, read_inclusion
from pymc_moms.priors.selectable import Parts, Prior, declare, read_shape, smallest_model
from pymc_moms.priors.symbolic import Tensor, with_observations


@dataclass
class SpikeSlabPrior(Prior):
    shape: tuple[int, ...]
    inclusion: Inclusion

    @property
    def uniforms(self) -> int:
        return len(self.inclusion.space.names)

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        slab, chance = parameters
        return pt.switch(self.inclusion.draw(chance, uniforms), slab.ravel(), 0.0)

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        slab, chance = parameters
        density = slabs.log_density_where(slab, value, pt.neq(value, 0))
        return Parts(density, slabs.typical_value(slab), self.inclusion.log_odds(chance))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        model_prior = self.inclusion.log_prior(parameters[1], pt.neq(value, 0))
        return model_prior + self.parts(value, *parameters).slabs

    def start(self, *parameters: Tensor) -> Tensor:
        slab, chance = parameters
        chances = self.inclusion.chances(chance)
        return smallest_model(chances, self.inclusion, slabs.typical_value(slab))

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        slab, chance = with_observations(parameters, model)
        return self.inclusion.record(chance, slabs.describe_slab(slab, model))


def SpikeSlab(
    name: str,
    slab: Tensor,
    inclusion: Any = 0.5,
    *,
    groups: Any = None,
    requires: Any = None,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
    dims: Any = None,
    shape: Any = None,
    initval: Any = None,
) -> Tensor:
    """A variable whose elements are each exactly 0, or a draw from `slab`.

    `pm.sample` gives it the `MoMS` step. The model also records ``NAME_included``.

    Parameters
    ----------
    name : str
    slab : distribution
        Any proper, continuous, univariate ``.dist()``. Its parameters may be random variables.
    inclusion : float, array, dict, random variable or BetaBinomial
        The prior probability of being in, before restrictions: 1 is always in, 0 always out.
    groups : array or dict, optional
        Elements that enter and leave together, as one *term*: a label for each element, or
        ``{"group": [members]}``. Any other element is a term by itself.
    requires : dict, optional
        ``{term: [parents]}``: a term may be in only with its parents. Name a term by its group,
        its coordinate label or its position.
    always, never : list, optional
        Terms that are in every model, or in none.
    max_size : int, optional
        The most terms in a model, those that are always in included.
    dims, shape, initval
        As for any PyMC variable. The shape is fixed once declared.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> Z = (X - X.mean()) / X.std()
    >>> with pm.Model(coords={"term": X.columns}):
    ...     beta = moms.SpikeSlab("beta", pm.Normal.dist(0, 20), dims="term")
    ...     mean = pm.Normal("intercept", 150, 50) + Z.values @ beta
    ...     _ = pm.Normal("y", mean, pm.HalfNormal("sigma", 100), observed=y)
    """
    model = pm.modelcontext(None)
    slabs.check_slab(slab, "`slab`", model)
    implied = slabs.shape_of(slab)
    if dims is None and shape is None and implied == ():
        symbolic = isinstance(inclusion, Variable)
        implied = slabs.shape_of(inclusion) if symbolic else np.shape(inclusion)
        implied = np.shape(groups) if isinstance(groups, np.ndarray) else implied
    shape, labels = read_shape(model, dims, shape, implied)
    space, given = read_inclusion(
        inclusion,
        labels,
        shape,
        groups=groups,
        requires=requires,
        always=always,
        never=never,
        max_size=max_size,
    )
    over_models, chance = bind(space, shape, given)
    parameters = [slabs.resize(slab, shape, "`slab`", model), chance]
    variable = declare(
        name, SpikeSlabPrior(shape, over_models), parameters, "SpikeSlab", dims, initval
    )
    record_indicators(name, variable, dims)
    return variable


def record_indicators(name: str, variable: Tensor, dims: Any) -> None:
    pm.Deterministic(
        f"{name}_included", pt.neq(variable, 0).astype("int8"), dims=convert_dims(dims)
    )
