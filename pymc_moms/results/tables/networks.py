"""A network's results by node: its adjacency matrix, networkx graph, centrality and layout."""

import itertools
import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import floyd_warshall

from pymc_moms.common.checks import check_choice, check_positive, check_share
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import NetworkRecord
from pymc_moms.fit.variables import read_variables
from pymc_moms.results.tables.summary import describe_draws, summary

if TYPE_CHECKING:
    import networkx as nx

CLASSES = ("present", "undecided", "absent")


class Network:
    """The fit of a `models.network`. Arrays by edge are in the order of `pairs`."""

    def __init__(self, fit: Fit) -> None:
        constants = get_group(fit, "constant_data")
        if constants is None or "network_record" not in constants:
            raise ValueError(
                "`fit` is not of a network. Sample a model from `models.network`, and keep the "
                "fit's `constant_data` group."
            )
        record = NetworkRecord.from_codes(constants["network_record"].values)
        self.fit, self.kind, self.nodes = fit, record.kind, record.nodes
        self.pairs = list(itertools.combinations(self.nodes, 2))
        (self.edge,) = read_variables(fit, "edge")
        if self.edge.elements != [f"{a} -- {b}" for a, b in self.pairs]:
            raise ValueError("The fit's edges have been reordered or renamed. Pass it as it was.")

    @cached_property
    def table(self) -> pd.DataFrame:
        return summary(self.fit, "edge")

    @cached_property
    def draws(self) -> np.ndarray:
        """The weights by draw and edge. In a Gaussian network they are partial correlations."""
        name = "partial_correlation" if self.kind == "gaussian" else "edge"
        return self.edge.flat(name).reshape(-1, len(self.pairs))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    def matrix(self, by_edge: np.ndarray) -> np.ndarray:
        """Values by edge, as a symmetric matrix of nodes by nodes."""
        count = len(self.nodes)
        first, second = np.triu_indices(count, 1)
        matrix = np.zeros((*by_edge.shape[:-1], count, count))
        matrix[..., first, second] = matrix[..., second, first] = by_edge
        return matrix

    def classes(self, threshold: float) -> np.ndarray:
        """Each edge's entry of `CLASSES`, by its Bayes factor or by a prior that fixes it."""
        if check_positive("threshold", threshold) <= 1:
            raise ValueError(f"`threshold` is a Bayes factor above 1, such as 10, not {threshold}.")
        log_bf, prior = self.table["log_bf"].to_numpy(), self.table["prior"].to_numpy()
        present = (log_bf >= np.log(threshold)) | (prior == 1)
        absent = (log_bf <= -np.log(threshold)) | (prior == 0)
        return np.select([present, absent], ["present", "absent"], "undecided")

    def positions(self) -> np.ndarray:
        return lay_out(self.matrix(self.weights), self.nodes)


def adjacency(fit: Fit, what: str = "pip") -> pd.DataFrame:
    """Arrange a result for a network's edges as a table of nodes by nodes.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model from `models.network`.
    what : {"pip", "log_bf", "bf", "mean", "sd", "weight"}, default "pip"
        The column of `summary` to show; its ``note`` says where a Bayes factor is only a bound.
        "weight" is the mean partial correlation in a Gaussian network, and otherwise "mean".

    Returns
    -------
    DataFrame
        A symmetric table. Its diagonal is 0, for "log_bf" too, so that sums and plots work.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> moms.adjacency(fit, "weight").loc["BP"].round(1).tolist()
    [0.3, 0.4, 0.0]
    """
    check_choice("what", what, ("pip", "log_bf", "bf", "mean", "sd", "weight"))
    network = Network(fit)
    values = network.weights if what == "weight" else network.table[what].to_numpy(float)
    return pd.DataFrame(network.matrix(values), network.nodes, network.nodes)


