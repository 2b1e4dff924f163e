"""The variables of `pymc.dims`, which PyMC-Marketing uses, as the ordinary tensors that we read."""

from typing import Any

from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pymc_moms.priors.symbolic import Tensor, has_dims


def plain_value(value: Tensor) -> Tensor:
    """The ordinary tensor, of the same name, that stands for a value variable once `lowered`."""
    if not has_dims(value):
        return value
    if not hasattr(value.tag, "plain"):
        value.tag.plain = TensorType(value.dtype, value.type.shape)(value.name)
    return value.tag.plain


def lowered(graphs: list[Tensor], values: list[Tensor]) -> list[Tensor]:
    """Graphs of these value variables, with the tensors of `pymc.dims` made ordinary ones."""
    if not any(map(has_dims, ancestors(graphs))):
        return list(graphs)
    from pytensor.xtensor import as_xtensor

    named = {v: as_xtensor(plain_value(v), dims=v.type.dims) for v in values if has_dims(v)}
    plain = clone_replace([each.values if has_dims(each) else each for each in graphs], named)
    return list(rewrite_graph(plain, include=("lower_xtensor",), clone=False))


def free_variables(model: Any) -> dict[Tensor, Tensor]:
    """A model's free random variables, each under its `plain_value`."""
    return {plain_value(model.rvs_to_values[rv]): rv for rv in model.free_RVs}
