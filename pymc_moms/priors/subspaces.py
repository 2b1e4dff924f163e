"""`Subspaces`: a parameter that lies in exactly one of several disjoint regions or points."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_moms.common.checks import listing
from pymc_moms.fit.record import Record, SubspacesRecord
from pymc_moms.priors import slab as slabs
from pymc_moms.priors.graphs import Tensor, can_change, interpret, with_observations
from pymc_moms.priors.selectable import Partition, Parts, Prior, declare, read_shape


class SubspacesPrior(Prior):
    """The prior of a `Subspaces`. Its parameters are the slabs of `partition.regions`, in order."""

    partition: Partition

    def __init__(self, labels: list[str], weights: np.ndarray, partition: Partition) -> None:
        self.shape, self.partition = partition.shape, partition
        self.labels, self.weights = labels, weights

    @property
    def atoms(self) -> list[float]:
        return list(self.partition.points.values())

    @property
    def uniforms(self) -> int:
        return int(np.prod(self.shape))

    def draw(self, uniforms: Tensor, *parameters: Tensor) -> Tensor:
        regions = {k: slab.ravel() for k, slab in zip(self.partition.regions, parameters)}
        values, draw = self.partition.points | regions, pt.zeros_like(uniforms)
        for k, below in enumerate(np.cumsum(self.weights) - self.weights):
            draw = pt.switch(uniforms >= below, pt.as_tensor(values[k], dtype=draw.dtype), draw)
        return draw

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        subspace = self.partition.locate(value, *parameters)
        density = pt.as_tensor(np.append(np.log(self.weights), -np.inf))[subspace]
        for k, slab in zip(self.partition.regions, parameters):
            density += slabs.log_density_where(slab, value, pt.eq(subspace, k))
        return density

    def parts(self, value: Tensor, *parameters: Tensor) -> Parts:
        return Parts(self.logp(value, *parameters), self.start(*parameters))

    def start(self, *parameters: Tensor) -> Tensor:
        if self.atoms:
            return pt.full(self.shape, min(self.atoms, key=abs), dtype="float64")
        return slabs.typical_value(parameters[0])

    def slabs(self, *parameters: Tensor) -> list[Tensor]:
        return list(parameters)

    def record(self, model: pm.Model, name: str, *parameters: Tensor) -> Record:
        return SubspacesRecord(labels=self.labels, prior=self.weights.tolist())

    def refresh(self, model: pm.Model, name: str, *parameters: Tensor) -> None:
        if any(can_change(slab, model) for slab in parameters):
            regions = {self.labels[k]: slab for k, slab in zip(self.partition.regions, parameters)}
            self.partition.quartiles = _check_regions(regions, self.shape, model)


def _read_weights(weights: Any, labels: list[str]) -> np.ndarray:
    """The subspaces' prior probabilities, in the order of `labels`."""
    if weights is None:
        return np.full(len(labels), 1 / len(labels))
    if hasattr(weights, "items"):
        named = {str(key): value for key, value in weights.items()}
        if set(named) != set(labels):
            raise ValueError(
                f"`weights` must name exactly {listing(labels)}, not {listing(named)}."
            )
        weights = [named[label] for label in labels]
    plain = isinstance(weights, list | tuple | np.ndarray) and np.shape(weights) == (len(labels),)
    if not plain or not all(isinstance(w, numbers.Real) and 0 < float(w) < np.inf for w in weights):
        raise ValueError(
            f"`weights` must be {len(labels)} positive numbers, one for each subspace, not "
            f"{weights!r}. To rule a subspace out, remove it."
        )
    return np.array(weights, dtype=float) / np.sum(weights)