def to_networkx(fit: Fit, *, min_pip: float = 0.5, threshold: float = 10.0) -> "nx.Graph":
    """Convert a network to a `networkx.Graph`, by default the median probability graph.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model from `models.network`.
    min_pip : float, default 0.5
        The inclusion probability from which an edge is kept. 0 keeps every pair.
    threshold : float, default 10
        The Bayes factor, for or against, from which an edge is present or absent.

    Returns
    -------
    networkx.Graph
        Each node has its ``pos`` in `plot_network`. Each edge has ``weight`` as in `adjacency`,
        ``distance`` (1 / abs(weight), for paths), ``pip``, ``log_bf`` and ``evidence``, which is
        ``"present"``, ``"undecided"`` or ``"absent"``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> moms.to_networkx(fit).edges["BMI", "BP"]["evidence"]
    'present'
    """
    import networkx as nx

    if isinstance(min_pip, bool) or not isinstance(min_pip, int | float) or not 0 <= min_pip <= 1:
        raise ValueError(f"`min_pip` must lie from 0 to 1, not {min_pip!r}.")
    network, graph = Network(fit), nx.Graph()
    for node, position in zip(network.nodes, network.positions().tolist()):
        graph.add_node(node, pos=tuple(position))
    with np.errstate(divide="ignore"):
        table = pd.DataFrame({"weight": network.weights, "distance": 1 / abs(network.weights)})
    table[["pip", "log_bf"]] = network.table[["pip", "log_bf"]].to_numpy()
    table["evidence"] = network.classes(threshold)
    rows = zip(network.pairs, table.to_dict("records"))
    graph.add_edges_from((*pair, row) for pair, row in rows if row["pip"] >= min_pip)
    return graph


