"""A network model: a table's columns as its nodes, and a selectable edge for each pair."""

import itertools
import logging
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.common.checks import as_list, check_choice, listing, suggestion, warn
from pymc_moms.data import cautions
from pymc_moms.data.columns import level_text, read_column
from pymc_moms.data.frames import as_frame, complete_rows
from pymc_moms.fit.record import NetworkRecord
from pymc_moms.models.networks import gaussian, ordinal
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


# The nodes

MOST_NODES = 70
USUAL_CATEGORIES, MOST_CATEGORIES = 12, 25
"""Whole numbers with more values than the first are read as continuous, unless `kind` is given."""

_log = logging.getLogger("pymc")


class Nodes(NamedTuple):
    """A network's data, checked and coded."""

    kind: str
    names: list[str]
    values: np.ndarray
    """Categories counted from 0, or continuous columns with mean 0 and SD 1."""
    levels: list[list[str]] | None
    """What each code of each ordinal column stands for."""
    dropped: int = 0
    """How many rows were left out for missing values."""


def read_nodes(data: Any, kind: str | None, missing: str) -> Nodes:
    """Check a table and code its columns as nodes, inferring their `kind` if it is None."""
    if kind is not None:
        check_choice("kind", kind, ("ordinal", "gaussian"))
    frame = as_frame(data, "data")
    cautions.refuse_misread(frame)
    cautions.refuse_header_rows(frame, frame.columns)
    if not 2 <= frame.shape[1] <= MOST_NODES:
        raise ValueError(
            f"A network takes from 2 to {MOST_NODES} columns, and `data` has {frame.shape[1]}. "
            "Pass a row for each person and a column for each node."
        )
    if len(frame) == 0:
        return _without_rows(frame, kind)
    keep = complete_rows([frame], missing, lambda names: frame.shape[1] - len(names) >= 2)
    frame, dropped = frame[keep], int((~keep).sum())
    cautions.warn_of_row_numbers(frame, "it became a node. Drop it from `data`.")
    names, scores = list(frame.columns), [_scores(column) for _, column in frame.items()]
    values = np.column_stack([each for each, _ in scores])
    if constant := [name for name, span in zip(names, np.ptp(values, axis=0)) if span == 0]:
        raise ValueError(
            f"Column {listing(constant)} is constant, so it can have no edge. Remove it."
        )
    cautions.warn_of_missing_codes(values, names)
    labels = [each for _, each in scores]
    kind = kind or _read_kind(names, values, labels)
    if kind == "gaussian":
        return Nodes(kind, names, _standardize(names, values), None, dropped)
    codes, levels = zip(*map(_categories, names, values.T, labels))
    return Nodes(kind, names, np.column_stack(codes), list(levels), dropped)


def _without_rows(frame: pd.DataFrame, kind: str | None) -> Nodes:
    """The nodes of an empty table. An ordinal one is binary unless it declares categories."""
    if kind is None:
        raise ValueError("`data` has no rows. If you mean to sample the prior, pass `kind` too.")
    warn("`data` has no rows, so the model is the prior alone.")
    levels = [list(map(level_text, getattr(each, "categories", ()))) for each in frame.dtypes]
    levels = [each if len(each) > 1 else ["0", "1"] for each in levels]
    values = np.zeros(frame.shape, int if kind == "ordinal" else float)
    return Nodes(kind, list(frame.columns), values, levels if kind == "ordinal" else None)


def _scores(column: pd.Series) -> tuple[np.ndarray, list[str] | None]:
    """A column as numbers in the order of its answers, and its labels if it has any."""
    read = read_column(column)
    if not isinstance(read.dtype, pd.CategoricalDtype):
        return read.to_numpy(), None
    found = list(read.cat.categories)
    if not read.cat.ordered and all(isinstance(each, numbers.Real) for each in found):
        return read.astype(float).to_numpy(), None
    if not read.cat.ordered and len(found) > 2:
        raise ValueError(
            f"Column {column.name!r} holds labels that have no order: {listing(found, 4)}. Remove "
            "it, or list its levels from lowest to highest: "
            f"pd.Categorical(data[{column.name!r}], categories=[...], ordered=True)."
        )
    factor = column if read.cat.ordered else read
    _log.info("Column %r has the order %s.", column.name, " < ".join(map(level_text, found)))
    return factor.cat.codes.to_numpy(float), list(map(level_text, factor.cat.categories))


def _read_kind(names: list[str], values: np.ndarray, labels: list[list[str] | None]) -> str:
    """Whether the columns are all ordinal or all continuous. A mixture is refused."""
    discrete: list[str] = []
    continuous: list[str] = []
    for name, column, labelled in zip(names, values.T, labels):
        found = np.unique(column)
        whole = len(found) <= USUAL_CATEGORIES and (found % 1 == 0).all()
        (discrete if labelled or whole or len(found) == 2 else continuous).append(name)
    if discrete and continuous:
        raise ValueError(
            f"The columns are of two kinds, which one network cannot mix: {listing(continuous)} "
            f"continuous, and {listing(discrete)} binary or ordinal. Leave out one kind, cut the "
            'continuous ones into categories, or pass kind="gaussian" to take all as continuous. '
            f'Whole numbers with up to {MOST_CATEGORIES} values can be kind="ordinal".'
        )
    kind, what = ("ordinal", "binary or ordinal") if discrete else ("gaussian", "continuous")
    _log.info('The %d columns are %s, so the network has kind="%s".', len(names), what, kind)
    return kind


def _categories(
    name: str, column: np.ndarray, labels: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """An ordinal column's codes from 0 up, and the answer that each stands for."""
    found, codes = np.unique(column, return_inverse=True)
    fractional = len(found) > 2 and (found % 1 != 0).any()
    if fractional or len(found) > MOST_CATEGORIES:
        what = "fractions" if fractional else f"{len(found)} different values"
        raise ValueError(
            f"Column {name!r} holds {what}, and an ordinal node needs whole numbers or an ordered "
            f"categorical, with at most {MOST_CATEGORIES} categories. Cut it into such, or pass "
            'kind="gaussian".'
        )
    levels = [labels[int(each)] if labels else level_text(float(each)) for each in found]
    if np.ptp(np.diff(found)) > 0:
        warn(
            f"Column {name!r} skips a category: its answers are {listing(levels, 12)}. They count "
            "as steps of 1, without the category that nobody chose."
        )
    elif found[1] - found[0] != 1:
        _log.info("The answers %s of column %r count as steps of 1.", listing(levels, 12), name)
    return codes.astype(np.int64), levels


def _standardize(names: list[str], values: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and SD 1. Linearly dependent ones are refused."""
    rows, count = values.shape
    if rows < 3:
        raise ValueError(f"There are too few rows: {rows}, where a correlation needs 3.")
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    scaled = centred / centred.std(axis=0, ddof=1)
    correlation = scaled.T @ scaled / (rows - 1)
    dependent = (np.abs(correlation - np.eye(count)) > 1 - 1e-10).any(axis=0)
    if rows > count and not dependent.any():
        sizes, directions = np.linalg.eigh(correlation)
        dependent = (np.abs(directions[:, sizes < 1e-10]) > 1e-4).any(axis=1)
    if dependent.any():
        raise ValueError(
            f"The columns {listing(np.array(names)[dependent])} are linearly dependent, as a copy "
            "or a total is, so their partial correlations are ±1. Remove one of them."
        )
    return scaled