def _check_regions(
    regions: dict[str, Tensor], shape: tuple[int, ...], model: pm.Model
) -> np.ndarray:
    """Refuse regions that overlap, and return their quartiles by quartile, region and element."""
    if not regions:
        return np.zeros((3, 0, int(np.prod(shape))))
    dists = with_observations(list(regions.values()), model)
    if hyper := [v for v in ancestors(dists) if v in set(model.free_RVs)]:
        point = model.initial_point()
        at = interpret(model.value_vars, model.replace_rvs_by_values(hyper))(**point)
        fixed = {v: pt.as_tensor(np.asarray(x, v.dtype)) for v, x in zip(hyper, at)}
        dists = graph_replace(dists, fixed, strict=False)
    draw = interpret([], dists)
    draws = np.array([draw() for _ in range(200)])

    value = pt.tensor(shape=shape, dtype="float64")
    stack = pt.tensor(shape=(None, *shape), dtype="float64")
    inside = [vectorize_graph(slabs.log_density(d, value) > -np.inf, {value: stack}) for d in dists]
    holds = interpret([stack], pt.stack(inside))
    magnitudes = np.pi * np.logspace(-12, 12, 49).reshape(-1, *[1] * len(shape)) * np.ones(shape)
    grid = np.sort(np.concatenate([*draws, magnitudes, -magnitudes]), axis=0)
    for _ in range(25):  # Close in on each boundary, where a narrow overlap would hide.
        held = holds(grid)
        for (a, first), (b, second) in itertools.combinations(enumerate(regions), 2):
            if (shared := grid[held[a] & held[b]]).size and np.ptp(shared) > 0:
                raise ValueError(
                    f"The subspaces {first!r} and {second!r} overlap, for example at "
                    f"{np.median(shared):.4g}. Make them disjoint, for example with pm.Truncated."
                )
        changes = (held[:, 1:] != held[:, :-1]).any(axis=0).reshape(len(grid) - 1, -1).any(axis=1)
        edges = np.flatnonzero(changes)[:500]
        grid = np.sort(np.concatenate([grid, 0.47 * grid[edges] + 0.53 * grid[edges + 1]]), axis=0)
    return np.quantile(draws.reshape(*draws.shape[:2], -1), [0.25, 0.5, 0.75], axis=0)


def Subspaces(
    name: str,
    subspaces: Mapping[str, Any],
    weights: Any = None,
    *,
    dims: Any = None,
    shape: Any = None,
    initval: Any = None,
) -> pt.TensorVariable:
    """Declare a variable whose elements each lie in exactly one of several regions or points.

    `pm.sample` gives it the `MoMS` step, and `summary` reports each subspace's prior, posterior
    and Bayes factor against all the others. The model also records ``NAME_subspace``, the
    position in `subspaces` of the one that holds each element.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    subspaces : dict
        From a label to a number, or to a proper, continuous ``.dist()``. The distributions must
        not overlap. A point may lie inside one: it has probability 0 there.
    weights : list or dict, optional
        The subspaces' prior probabilities, or numbers proportional to them. Equal by default.
    dims : str or tuple of str, optional
        The variable's dimensions. Their coordinates label the elements.
    shape : int or tuple of int, optional
        The variable's shape, if nothing else gives it. It is fixed once declared.
    initval : array, optional
        The starting value. By default the point nearest 0, or else a value in the first region.

    Returns
    -------
    TensorVariable
        The variable, added to the model of the enclosing ``with`` block.

    Examples
    --------
    >>> with pm.Model():
    ...     effect = moms.Subspaces(
    ...         "effect",
    ...         {"negative": -pm.HalfNormal.dist(1), "zero": 0, "positive": pm.HalfNormal.dist(1)},
    ...     )
    """
    model = pm.modelcontext(None)
    if not isinstance(subspaces, Mapping) or len(subspaces) < 2:
        raise ValueError("`subspaces` must be a dict of two or more labelled numbers or regions.")
    labels = [str(label) for label in subspaces]
    points: dict[int, float] = {}
    dists: dict[int, Tensor] = {}
    for k, (label, each) in enumerate(zip(labels, subspaces.values())):
        if not isinstance(each, numbers.Real):
            slabs.check_slab(each, f"The subspace {label!r}, unless it is one number,", model)
            dists[k] = each
        elif not np.isfinite(float(each)):
            raise ValueError(f"The subspace {label!r} is {each}. A point must be a finite number.")
        elif twins := [labels[other] for other, point in points.items() if point == each]:
            raise ValueError(f"The subspaces {twins[0]!r} and {label!r} overlap: both are {each}.")
        else:
            points[k] = float(each)

    implied = max((slabs.shape_of(dist) for dist in dists.values()), key=len, default=())
    shape, _ = read_shape(model, dims, shape, implied)
    regions = {
        labels[k]: slabs.resize(dist, shape, f"The subspace {labels[k]!r}", model)
        for k, dist in dists.items()
    }
    weights = _read_weights(weights, labels)
    partition = Partition(shape, points, list(dists), _check_regions(regions, shape, model))
    prior = SubspacesPrior(labels, weights, partition)
    variable = declare(name, prior, list(regions.values()), "Subspaces", dims, initval)
    pm.Deterministic(f"{name}_subspace", partition.locate(variable, *regions.values()), dims=dims)
    return variable
