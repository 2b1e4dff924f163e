"""Parts of a model's prior as models of their own, and their densities as Python functions."""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pymc_moms.backend.compiler.rewrites import inline_inner_graph, stabilize
from pymc_moms.backend.normalization import catalogue
from pymc_moms.fit.record import SUFFIX
from pymc_moms.priors.graphs import (
    Tensor,
    infer_shapes,
    interpret,
    lowered,
    plain_value,
    value_of,
    with_observations,
    without_c,
)
from pymc_moms.priors.selectable import prior_of

Point = list[np.ndarray]
"""A value for each of a model's value variables."""

_DRAWS, _EXTREMES = 50, 6
_DRAWABLE = catalogue.UNIVARIATE | catalogue.DISCRETE | {"Dirichlet", "MvNormal"}


def lineage(graphs: Sequence[Tensor], model: pm.Model) -> list[Tensor]:
    """The free variables among these graphs and their ancestors, in the model's order."""
    found = set(ancestors(graphs, blockers=model.observed_RVs))
    return [rv for rv in dict.fromkeys(model.free_RVs) if rv in found]


def prior_model(model: pm.Model, graphs: Sequence[Tensor], transforms: Any = ()) -> pm.Model:
    """A model of these variables and Potentials and their ancestors, with data as constants."""
    rvs, potentials = lineage(graphs, model), [each for each in graphs if each in model.potentials]
    transforms = dict(model.rvs_to_transforms) | dict(transforms)
    copies = with_observations([*rvs, *potentials], model)
    part = pm.Model(model=None, check_bounds=model.check_bounds)
    for name, length in model.dim_lengths.items():
        part.add_coord(name, model.coords.get(name), length=length)
    for rv, copy in zip(rvs, copies):
        dims, initval = model.named_vars_to_dims.get(rv.name), model.rvs_to_initial_values[rv]
        add_variable(part, copy, rv.name, transforms[rv], dims=dims, initval=initval)
        if prior_of(rv) and (record := model.named_vars.get(rv.name + SUFFIX)) is not None:
            part.register_data_var(record)
    for potential, copy in zip(potentials, copies[len(rvs) :]):
        pm.Potential(potential.name, getattr(copy, "values", copy), model=part)
    return part


def add_variable(model: pm.Model, dist: Tensor, name: str, transform: Any, **options: Any) -> Any:
    """Register a distribution under exactly this transform."""
    return model.register_rv(dist, name, default_transform=None, transform=transform, **options)


def _inputs(model: pm.Model) -> list[Tensor]:
    return [plain_value(each) for each in model.value_vars]


def function_of(model: pm.Model, graphs: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    """A function from a `Point` to graphs of the model's random or value variables."""
    graphs = lowered(model.replace_rvs_by_values(graphs), model.value_vars)
    return interpret(_inputs(model), graphs)


@node_rewriter([OpFromGraph])
def _inline(graph: Any, node: Apply) -> list[Tensor]:
    return inline_inner_graph(node)


def stable(model: pm.Model, density: Tensor) -> Tensor:
    """A log density made fit for `Batched`, with the values that a sampler would see.

    Left as it is, one bad row would fail a check for all, and an inner graph would run row by row.
    """
    with model, without_c():
        graph = FunctionGraph(outputs=stabilize(lowered([density], model.value_vars)), clone=False)
    in2out(_inline).rewrite(graph)
    return graph.outputs[0]


class Batched:
    """A graph of a model's value variables, evaluated at many values of some of them at once."""

    def __init__(self, model: pm.Model, graph: Tensor, varied: Sequence[int]) -> None:
        inputs = _inputs(model)
        (graph,) = lowered([graph], model.value_vars)
        batches = {
            v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape))
            for v in (inputs[k] for k in varied)
        }
        self.graph = vectorize_graph(graph, batches)
        self._ndim, self._varied = graph.ndim, varied
        self._function = interpret([batches.get(v, v) for v in inputs], self.graph)

    def __call__(self, point: Point, *batches: np.ndarray) -> np.ndarray:
        """The graph's elements, with a row for each row of the batches. The rest is at `point`."""
        arguments, rows = list(point), len(batches[0])
        for k, batch in zip(self._varied, batches):
            arguments[k] = batch.reshape(rows, *point[k].shape).astype(point[k].dtype)
        found = np.asarray(self._function(*arguments), float)
        shape = (rows, *found.shape[found.ndim - self._ndim :])
        return np.broadcast_to(found, shape).reshape(rows, -1)


