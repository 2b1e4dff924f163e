"""The variables of `pymc.dims`, which PyMC-Marketing uses, as the ordinary tensors that we read."""

from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pymc_moms.priors.symbolic import Tensor, has_dims


def plain_value(value: Tensor) -> Tensor:
    """The tensor that stands for a value variable in `lowered` graphs. It has the same name."""
    if not has_dims(value):
        return value
    if not hasattr(value.tag, "plain"):
        value.tag.plain = TensorType(value.dtype, value.type.shape)(value.name)
    return value.tag.plain


def lowered(graphs: list[Tensor], values: list[Tensor]) -> list[Tensor]:
    """Graphs of these value variables as ordinary ones. Those that already are stay as they are."""
    if not any(map(has_dims, ancestors(graphs))):
        return list(graphs)
    from pytensor.xtensor import as_xtensor

    named = {v: as_xtensor(plain_value(v), dims=v.type.dims) for v in values if has_dims(v)}
    plain = clone_replace([each.values if has_dims(each) else each for each in graphs], named)
    return list(rewrite_graph(plain, include=("lower_xtensor",), clone=False))
