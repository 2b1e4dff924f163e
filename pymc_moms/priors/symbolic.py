"""Small questions about PyTensor graphs, answered without a compiler."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_moms._compat import new_rng

Tensor = Any


def python_function(inputs: Sequence[Tensor], outputs: Any) -> Any:
    """A function run by the Python back end, which is slow but needs no compiling."""
    mode = Mode(linker="py", optimizer="fast_compile")
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def interpret(inputs: Sequence[Tensor], outputs: Any) -> Any:
    """The same for a graph with PyMC's parameter checks or random draws, which it seeds."""
    mode = Mode(linker="py", optimizer="fast_compile")
    # The model's own generators stay as they are.
    several = isinstance(outputs, list)
    graphs = outputs if several else [outputs]
    generators = [
        v for v in ancestors(graphs) if v.owner is None and isinstance(v.type, RandomType)
    ]
    if generators:
        graphs = clone_replace(graphs, {each: new_rng() for each in generators})
    function = compile_graph(
        inputs, graphs if several else graphs[0], random_seed=0, mode=mode, on_unused_input="ignore"
    )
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
    return isinstance(tensor, Variable) and any(map(is_distribution, ancestors([tensor])))


def has_data(tensor: Any) -> bool:
    """Whether `pm.set_data` could change this."""
    return isinstance(tensor, Variable) and any(
        isinstance(each, SharedVariable) and not isinstance(each.type, RandomType)
        for each in ancestors([tensor])
    )


def settled(argument: Any) -> Any:
    """A constant graph as its value, and anything else as it is."""
    constant = isinstance(argument, Variable) and not is_random(argument) and not has_data(argument)
    return value_of(argument) if constant else argument
