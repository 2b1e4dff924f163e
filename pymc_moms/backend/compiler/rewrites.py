"""The part of PyTensor's rewriting that decides a graph's values, not its speed."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.sparse  # noqa: F401  Its rewrites cannot be registered once they have been excluded.
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_moms.priors.graphs import Tensor

_AFTER_SPECIALIZE = 2.5
_FOR_OTHER_BACK_ENDS = (
    *("BlasOpt", "cxx_only"),
    *("local_pow_to_nested_squaring", "specialize_matmul_to_batched_dot"),
    # These look for a BLAS to link to, which takes seconds of a C compiler.
    *("local_usmm", "local_usmm_csx", "local_usmm_csc_dense_inplace", "local_sampling_dot_csr"),
)


@node_rewriter([OpFromGraph])
def _inline(graph: Any, node: Apply) -> list[Tensor] | None:
    """Inline an inner graph, unless it is PyTensor's own: rewrites look for those by name."""
    if type(node.op).__module__.startswith("pytensor.tensor."):
        return None
    return inline_inner_graph(node)


def inline_inner_graph(node: Apply) -> list[Tensor]:
    """The outputs of an `OpFromGraph`, as graphs of its inputs."""
    inputs = dict(zip(node.op.inner_inputs, node.inputs))
    if hasattr(node.op.fgraph, "bind"):
        return node.op.fgraph.bind(inputs)
    return clone_replace(node.op.inner_outputs, inputs)


def stabilize(outputs: Sequence[Tensor]) -> list[Tensor]:
    """A copy in which, as in PyMC's own functions, a parameter out of range gives −∞."""
    model = pm.Model.get_context(error_if_none=False)
    checked = model is None or model.check_bounds
    checks = "local_check_parameter_to_ninf_switch" if checked else "local_remove_check_parameter"
    graph = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
    in2out(_inline).rewrite(graph)
    # The usual stages in the usual order: without the early ones, some rewrites undo each other.
    rewrite_graph(
        graph, ("fast_run", checks), exclude=_FOR_OTHER_BACK_ENDS, position_cutoff=_AFTER_SPECIALIZE
    )
    return list(graph.outputs)
