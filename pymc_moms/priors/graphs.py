"""Tools for PyTensor graphs: evaluating them without a compiler, and asking what they hold.

The sampler reads only ordinary tensors, so the variables of `pymc.dims`, which PyMC-Marketing uses,
are converted here too. Last come two operations that the priors need and PyTensor lacks.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_moms.common.process import filtering_warnings, keeping_warning_filters
from pymc_moms.compat.versions import new_rng
from pymc_moms.numerics.qr import triangle

Tensor = Any
Graphs = list[Tensor]
_flags = threading.RLock()


@contextlib.contextmanager
def without_c() -> Iterator[None]:
    """Keep PyTensor from calling the C compiler, for functions that run just once or twice.

    Even its Python modes compile an inner graph, and their own driver. On a new machine that takes
    many seconds, and warns if there is no BLAS.
    """
    # PyTensor keeps what it first finds out about the compiler. Version 3 is asked here, and then
    # needs no more. Version 2, which lacks this setting, would conclude that there is no BLAS.
    with _flags, keeping_warning_filters:
        safe = hasattr(pytensor.config, "gcc_version_str")
        with pytensor.config.change_flags(**({"cxx": ""} if safe else {})):
            yield


def python_function(inputs: Sequence[Tensor], outputs: Any) -> Any:
    """A function run by the Python back end, which is slow but needs no compiling."""
    mode = Mode(linker="py", optimizer="fast_compile")
    with without_c():
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def interpret(inputs: Sequence[Tensor], outputs: Any, seed: int = 0) -> Any:
    """A `python_function` that also allows PyMC's parameter checks, and seeded random draws."""
    mode = Mode(linker="py", optimizer="fast_compile")
    # The model's own generators stay as they are.
    several = isinstance(outputs, list)
    graphs = outputs if several else [outputs]
    generators = [v for v in ancestors(graphs) if not v.owner and isinstance(v.type, RandomType)]
    if generators:
        graphs = clone_replace(graphs, {each: new_rng() for each in generators})
    graphs = graphs if several else graphs[0]
    with without_c():
        function = compile_graph(inputs, graphs, seed, mode=mode, on_unused_input="ignore")
    return np.errstate(all="ignore")(function.__call__)


def value_of(tensor: Tensor) -> Any:
    """The present value of a graph without inputs."""
    if isinstance(tensor, SharedVariable):
        return tensor.get_value(borrow=True)
    return tensor.data if tensor.owner is None else interpret([], tensor)()


def is_distribution(tensor: Any) -> bool:
    owner = getattr(tensor, "owner", None)
    return owner is not None and isinstance(owner.op, RandomVariable | SymbolicRandomVariable)


def is_random(tensor: Any) -> bool:
    """Whether a graph holds any random draw."""
    # The variables of `pymc.dims` draw numbers too, and are neither kind of distribution.
    graph = ancestors([tensor]) if isinstance(tensor, Variable) else ()
    return any(is_distribution(v) or isinstance(v.type, RandomType) for v in graph)