def _point_maker(model: pm.Model, strategies: dict, moved: set[Tensor]) -> Callable[[], Point]:
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values | strategies,
        jitter_rvs=moved,
        return_transformed=True,
    )
    function = interpret([], infer_shapes(lowered(graphs, [])))
    # A start that is out of order, or out of bounds, has no image on the unconstrained scale.
    return lambda: [
        np.where(np.isfinite(each), each, 0).astype(value.dtype)
        for each, value in zip(function(), model.value_vars)
    ]


def start_of(model: pm.Model) -> Point:
    """The model's initial point, found without a compiler."""
    return _point_maker(model, {}, set())()


def probes(model: pm.Model, most: int = _EXTREMES) -> list[Point]:
    """Points at which to compare the last variable's integral, to see if its ancestors change it.

    They are the start, a point near it, and the most extreme of some draws from the prior.
    """
    start, parents = start_of(model), model.free_RVs[:-1]
    if not parents:
        return [start]
    density, rng = function_of(model, [model.logp(parents)]), np.random.default_rng(0)

    def possible(points: Iterable[Point]) -> Iterator[Point]:
        return (point for point in points if np.isfinite(density(*point)[0]))

    nearby = ([*(jitter(each, 0.8**k, rng) for each in start[:-1]), start[-1]] for k in range(20))
    found = [start, *itertools.islice(possible(nearby), 1)]
    drawn = {rv: "prior" for rv in parents if catalogue.family(rv) in _DRAWABLE or prior_of(rv)}
    moved = {rv for rv in parents if rv not in drawn and rv.dtype.startswith("float")}
    draw = _point_maker(model, drawn, moved)
    if draws := list(possible(draw() for _ in range(_DRAWS))):
        # The nearest ancestors come last.
        means = np.array([[each.mean() for each in point[-2::-1]] for point in draws])
        extremes = np.column_stack([means.argmin(axis=0), means.argmax(axis=0)]).ravel()
        found += [draws[k] for k in list(dict.fromkeys(extremes))[:most]]
    return found


def jitter(value: np.ndarray, scale: float, rng: np.random.Generator) -> np.ndarray:
    """A value moved at random, unless it is discrete."""
    steps = scale * rng.uniform(-1, 1, value.shape) * (value.dtype.kind == "f")
    return np.asarray(value + steps, value.dtype)


def with_transform(model: pm.Model, transform: Any) -> pm.Model:
    """A copy of a prior model whose last variable has another transform."""
    return prior_model(model, [*model.free_RVs, *model.potentials], {model.free_RVs[-1]: transform})


def shape_of(tensor: Tensor) -> tuple[int, ...]:
    """A variable's shape, found without drawing from it."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    shape = infer_shapes([lowered([tensor], [])[0].shape])[0]
    return tuple(map(int, value_of(shape)))


def digest(values: np.ndarray) -> str:
    """A short label for the values of a log density, by which to tell improper priors apart."""
    values = np.where(np.isfinite(values), values, -np.inf).ravel()
    text = ",".join(f"{round(each, 6) + 0.0:.6g}" for each in values)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def sized(form: str, variable: Tensor) -> str:
    """An improper prior's canonical form, with its number of elements."""
    size = math.prod(shape_of(variable))
    return form if size == 1 else f"{form}[{size}]"
