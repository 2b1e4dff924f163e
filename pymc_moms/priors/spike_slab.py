"""`SpikeSlab`: independent elements that are each exactly 0, or a draw from any slab."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_moms.fit.record import Record
from pymc_moms.priors import slab as slabs
from pymc_moms.priors.graphs import Tensor, with_observations
from pymc_moms.priors.inclusion import build_inclusion, read_inclusion
from pymc_moms.priors.selectable import Parts, TermPrior, declare, read_shape, record_indicators


class SpikeAndSlab(TermPrior):
    """The prior of a `SpikeSlab`. Its parameters are the slab and the inclusion probability."""

    @property
    def uniforms(self) -> int:
        return len(self.inclusion.space.names)

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        slab, probability = parameters
        return pt.switch(self.inclusion.draw(probability, uniforms), slab.ravel(), 0.0)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self.log_model_prior(value, *parameters) + self.parts(value, *parameters).slabs

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        slab, probability = parameters
        density = slabs.log_density_where(slab, value, pt.neq(value, 0))
        return Parts(density, slabs.typical_value(slab), self.inclusion.log_odds(probability))

    def start(self, *parameters: Tensor) -> Tensor:
        slab, probability = parameters
        return self.smallest_model(probability, slabs.typical_value(slab))

    def slabs(self, *parameters: Tensor) -> list[Tensor]:
        return [parameters[0]]

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        slab, probability = with_observations(parameters, model)
        return self.inclusion.record(probability, slabs.describe_slab(slab, model))


def SpikeSlab(
    name: str,
    slab: pt.TensorVariable,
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
) -> pt.TensorVariable:
    """Declare a variable whose elements are each exactly 0, or a draw from `slab`.

    This is the spike-and-slab prior of Mitchell and Beauchamp (1988). `pm.sample` gives it the
    `MoMS` step. The model also records ``NAME_included``, which is 1 where an element is not 0.

    Parameters
    ----------
    name : str
        The variable's name in the model.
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
    always : list, optional
        Terms that are in every model.
    never : list, optional
        Terms that are in no model.
    max_size : int, optional
        The most terms in a model, counting those that are always in.
    dims : str or tuple of str, optional
        The variable's dimensions. Their coordinates label the elements.
    shape : int or tuple of int, optional
        The variable's shape, if nothing else gives it. It is fixed once declared.
    initval : array, optional
        The starting value. By default, every term that may be out starts at 0.

    Returns
    -------
    TensorVariable
        The variable, added to the model of the enclosing ``with`` block.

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
    limits = dict(groups=groups, requires=requires, always=always, never=never, max_size=max_size)
    space, given = read_inclusion(inclusion, labels, shape, **limits)
    over_models, probability = build_inclusion(space, shape, given)
    prior, slab = SpikeAndSlab(shape, over_models), slabs.resize(slab, shape, "`slab`", model)
    variable = declare(name, prior, [slab, probability], "SpikeSlab", dims, initval)
    record_indicators(name, variable, dims)
    return variable