def infer_shapes(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Copies that work out shapes without running what has them, such as a random draw."""
    return list(rewrite_graph(clone_replace(graphs), ("ShapeOpt", "canonicalize"), clone=False))


def has_dims(tensor: Tensor) -> bool:
    return hasattr(tensor.type, "dims")


def without_dims(tensor: Tensor) -> Tensor:
    """A copy of a graph in which the operations of `pymc.dims` are ordinary ones."""
    if not any(map(has_dims, ancestors([tensor]))):
        return tensor
    return rewrite_graph(clone_replace(tensor), include=("lower_xtensor", "useless"), clone=False)


def is_data(tensor: Tensor) -> bool:
    return isinstance(tensor, SharedVariable) and not isinstance(tensor.type, RandomType)


def has_data(tensor: Any) -> bool:
    """Whether `pm.set_data` could change this graph's value."""
    return isinstance(tensor, Variable) and any(map(is_data, ancestors([tensor])))


def can_change(tensor: Any, model: Any) -> bool:
    """Whether `pm.set_data` or `pm.do` could change this graph's value."""
    named = set(model.root.named_vars.values())
    symbolic = isinstance(tensor, Variable)
    return symbolic and (has_data(tensor) or not named.isdisjoint(ancestors([tensor])))


def with_observations(graphs: Sequence[Tensor], model: Any) -> list[Tensor]:
    """Graphs in which each observed variable is its value, as it is for a sampler."""
    observed = {rv: model.root.rvs_to_values[rv] for rv in model.root.observed_RVs}
    known = {v: observed[v] for v in ancestors(graphs, blockers=observed) if v in observed}
    if not known:
        return list(graphs)
    # An observation may have another static shape or type than its variable.
    known = {v: v.type.filter_variable(value.astype(v.dtype)) for v, value in known.items()}
    inner = [each for each in graphs if each not in known]
    replaced = iter(graph_replace(inner, known, strict=False) if inner else [])
    return [known[each] if each in known else next(replaced) for each in graphs]


def evaluate_constant(argument: Any) -> Any:
    """A constant graph as its value, and anything else as it is."""
    constant = isinstance(argument, Variable) and not is_random(argument) and not has_data(argument)
    return value_of(argument) if constant else argument


def declare_unimodal(*variables: Tensor) -> None:
    """Declare that these variables' densities make no second mode, and need no search for one."""
    for each in variables:
        each.tag.unimodal = True


def is_declared_unimodal(variable: Tensor) -> bool:
    return getattr(variable.tag, "unimodal", False)


def declare_part_of_prior(potential: Tensor) -> None:
    """Declare that a Potential belongs to the prior, so that a user need not say so."""
    potential.tag.part_of_prior = True


def is_declared_part_of_prior(potential: Tensor) -> bool:
    return getattr(potential.tag, "part_of_prior", False)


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


class _WithoutGradient(Op):
    """An operation without a gradient, known to the numba back end from its first use."""

    def __init__(self) -> None:
        _register_with_numba()

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_with_numba()
        self.__dict__.update(state)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def grad(self, inputs: Any, *_: Any) -> list[Any]:
        return [DisconnectedType()() for _ in inputs]

    pullback = L_op = grad


class PythonDraw(_WithoutGradient):
    """A vector drawn by ``function(rng, *inputs)`` in Python, seeded by a uniform number."""

    def __init__(self, function: Callable[..., np.ndarray], size: int) -> None:
        super().__init__()
        self.function, self.size = function, size

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=(self.size,))
        return Apply(self, [pt.as_tensor(each) for each in inputs], [output])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        rng = np.random.default_rng(int(inputs[0] * 2.0**53))
        outputs[0][0] = np.asarray(self.function(rng, *inputs[1:]), dtype=float)


def _log_volume(columns: np.ndarray, included: np.ndarray) -> np.ndarray:
    """`LogVolume` for numba, by modified Gram-Schmidt."""
    basis, total = columns[np.flatnonzero(included)], 0.0
    for j in range(len(basis)):
        for i in range(j):
            overlap = 0.0
            for row in range(basis.shape[1]):
                overlap += basis[i, row] * basis[j, row]
            for row in range(basis.shape[1]):
                basis[j, row] -= overlap * basis[i, row]
        length = np.sqrt(np.sum(basis[j] ** 2))
        if length == 0:
            return np.asarray(-np.inf)
        basis[j] /= length
        total += np.log(length)
    return np.asarray(total)


class LogVolume(_WithoutGradient):
    """Half the log determinant of the cross-products of the included columns, stored as rows."""

    __props__ = ()

    def make_node(self, columns: Any, included: Any) -> Apply:
        return Apply(self, [pt.as_tensor(columns), pt.as_tensor(included)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        factor = triangle(inputs[0][inputs[1].astype(bool)].T)
        with np.errstate(divide="ignore"):
            outputs[0][0] = np.asarray(np.log(np.abs(np.diag(factor))).sum(), dtype=float)


@functools.cache
def _register_with_numba() -> None:
    """Give both operations to PyTensor's numba back end, which is too slow to import up front."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_default_op_cache_key(LogVolume)
    def log_volume(op: Op, **_: Any) -> Any:
        return basic.numba_njit(_log_volume)

    @basic.numba_funcify.register(PythonDraw)
    def draw(op: Op, node: Apply, **_: Any) -> Any:
        with filtering_warnings("ignore", "Numba will use object mode"):
            return basic.generate_fallback_impl(op, node)