def _shortest_paths(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the shortest paths, and the last node but one of each."""
    lengths = np.divide(1, np.abs(weights), out=np.zeros_like(weights), where=weights != 0)
    return floyd_warshall(lengths, directed=False, return_predecessors=True)


def _closeness(weights: np.ndarray) -> np.ndarray:
    """Harmonic closeness, which stays defined when the graph falls apart."""
    distance = _shortest_paths(weights)[0]
    np.fill_diagonal(distance, np.inf)
    return (1 / distance).sum(axis=1) / (len(weights) - 1)


def _betweenness(weights: np.ndarray) -> np.ndarray:
    """How many shortest paths pass through each node. Weights are continuous, so none tie."""
    previous, count = _shortest_paths(weights)[1], np.zeros(len(weights))
    start, at = np.triu_indices(len(weights), 1)
    while len(at):  # Walk all the paths backwards at once.
        at = previous[start, at]
        inner = (at >= 0) & (at != start)
        start, at = start[inner], at[inner]
        count += np.bincount(at, minlength=len(weights))
    return count


_MEASURES = {
    "strength": lambda weights: np.abs(weights).sum(axis=1),
    "expected_influence": lambda weights: weights.sum(axis=1),
    "degree": lambda weights: (weights != 0).sum(axis=1),
    "closeness": _closeness,
    "betweenness": _betweenness,
}


def centrality(fit: Fit, measure: str = "strength", *, prob: float = 0.95) -> pd.DataFrame:
    """Tabulate the posterior distribution of each node's centrality in a network.

    It is computed in every draw, so it reflects the uncertainty about both the graph and its
    weights. A Gaussian network's weights are partial correlations.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model from `models.network`.
    measure : {"strength", "expected_influence", "degree", "closeness", "betweenness"}
        In that order: the sum of a node's absolute weights (the default); the sum of its signed
        weights; the number of its edges; the mean of 1 / distance to the other nodes; the number
        of pairs whose shortest path passes through it. An edge has the length 1 / abs(weight).
    prob : float, default 0.95
        The probability of the equal-tailed interval.

    Returns
    -------
    DataFrame
        A row for each node, with the ``mean``, ``sd``, ``lower`` and ``upper`` of its centrality.
        ``p_highest`` is the probability that it is the most central; nodes that tie share it.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> moms.centrality(fit)["p_highest"].idxmax()
    'BP'
    """
    check_choice("measure", measure, _MEASURES)
    tail, network = 0.5 * (1 - check_share("prob", prob)), Network(fit)
    draws = np.array([_MEASURES[measure](network.matrix(each)) for each in network.draws], float)
    highest = draws == draws.max(axis=1, keepdims=True)
    p_highest = (highest / highest.sum(axis=1, keepdims=True)).mean(axis=0)
    return pd.DataFrame(describe_draws(draws, tail) | {"p_highest": p_highest}, network.nodes)


# The layout. Sizes are in units of the labels' font size.

ROUND_UP_TO = 4
"""Labels of so many characters fit in circles."""
_LINE_LENGTH = 14
_MARGIN = 2.5
"""The space between two nodes, so that the edge that joins them shows."""
_CROWDING = 0.45
"""The share of the picture that the nodes take up, with their margins."""


def wrap(name: str) -> str:
    """A long name on several lines, with nothing left out."""
    width = max(_LINE_LENGTH, round(2.5 * len(name) ** 0.5))
    if len(name) <= width:
        return name
    breakable = name.replace("_", "_\t")
    pieces = textwrap.wrap(breakable, width, expand_tabs=False, replace_whitespace=False)
    return "\n".join(pieces).replace("\t", "")


def node_sizes(names: Sequence[str]) -> np.ndarray:
    """The approximate width and height of each node."""
    longest = max(map(len, names))
    if longest <= ROUND_UP_TO:
        return np.full((len(names), 2), max(2.4, 1.0 + 0.7 * longest))
    lines = [wrap(name).split("\n") for name in names]
    return np.array([(0.9 + 0.62 * max(map(len, each)), 0.8 + 1.2 * len(each)) for each in lines])


def side_for(sizes: np.ndarray) -> float:
    """The side of a square in which there is room for these nodes."""
    room = sizes + _MARGIN
    return float(max(np.sqrt(room.prod(axis=1).sum() / _CROWDING), 2 * room.max(), 24.0))


def lay_out(weights: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Positions between −1 and 1, at which strong edges are short and labels are apart.

    The method is that of Kamada and Kawai (1989). No random number is used, and the start follows
    from the weights, so another run of the sampler moves most nodes very little.
    """
    import networkx as nx

    graph, strength = nx.empty_graph(len(names)), np.abs(weights)
    circle = np.array(list(nx.circular_layout(graph).values()), float) * [1, -1]
    positions = circle
    if len(names) > 3 and strength.any():
        # Against a typical node's strongest edge, so that one huge edge does not hide the others.
        strongest = strength.max(axis=1)
        usual = max(np.median(strongest), 0.1 * strongest.max())
        distance = floyd_warshall(1 / (0.25 + np.minimum(strength / usual, 1.0)))
        start = _turn(_classical_scaling(distance), circle) + 0.05 * circle
        lengths = {node: dict(enumerate(row)) for node, row in enumerate(distance)}
        found = nx.kamada_kawai_layout(graph, dist=lengths, pos=dict(enumerate(start)))
        positions = _turn(np.array(list(found.values())), circle)
    positions = positions - 0.5 * (positions.max(axis=0) + positions.min(axis=0))
    sizes = node_sizes(names)
    return _separate(positions / np.abs(positions).max(), (sizes + _MARGIN) * 2 / side_for(sizes))


def _classical_scaling(distance: np.ndarray) -> np.ndarray:
    """Points in the plane with about these distances, by classical multidimensional scaling."""
    centring = np.eye(len(distance)) - 1 / len(distance)
    values, vectors = np.linalg.eigh(-0.5 * centring @ distance**2 @ centring)
    return vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))


def _turn(positions: np.ndarray, circle: np.ndarray) -> np.ndarray:
    """Rotate or reflect a layout so that the nodes run clockwise, as far as they can."""
    return positions @ orthogonal_procrustes(positions, circle)[0]


def _separate(positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Push apart the nodes whose rounded boxes overlap."""
    needed = 0.5 * (sizes[:, None] + sizes)
    for _ in range(500):
        apart = positions[:, None] - positions
        gap = ((apart / needed) ** 4).sum(axis=2) ** 0.25
        np.fill_diagonal(gap, 1.0)
        if gap.min() > 0.99:
            break
        push = np.maximum(1 - gap, 0.0) / np.maximum(gap, 1e-12)
        positions = np.clip(positions + 0.3 * (push[..., None] * apart).sum(axis=1), -1, 1)
    return positions
