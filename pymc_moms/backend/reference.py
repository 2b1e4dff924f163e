"""A model's log density as PyMC defines it, evaluated in Python at a few points."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.mode import Mode

from pymc_moms.backend.compiler.rewrites import stabilize
from pymc_moms.backend.variables import Point
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import Tensor, is_random, lowered
from pymc_moms.priors.selectable import prior_of


class ReferenceDensity:
    """A model's log density, computed independently of how a chain splits and compiles it.

    Calling it at a point of the value variables gives elementwise arrays, by kind and name:

    ``"term"``
        The log density of each variable and Potential, Jacobians included.
    ``"slab"``, ``"joint"``, ``"typical"``
        Those `Parts` of each selectable variable, which are defined outside its model space too.
    """

    def __init__(self, model: pm.Model) -> None:
        # PyMC 5's posterior prediction lists some variables again.
        rvs = list(dict.fromkeys(model.basic_RVs))
        terms = transformed_conditional_logp(
            rvs, rvs_to_values=model.rvs_to_values, rvs_to_transforms=model.rvs_to_transforms
        )
        terms += model.replace_rvs_by_values(model.potentials) if model.potentials else []
        named = {("term", each.name): term for each, term in zip([*rvs, *model.potentials], terms)}
        parts: dict[tuple[str, str], Tensor] = {}
        for rv in model.free_RVs:
            if prior := prior_of(rv):
                own = prior.parts(model.rvs_to_values[rv], *rv.owner.inputs[1:])
                kinds = {"slab": own.slabs, "joint": own.joint, "typical": own.typical}
                parts |= {(k, rv.name): pt.as_tensor(v) for k, v in kinds.items() if v is not None}
        named |= zip(parts, model.replace_rvs_by_values(list(parts.values())))
        self.values = [graphs.plain_value(each) for each in model.value_vars]
        self._keys, outputs = list(named), lowered(list(named.values()), model.value_vars)
        refuse_randomness([each for each, key in zip(outputs, named) if key[0] != "typical"])
        try:
            # Outside the user's model, whose `check_bounds` would decide what is rewritten.
            with pm.Model(model=None), graphs.without_c():
                self._function = pytensor.function(
                    self.values, stabilize(outputs), mode=Mode("py", None), on_unused_input="ignore"
                )
        except Exception:  # As in `Compiled`: PyTensor may still manage with fewer rewrites.
            self._function = graphs.interpret(self.values, outputs)

    def __call__(self, point: Point) -> dict[str, dict[str, np.ndarray]]:
        with np.errstate(all="ignore"):
            results = self._function(*(np.array(point[v.name], v.dtype) for v in self.values))
        found: dict[str, dict[str, np.ndarray]] = {}
        for (kind, name), result in zip(self._keys, results):
            found.setdefault(kind, {})[name] = np.array(result, float)
        return found

    def total(self, point: Point) -> float:
        """The whole log density at a point."""
        return sum(float(each.sum()) for each in self(point)["term"].values())


def forward_transforms(model: pm.Model) -> tuple[list[Tensor], list[Tensor]]:
    """An input for each free variable as a fit stores it, and its value on the sampler's scale."""
    natural = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    transformed = []
    for rv, value in natural.items():
        transform = model.rvs_to_transforms[rv]
        transformed.append(transform.forward(value, *rv.owner.inputs) if transform else value)
    known = natural | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    transformed = replace_rvs_by_values(transformed, rvs_to_values=known)
    inputs = list(natural.values())
    return [*map(graphs.plain_value, inputs)], lowered(transformed, inputs)


RANDOM_DENSITY = (
    "The log density of `model` changes at random from one evaluation to the next, so it has no "
    "exact inclusion probabilities or Bayes factors. Use all the data in place of pm.Minibatch, a "
    "likelihood in place of pm.Simulator, and a named variable in place of any other random draw."
)


def refuse_randomness(terms: Sequence[Tensor]) -> None:
    """Refuse a log density that still holds a random draw once it is in value variables."""
    suspects = [term for term in terms if is_random(term)]
    if suspects and any(map(is_random, graphs.infer_shapes(suspects))):
        raise ValueError(RANDOM_DENSITY)
