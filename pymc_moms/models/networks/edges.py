"""A network model, with one selectable edge for each pair of columns."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.record import NetworkRecord
from pymc_moms.models.networks import gaussian, ordinal
from pymc_moms.models.networks.nodes import read_nodes
from pymc_moms.priors.graphs import Tensor, declare_unimodal
from pymc_moms.priors.selectable import describe_model
from pymc_moms.priors.spike_slab import SpikeSlab


def network(
    data: Any,
    *,
    kind: str | None = None,
    slab: Any = None,
    inclusion: Any = 0.5,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
    missing: str = "raise",
) -> pm.Model:
    """Build a network model of which columns depend on each other, given all the others.

    Binary and ordinal columns get a Markov random field, by pseudo-likelihood, and continuous ones
    a Gaussian graphical model. The manual's page on networks states both, with their priors.

    Parameters
    ----------
    data : DataFrame, array or other table
        A row for each person, and a column for each of 2 to 70 nodes.
    kind : {"ordinal", "gaussian"}, optional
        The model. By default it is ordinal for ordered categoricals, two labels and whole numbers
        with up to 12 values, and Gaussian for other numbers.
    slab : distribution, optional
        The prior of an edge that is in. By default Cauchy(0, 2.5) if ordinal, as in bgms 0.1, and
        Student's t with 3 degrees of freedom and scale 0.5 if Gaussian.
    inclusion : float, array, DataFrame, dict or BetaBinomial, default 0.5
        The prior probability that an edge is in: one for all, one for each pair, a symmetric
        node-by-node table, or a dict whose keys are pairs of columns.
    always : list of pairs of str, optional
        Edges that are in every graph, each named by its two columns.
    never : list of pairs of str, optional
        Edges that are in no graph.
    max_size : int, optional
        The most edges in a graph, counting those that are always in.
    missing : {"raise", "drop"}, default "raise"
        Whether rows with missing values are refused or left out.

    Returns
    -------
    pymc.Model
        Its variable ``edge`` has an entry for each pair of columns, in the order of
        ``itertools.combinations(columns, 2)``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]], never=[("AGE", "BMI")])
    >>> model.coords["pair"]
    ('AGE -- BMI', 'AGE -- BP', 'BMI -- BP')
    """
    nodes = read_nodes(data, kind, missing)
    names = nodes.names
    pairs = [f"{a} -- {b}" for a, b in itertools.combinations(names, 2)]
    if len(set(pairs)) < len(pairs):
        raise ValueError("Two edges would have one label. Rename the columns that hold ' -- '.")
    likelihood = ordinal if nodes.kind == "ordinal" else gaussian
    with pm.Model(coords={"pair": pairs, "node": names}) as model:
        edge = SpikeSlab(
            "edge",
            likelihood.default_slab() if slab is None else slab,
            _by_pair(inclusion, names),
            always=[_label("always", each, names) for each in _listed(always, names)],
            never=[_label("never", each, names) for each in _listed(never, names)],
            max_size=max_size,
            dims="pair",
        )
        weights, own = as_matrix(edge, len(names)), list(model.free_RVs)
        if nodes.levels is not None:
            ordinal.observe(weights, nodes.values, dict(zip(names, nodes.levels)))
        else:
            gaussian.observe(weights, nodes.values)
        densities = *model.basic_RVs, *model.potentials
        declare_unimodal(*(each for each in densities if slab is None or each not in own))
        pm.Data("network_record", NetworkRecord(nodes.kind, names).to_codes())
        rows, dropped = len(nodes.values), {"missing values": nodes.dropped}
        describe_model(edge, replace(likelihood.describe(len(names)), rows=rows, dropped=dropped))
    return model


def as_matrix(edge: Tensor, count: int) -> Tensor:
    """The edges as a symmetric matrix, with zeros on the diagonal."""
    position = np.zeros((count, count), int)
    position[np.triu_indices(count, 1)] = np.arange(count * (count - 1) // 2)
    matrix = edge[(position + position.T).ravel()].reshape((count, count))
    return pt.specify_shape(matrix * (1 - np.eye(count)), (count, count))


def _listed(edges: Any, names: list[str]) -> list[Any]:
    """Edges as a list. A single pair of nodes is a list of one."""
    listed = as_list(edges)
    return [listed] if len(listed) == 2 and all(each in names for each in listed) else listed


def _label(argument: str, edge: Any, names: list[str]) -> Any:
    """A pair of nodes in either order, as the model labels it. Other names are left as they are."""
    if isinstance(edge, str) and len(ends := edge.split(" -- ")) == 2 and set(ends) <= set(names):
        edge = ends
    if not isinstance(edge, tuple | list):
        return edge
    ends = list(map(str, edge))
    if unknown := [name for name in ends if name not in names]:
        raise ValueError(
            f"`{argument}` names {listing(unknown)}, not a column. {suggestion(unknown[0], names)}"
        )
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(f"An edge joins two different columns, but `{argument}` has {edge!r}.")
    return " -- ".join(sorted(ends, key=names.index))


def _by_pair(inclusion: Any, names: list[str]) -> Any:
    """The argument `inclusion` as `SpikeSlab` takes it: by an edge's label or position."""
    if isinstance(inclusion, Mapping):
        return {_label("inclusion", edge, names): value for edge, value in inclusion.items()}
    if isinstance(inclusion, pd.DataFrame):
        table = inclusion.rename(index=str, columns=str)
        if absent := [name for name in names if name not in table.index or name not in table]:
            raise ValueError(f"`inclusion` needs a row and a column for {listing(absent)}.")
        inclusion = table.loc[names, names].to_numpy(float)
    if not isinstance(inclusion, np.ndarray | list) or np.shape(inclusion) != (len(names),) * 2:
        return inclusion
    matrix, upper = np.asarray(inclusion, float), np.triu_indices(len(names), 1)
    if not np.allclose(matrix[upper], matrix.T[upper], equal_nan=True):
        raise ValueError("`inclusion` is not symmetric. An edge has no direction.")
    return matrix[upper]
