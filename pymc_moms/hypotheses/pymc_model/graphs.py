"""A model's contrasts as graphs, the part of it that is their prior, and draws from that."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.backend.normalization.constants import read_roles
from pymc_moms.backend.normalization.terms import lineage
from pymc_moms.common.checks import listing
from pymc_moms.compat.pymc_internals import default_transform
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import read_records
from pymc_moms.hypotheses.regions import Contrasts
from pymc_moms.priors import graphs
from pymc_moms.priors.graphs import Graphs, Tensor

_IMPROPER = ("flat", "half_flat", "icar")
_TABLES = (
    *("named_vars", "named_vars_to_dims", "values_to_rvs"),
    *("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"),
)


def element_graph(fit: Fit, model: pm.Model, contrasts: Contrasts) -> Tensor:
    """The vector of the contrasts' elements, in terms of the model's random variables."""
    records, flat = read_records(fit, required=False), {}
    for name in contrasts.names:
        if name not in model.named_vars:
            raise ValueError(
                f"The model has no {name!r}, so its prior is unknown. Declare it with "
                "pm.Deterministic, or write it out in terms of the model's variables."
            )
        variable = getattr(model[name], "values", model[name])
        if name in records and (switch := records[name].indicator):
            variable = model[switch] * variable
        flat[name] = variable.astype("float64").ravel()
    return pt.stack([flat[name][position] for name, position in contrasts.elements])


def with_parts(model: pm.Model, free: Graphs, observed: Graphs, potentials: Graphs) -> pm.Model:
    """A view of a model with only these of its parts. More can be added without changing it."""
    view = pm.Model(model=None, check_bounds=model.check_bounds)
    for name, length in model.dim_lengths.items():
        view.add_coord(name, model.coords.get(name), length=length)
    for table in _TABLES:
        getattr(view, table).update(getattr(model, table))
    view.free_RVs.extend(dict.fromkeys(free))
    view.observed_RVs.extend(dict.fromkeys(observed))
    view.potentials.extend(potentials)
    return view


def prior_of_graphs(
    model: pm.Model, wanted: Graphs, potentials: Any, proper: bool = True
) -> pm.Model:
    """The part of a model that is the prior of some graphs. It must be `proper`."""
    free, tied = lineage(wanted, model), list[Tensor]()
    reach = {each: set(lineage([each], model)) for each in model.potentials}
    if any(each & set(free) for each in reach.values()):
        roles = read_roles(model, potentials)
        of_prior = [each for each in model.potentials if roles[each.name] == "prior"]
        while (more := [each for each in of_prior if reach[each] & set(free)]) != tied:
            free, tied = lineage([*wanted, *more], model), more
    shaped = {rv for each in tied for rv in reach[each]}
    flat = [rv.name for rv in free if getattr(rv.owner.op, "name", None) in _IMPROPER]
    if flat := [name for name in flat if proper and model[name] not in shaped]:
        raise ValueError(
            f"The hypothesis depends on {listing(flat)}, whose prior is improper, so it has no "
            "prior probability. Give that a proper prior, and sample again."
        )
    return with_parts(model, free, [], tied)


def _is_as_declared(rv: Tensor, prior: pm.Model) -> bool:
    """Whether a variable's transform leaves its distribution alone, as ``ordered`` does not."""
    transform = prior.rvs_to_transforms[rv]
    if transform is None:
        return True
    usual = default_transform(rv)
    return transform is usual or (type(transform) is type(usual) and transform.name != "interval")


class PriorDraws:
    """Independent draws of some graphs, as one flat row each."""

    def __init__(self, wanted: Graphs, rng: np.random.Generator) -> None:
        outputs = map(graphs.without_dims, wanted)
        self._function = graphs.interpret([], list(outputs), int(rng.integers(2**30)))

    def __call__(self, count: int) -> np.ndarray:
        return np.array([np.hstack(self._function()) for _ in range(count)], float)

    @classmethod
    def of(cls, prior: pm.Model, wanted: Graphs, rng: np.random.Generator) -> "PriorDraws | None":
        """None if drawing each variable in turn would not give this prior, or cannot be done."""
        if prior.potentials or not all(_is_as_declared(rv, prior) for rv in prior.free_RVs):
            return None
        try:
            (draws := cls(wanted, rng))(1)
        except NotImplementedError:
            return None
        return draws
